# A view of an IPv4 packet: named offsets, and the one check of its lengths.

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

    OPTION_END = 0  # IP and TCP options share these two, and the kind-length-value layout
    OPTION_NOP = 1
    OPTION_LOOSE_ROUTE = 131
    OPTION_STRICT_ROUTE = 137
    ROUTE_POINTER = 2
    ROUTE_FIRST_HOP = 3

    ICMP = 1
    IGMP = 2
    TCP = 6
    UDP = 17
    DCCP = 33
    SCTP = 132
    UDP_LITE = 136
    BETWEEN_CARS = 253  # for experiments (RFC 3692); ours only from one car's router to another's

    SOURCE_PORT = 0
    DESTINATION_PORT = 2
    PORTS = 4

    TCP_SEQUENCE = 4
    TCP_ACKNOWLEDGEMENT = 8
    TCP_DATA_OFFSET = 12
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

    ICMP_TYPE = 0
    ICMP_CODE = 1
    ICMP_CHECKSUM = 2
    ICMP_GATEWAY = 4
    ICMP_MTU = 6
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


cdef inline uint32_t load16(const uint8_t* at) noexcept nogil:
    return <uint32_t>at[0] << 8 | at[1]


cdef inline uint32_t load32(const uint8_t* at) noexcept nogil:
    return load16(at) << 16 | load16(at + 2)


cdef inline uint64_t load64(const uint8_t* at) noexcept nogil:
    return <uint64_t>load32(at) << 32 | load32(at + 4)


cdef inline void store16(uint8_t* at, uint32_t value) noexcept nogil:
    at[0] = <uint8_t>(value >> 8)
    at[1] = <uint8_t>value


cdef inline void store32(uint8_t* at, uint32_t value) noexcept nogil:
    store16(at, value >> 16)
    store16(at + 2, value)


cdef inline void store64(uint8_t* at, uint64_t value) noexcept nogil:
    store32(at, <uint32_t>(value >> 32))
    store32(at + 4, <uint32_t>value)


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


cdef inline bint is_redirect(const Packet* packet) noexcept nogil:
    return is_icmp_error(packet) and payload_of(packet)[ICMP_TYPE] == ICMP_REDIRECT


cdef inline bint is_icmp_error(const Packet* packet) noexcept nogil:
    if protocol_of(packet) != ICMP or fragment_offset(packet):
        return False
    return payload_length(packet) >= ICMP_HEADER and payload_of(packet)[ICMP_TYPE] in (
        ICMP_UNREACHABLE,
        ICMP_SOURCE_QUENCH,
        ICMP_REDIRECT,
        ICMP_TIME_EXCEEDED,
        ICMP_PARAMETER_PROBLEM,
    )


cdef inline uint32_t transport_header_length(const Packet* packet) noexcept nogil:
    """The length of the TCP or UDP header, or 0 unless the packet holds all of one."""
    cdef uint32_t length = 0
    if is_fragment(packet):
        return 0
    if protocol_of(packet) == UDP:
        length = UDP_HEADER
    elif protocol_of(packet) == TCP and payload_length(packet) >= TCP_HEADER:
        length = (payload_of(packet)[TCP_DATA_OFFSET] >> 4) * 4
        if length < TCP_HEADER:
            return 0
    return length if length <= payload_length(packet) else 0


cdef inline uint32_t option_length(const uint8_t* header, uint32_t at, uint32_t end) noexcept nogil:
    """The length of the IP or TCP option at `at`, or 0 where the options end or are broken."""
    if at >= end or header[at] == OPTION_END:
        return 0
    if header[at] == OPTION_NOP:
        return 1
    if at + 1 == end or header[at + 1] < 2 or at + header[at + 1] > end:
        return 0
    return header[at + 1]


cdef inline uint32_t final_destination_offset(const Packet* packet) noexcept nogil:
    """Where the pseudo-header's destination lies: an unfinished source route holds it."""
    cdef uint32_t at = IP_HEADER
    cdef uint32_t length = option_length(packet.ip, at, packet.header_length)
    while length:
        if packet.ip[at] in (OPTION_LOOSE_ROUTE, OPTION_STRICT_ROUTE):
            if length >= ROUTE_FIRST_HOP + 4 and packet.ip[at + ROUTE_POINTER] <= length:
                return at + length - 4
        at += length
        length = option_length(packet.ip, at, packet.header_length)
    return IP_DESTINATION


cdef inline Drop parse(Packet* packet, uint8_t* ip, uint32_t size, bint pending) noexcept nogil:
    """Check the lengths that make `Packet`'s guarantees hold. Link padding is cut off."""
    if size and ip[0] >> 4 != 4:
        return NOT_IPV4
    if size < IP_HEADER:
        return MALFORMED
    packet.ip = ip
    packet.length = load16(ip + IP_LENGTH)
    packet.header_length = (ip[0] & 0x0f) * 4
    packet.checksum_pending = pending
    if not IP_HEADER <= packet.header_length <= packet.length <= size:
        return MALFORMED
    if pending and not transport_header_length(packet):
        return MALFORMED
    return PASS
