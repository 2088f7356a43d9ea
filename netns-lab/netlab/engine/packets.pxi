# Reading and writing IPv4 packets. Only the header has a checksum, as before a network card.

cdef enum:
    IP_TOS_AT = 1
    IP_LENGTH = 2
    IP_ID = 4
    IP_FRAGMENT = 6
    IP_TTL = 8
    IP_PROTOCOL = 9
    IP_CHECKSUM = 10
    IP_SOURCE = 12
    IP_DESTINATION = 16
    IP_HEADER = 20
    DONT_FRAGMENT = 0x4000
    MORE_FRAGMENTS = 0x2000
    FRAGMENT_OFFSET = 0x1fff
    TCP = 6
    UDP = 17

    # From the start of the IP header
    SOURCE_PORT = 20
    DESTINATION_PORT = 22
    UDP_LENGTH = 24
    UDP_CHECKSUM = 26
    UDP_PAYLOAD = 28
    TCP_CHECKSUM = 36


cdef inline uint8_t* start_of(bytes packet) noexcept:
    return <uint8_t*>PyBytes_AS_STRING(packet)


cdef inline uint32_t load16(const uint8_t* at) noexcept:
    return at[0] << 8 | at[1]


cdef inline uint32_t load32(const uint8_t* at) noexcept:
    return load16(at) << 16 | load16(at + 2)


cdef inline void store16(uint8_t* at, uint32_t value) noexcept:
    at[0], at[1] = <uint8_t>(value >> 8), <uint8_t>value


cdef inline void store32(uint8_t* at, uint32_t value) noexcept:
    store16(at, value >> 16)
    store16(at + 2, value)


cdef inline bint is_fragment(const uint8_t* ip) noexcept:
    return load16(ip + IP_FRAGMENT) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0


cdef struct Heading:
    uint32_t source, destination
    uint16_t source_port, destination_port, identification
    uint8_t protocol, dscp


cdef bytes new_packet(const Heading* heading, uint32_t length):
    """All after the ports is zero, but for UDP's length."""
    cdef bytes packet = PyBytes_FromStringAndSize(NULL, length)
    cdef uint8_t* ip = start_of(packet)
    cdef uint32_t total = 0, at
    memset(ip, 0, length)
    ip[0], ip[IP_TOS_AT] = 0x45, heading.dscp << 2
    ip[IP_TTL], ip[IP_PROTOCOL] = 64, heading.protocol
    store16(ip + IP_LENGTH, length)
    store16(ip + IP_ID, heading.identification)
    store32(ip + IP_SOURCE, heading.source)
    store32(ip + IP_DESTINATION, heading.destination)
    store16(ip + SOURCE_PORT, heading.source_port)
    store16(ip + DESTINATION_PORT, heading.destination_port)
    if heading.protocol == UDP:
        store16(ip + UDP_LENGTH, length - IP_HEADER)
    else:
        store16(ip + IP_FRAGMENT, DONT_FRAGMENT)
    for at in range(0, IP_HEADER, 2):
        total += load16(ip + at)
    store16(ip + IP_CHECKSUM, 0xffff - ((total - 1) % 0xffff + 1))
    return packet
