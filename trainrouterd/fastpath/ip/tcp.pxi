# What a queue may do to a packet in place of dropping it: mark it, or let a later one speak for it.

cdef enum:
    ECN_BITS = 0x03  # both set: congestion experienced
    OPTION_SACK = 5
    OPTION_TIMESTAMPS = 8
    SACK_BLOCK = 8


cdef inline bint mark_congestion(Packet* packet) noexcept nogil:
    """Set ECN's mark (RFC 3168), if the sender can take it."""
    cdef uint32_t before = load16(packet.ip)
    if not packet.ip[IP_TOS] & ECN_BITS:
        return False
    packet.ip[IP_TOS] |= ECN_BITS
    adjust_checksum(packet.ip + IP_CHECKSUM, difference(before, load16(packet.ip)))
    return True


cdef inline bint is_bare_ack(const Packet* packet) noexcept nogil:
    """Whether it is TCP with no data, and no flag but ACK."""
    cdef uint32_t header
    if protocol_of(packet) != TCP or payload_length(packet) > TCP_MAX_HEADER:
        return False
    header = transport_header_length(packet)
    return header and header == payload_length(packet) and payload_of(packet)[TCP_FLAGS] == TCP_ACK


cdef bint supersedes(const Packet* later, const Packet* earlier) noexcept nogil:
    """Of two bare ACKs: whether the later says all that the earlier does.

    A sender without SACK counts duplicate ACKs, so those say something by being there.
    """
    cdef uint8_t* new = payload_of(later)
    cdef uint8_t* old = payload_of(earlier)
    cdef uint32_t acknowledged = load32(old + TCP_ACKNOWLEDGEMENT), start, end
    cdef int32_t advance = load32(new + TCP_ACKNOWLEDGEMENT) - acknowledged
    cdef Cursor options = tcp_options(earlier, payload_length(earlier))
    cdef bint has_blocks = False
    cdef Option option
    if load64(later.ip + IP_SOURCE) != load64(earlier.ip + IP_SOURCE) or load32(new) != load32(old):
        return False
    while next_option(&options, &option):
        if option.kind not in (OPTION_NOP, OPTION_TIMESTAMPS, OPTION_SACK):
            return False
        while option.kind == OPTION_SACK and bytes_left(&option.value) >= SACK_BLOCK:
            start = read32(&option.value)
            end = read32(&option.value)
            if <int32_t>(start - acknowledged) < 0 or not acknowledges(later, start, end):
                return False  # the first is the report of a duplicate (RFC 2883)
            has_blocks = True
    return advance > 0 or advance == 0 and has_blocks


cdef inline bint acknowledges(const Packet* ack, uint32_t start, uint32_t end) noexcept nogil:
    cdef Cursor options = tcp_options(ack, payload_length(ack))
    cdef Option option
    cdef uint32_t first, last
    while next_option(&options, &option):
        while option.kind == OPTION_SACK and bytes_left(&option.value) >= SACK_BLOCK:
            first = read32(&option.value)
            last = read32(&option.value)
            if <int32_t>(start - first) >= 0 and <int32_t>(last - end) >= 0:
                return True
    return <int32_t>(load32(payload_of(ack) + TCP_ACKNOWLEDGEMENT) - end) >= 0
