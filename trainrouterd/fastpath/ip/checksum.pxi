# The Internet checksum (RFC 1071), and its incremental update (RFC 1624).
#
# A forwarded packet's checksums are updated, never recomputed, so that a wrong one stays wrong.

cdef enum:
    ALL_ONES = 0xffff


cdef inline uint32_t fold(uint64_t total) noexcept nogil:
    while total >> 16:
        total = (total & ALL_ONES) + (total >> 16)
    return <uint32_t>total


cdef inline uint32_t complement(uint32_t total) noexcept nogil:
    return ~total & ALL_ONES


cdef inline uint32_t sum_bytes(const uint8_t* data, uint32_t length) noexcept nogil:
    # The sum is the same in either byte order, so add native words, which the compiler vectorises.
    cdef uint64_t total = 0
    cdef uint32_t word
    cdef size_t index, words = length // 4
    for index in range(words):
        memcpy(&word, data + 4 * index, 4)
        total += word
    word = 0
    memcpy(&word, data + length - length % 4, length % 4)
    return ntohs(<uint16_t>fold(total + word))


cdef inline uint32_t difference(uint32_t old, uint32_t new) noexcept nogil:
    """What a sum gains when a 16-bit or 32-bit field goes from `old` to `new`."""
    return fold(<uint64_t>complement(fold(old)) + new)


cdef inline void adjust_checksum(uint8_t* field, uint32_t gain) noexcept nogil:
    store16(field, complement(fold(complement(load16(field)) + gain)))


cdef inline void set_checksum(uint8_t* data, uint32_t length, uint32_t field) noexcept nogil:
    store16(data + field, 0)
    store16(data + field, complement(sum_bytes(data, length)))


cdef inline void set_length(Packet* packet, uint32_t length) noexcept nogil:
    """Finish an IP header that we built: its total length, then its checksum."""
    packet.length = length
    store16(packet.ip + IP_LENGTH, length)
    set_checksum(packet.ip, packet.header_length, IP_CHECKSUM)


cdef inline void give_id(uint8_t* ip) noexcept nogil:
    """A packet that was not to be fragmented may have any identification, often 0 (RFC 6864)."""
    global last_id
    last_id += 1
    store16(ip + IP_ID, last_id)


cdef inline bint header_is_intact(const Packet* packet) noexcept nogil:
    return sum_bytes(packet.ip, packet.header_length) == ALL_ONES


cdef inline uint32_t checksum_offset(uint8_t protocol) noexcept nogil:
    """Where a protocol keeps a checksum that covers the addresses, or 0 if it has none."""
    if protocol == TCP:
        return TCP_CHECKSUM
    return UDP_CHECKSUM if protocol in (UDP, UDP_LITE, DCCP) else 0


cdef inline uint32_t pseudo_header_sum(const Packet* packet) noexcept nogil:
    cdef uint64_t total = load32(final_destination(packet))
    return fold(total + source_of(packet) + protocol_of(packet) + payload_length(packet))


cdef inline bint transport_is_intact(const Packet* packet) noexcept nogil:
    cdef uint32_t total
    if packet.checksum_pending:
        return True
    total = sum_bytes(payload_of(packet), payload_length(packet))
    return fold(total + pseudo_header_sum(packet)) == ALL_ONES


cdef inline void set_pending_length(Packet* packet, uint32_t length) noexcept nogil:
    """Finish a TCP or UDP packet that we cut or joined, and leave its checksum pending."""
    set_length(packet, length)
    if protocol_of(packet) == UDP:
        store16(payload_of(packet) + UDP_LENGTH, payload_length(packet))
    store16(payload_of(packet) + checksum_offset(protocol_of(packet)), pseudo_header_sum(packet))
    packet.checksum_pending = True


cdef inline void finish_sum(uint8_t* data, uint32_t length, uint32_t field) noexcept nogil:
    """Do a network card's work on a field that holds a partial sum."""
    cdef uint32_t checksum = complement(sum_bytes(data, length))
    if checksum == 0 and field != TCP_CHECKSUM:
        checksum = ALL_ONES  # in UDP, zero means "no checksum"
    store16(data + field, checksum)


cdef inline void finish_checksum(Packet* packet) noexcept nogil:
    if packet.checksum_pending:
        finish_sum(payload_of(packet), payload_length(packet), checksum_offset(protocol_of(packet)))
        packet.checksum_pending = False
