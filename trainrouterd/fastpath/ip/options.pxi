# The options of IP and TCP, which share a layout: a kind, then mostly a length and a value.

cdef enum:
    OPTION_END = 0
    OPTION_NOP = 1
    OPTION_HEADER = 2
    OPTION_LOOSE_ROUTE = 131
    OPTION_STRICT_ROUTE = 137
    ADDRESS_LENGTH = 4


cdef struct Option:
    uint8_t* start
    uint32_t length  # of all of it
    uint8_t kind
    Cursor value


cdef inline Cursor ip_options(const Packet* packet) noexcept nogil:
    return cursor_over(packet.ip + IP_HEADER, packet.header_length - IP_HEADER)


cdef inline Cursor tcp_options(const Packet* packet, uint32_t header_length) noexcept nogil:
    """`header_length` is what `transport_header_length` has given."""
    return cursor_over(payload_of(packet) + TCP_HEADER, header_length - TCP_HEADER)


cdef inline bint next_option(Cursor* options, Option* option) noexcept nogil:
    """False where the options end, or are broken."""
    option.start = read_bytes(options, 0)
    option.kind = read8(options)
    if option.kind == OPTION_END:
        return False
    if option.kind == OPTION_NOP:
        option.length, option.value = 1, read_part(options, 0)
        return True
    option.length = read8(options)
    if option.length < OPTION_HEADER:
        return False
    option.value = read_part(options, option.length - OPTION_HEADER)
    return is_valid(options)


cdef inline uint8_t* final_destination(const Packet* packet) noexcept nogil:
    """Where the pseudo-header's destination lies: an unfinished source route holds it."""
    cdef Cursor options = ip_options(packet)
    cdef Option option
    cdef uint8_t pointer
    while next_option(&options, &option):
        if option.kind in (OPTION_LOOSE_ROUTE, OPTION_STRICT_ROUTE):
            pointer = read8(&option.value)
            if bytes_left(&option.value) >= ADDRESS_LENGTH and pointer <= option.length:
                skip(&option.value, bytes_left(&option.value) - ADDRESS_LENGTH)
                return read_bytes(&option.value, ADDRESS_LENGTH)
    return packet.ip + IP_DESTINATION
