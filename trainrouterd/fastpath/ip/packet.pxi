# A view of an IPv4 packet: its named fields, and the one check of its lengths.

cdef enum:
    MAX_PACKET = 65535

    IP_TOS = 1
    IP_LENGTH = 2
    IP_ID = 4
    IP_FRAGMENT = 6
    IP_TTL = 8
    IP_PROTOCOL = 9
    IP_CHECKSUM = 10
    IP_SOURCE = 12
    IP_DESTINATION = 16
    IP_HEADER = 20
    IP_MAX_HEADER = 60
    IP_PLAIN = 0x45  # the first byte of a header with no options

    DONT_FRAGMENT = 0x4000
    MORE_FRAGMENTS = 0x2000
    FRAGMENT_OFFSET = 0x1fff

    ICMP = 1
    IGMP = 2
    TCP = 6
    UDP = 17
    DCCP = 33
    SCTP = 132
    UDP_LITE = 136
    BETWEEN_CARS = 253  # for experiments (RFC 3692); ours only from one car's router to another's
    LENDING = 254  # likewise

    PORTS = 4  # the bytes of both

    TCP_SEQUENCE = 4
    TCP_ACKNOWLEDGEMENT = 8
    TCP_FLAGS = 13
    TCP_WINDOW = 14
    TCP_CHECKSUM = 16
    TCP_HEADER = 20
    TCP_MAX_HEADER = 60
    TCP_FIN = 0x01
    TCP_SYN = 0x02
    TCP_PSH = 0x08
    TCP_ACK = 0x10
    TCP_CWR = 0x80

    UDP_LENGTH = 4
    UDP_CHECKSUM = 6  # also for UDP-Lite and DCCP
    UDP_HEADER = 8

    ICMP_CHECKSUM = 2
    ICMP_HEADER = 8
    ICMP_UNREACHABLE = 3
    ICMP_SOURCE_QUENCH = 4
    ICMP_REDIRECT = 5
    ICMP_TIME_EXCEEDED = 11
    ICMP_PARAMETER_PROBLEM = 12


cdef struct Packet:
    uint8_t* ip
    uint32_t length  # all of these bytes are readable, and they include the IP header
    uint32_t header_length
    # The TCP or UDP checksum holds only the pseudo-header's sum, as the kernel leaves it for a
    # network card. Such a packet is no fragment, and its transport header is whole.
    bint checksum_pending
    uint32_t zone, source_zone  # their tags, which differ while it crosses from one to the other
    uint8_t best_priority  # that it may have, whatever its class
    const ZoneRules* rules  # those of its source's zone


cdef inline Packet bare_packet(uint8_t* ip, uint32_t length, uint32_t header_length) noexcept nogil:
    """One of main, or bytes that are no IP packet."""
    return Packet(ip, length, header_length, False, MAIN, MAIN, 0, &NO_RULES)


cdef inline uint32_t source_of(const Packet* packet) noexcept nogil:
    return load32(packet.ip + IP_SOURCE)


cdef inline uint32_t destination_of(const Packet* packet) noexcept nogil:
    return load32(packet.ip + IP_DESTINATION)


cdef inline uint8_t protocol_of(const Packet* packet) noexcept nogil:
    return packet.ip[IP_PROTOCOL]


cdef inline uint8_t dscp_of(const Packet* packet) noexcept nogil:
    return packet.ip[IP_TOS] >> 2


cdef inline uint8_t* payload_of(const Packet* packet) noexcept nogil:
    return packet.ip + packet.header_length


cdef inline uint32_t payload_length(const Packet* packet) noexcept nogil:
    return packet.length - packet.header_length


cdef inline Cursor read_payload(const Packet* packet) noexcept nogil:
    return cursor_over(payload_of(packet), payload_length(packet))


cdef inline uint32_t fragment_offset(const Packet* packet) noexcept nogil:
    return (load16(packet.ip + IP_FRAGMENT) & FRAGMENT_OFFSET) * 8


cdef inline bint is_fragment(const Packet* packet) noexcept nogil:
    return load16(packet.ip + IP_FRAGMENT) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0


cdef inline bint may_fragment(const Packet* packet) noexcept nogil:
    return load16(packet.ip + IP_FRAGMENT) & DONT_FRAGMENT == 0


cdef inline bint is_unicast(uint32_t address) noexcept nogil:
    return 0 < address >> 24 < 224


cdef inline bint is_multicast(uint32_t address) noexcept nogil:
    return address >> 28 == 0xe


cdef inline void copy_packet(Packet* copy, uint8_t* room, const Packet* packet) noexcept nogil:
    memcpy(room, packet.ip, packet.length)
    copy[0] = packet[0]
    copy.ip = room


cdef inline int icmp_type(const Packet* packet) noexcept nogil:
    """NOWHERE unless the packet holds a whole ICMP header."""
    cdef Cursor icmp = read_payload(packet)
    cdef uint8_t kind
    if protocol_of(packet) != ICMP or fragment_offset(packet):
        return NOWHERE
    kind = read8(&icmp)
    return <int>kind if skip(&icmp, ICMP_HEADER - sizeof(kind)) else <int>NOWHERE


cdef inline bint is_redirect(const Packet* packet) noexcept nogil:
    return icmp_type(packet) == ICMP_REDIRECT


cdef inline bint is_icmp_error(const Packet* packet) noexcept nogil:
    cdef int kind = icmp_type(packet)
    return kind in (
        ICMP_UNREACHABLE,
        ICMP_SOURCE_QUENCH,
        ICMP_REDIRECT,
        ICMP_TIME_EXCEEDED,
        ICMP_PARAMETER_PROBLEM,
    )


cdef inline bint read_ports(const Packet* packet, uint32_t* ports) noexcept nogil:
    """Whether it has any. The source port is the upper half."""
    cdef Cursor transport = read_payload(packet)
    if protocol_of(packet) not in (TCP, UDP, UDP_LITE, DCCP, SCTP) or fragment_offset(packet):
        return False
    ports[0] = read32(&transport)
    return is_valid(&transport)


cdef inline uint32_t transport_header_length(const Packet* packet) noexcept nogil:
    """The length of the TCP or UDP header, or 0 unless the packet holds all of one."""
    cdef Cursor transport = read_payload(packet)
    cdef uint32_t length
    if is_fragment(packet):
        return 0
    if protocol_of(packet) == UDP:
        return UDP_HEADER if skip(&transport, UDP_HEADER) else 0
    if protocol_of(packet) != TCP:
        return 0
    skip(&transport, PORTS + 8)  # and the sequence and acknowledgement numbers
    length = (read8(&transport) >> 4) * 4
    return length if TCP_HEADER <= length <= transport.length else 0


cdef inline Drop parse(Packet* packet, uint8_t* ip, uint32_t size, bint pending) noexcept nogil:
    """Check the lengths that make `Packet`'s guarantees hold. Link padding is cut off."""
    cdef Cursor header = cursor_over(ip, size)
    cdef uint8_t first = read8(&header)
    if is_valid(&header) and first >> 4 != 4:
        return NOT_IPV4
    skip(&header, 1)  # the type of service
    packet[0] = bare_packet(ip, read16(&header), (first & 0x0f) * 4)
    packet.checksum_pending = pending
    if not IP_HEADER <= packet.header_length <= packet.length <= size:
        return MALFORMED
    if pending and not transport_header_length(packet):
        return MALFORMED
    return PASS
