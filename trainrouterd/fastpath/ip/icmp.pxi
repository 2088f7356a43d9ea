# Tells a sender why its packet was refused (RFC 1812, section 4.3).

cdef enum:
    ERROR_LENGTH = 576
    CONTROL_TOS = 0xc0
    INITIAL_TTL = 64
    ERRORS_PER_S = 1000
    ERROR_BURST = 100

    # Type and code, as they lie in the header
    NET_UNREACHABLE = ICMP_UNREACHABLE << 8 | 0
    HOST_UNREACHABLE = ICMP_UNREACHABLE << 8 | 1
    PORT_UNREACHABLE = ICMP_UNREACHABLE << 8 | 3
    FRAGMENTATION_NEEDED = ICMP_UNREACHABLE << 8 | 4
    TIME_EXCEEDED = ICMP_TIME_EXCEEDED << 8 | 0


cdef inline uint32_t error_for(Drop reason) noexcept nogil:
    """The ICMP type and code that report a drop, or 0 if it is silent."""
    if reason in (NO_ROUTE, NO_FORMATION, NO_MEDIUM):
        return NET_UNREACHABLE
    if reason in (NO_CAR, NO_HOST, NO_ZONE):
        return HOST_UNREACHABLE
    if reason == NO_SERVICE:
        return PORT_UNREACHABLE
    if reason == TTL_EXPIRED:
        return TIME_EXCEEDED
    return FRAGMENTATION_NEEDED if reason == TOO_BIG else 0


@cython.final
cdef class ErrorWriter:
    cdef uint8_t buffer[ERROR_LENGTH]
    cdef Rate rate
    cdef Tokens tokens

    def __cinit__(self):
        self.rate = Rate(<double>ERRORS_PER_S, <double>ERROR_BURST, False)

    cdef bint write(
        self, Packet* error, uint32_t router, Packet* refused, Drop reason, uint32_t mtu,
        int64_t now_ns,
    ) noexcept nogil:
        """Build the error about `refused`, unless none may be sent."""
        cdef uint8_t* icmp = self.buffer + IP_HEADER
        cdef uint8_t* at
        cdef uint32_t quoted = min(refused.length, <uint32_t>ERROR_LENGTH - IP_HEADER - ICMP_HEADER)
        if not error_for(reason) or fragment_offset(refused) or is_icmp_error(refused):
            return False
        if not is_unicast(source_of(refused)) or not is_unicast(destination_of(refused)):
            return False
        if not take_tokens(&self.tokens, &self.rate, 1, now_ns):
            return False

        finish_checksum(refused)
        at = put16(icmp, error_for(reason))
        at = put32(at, 0)  # the checksum, and an unused field
        at = put16(at, mtu if reason == TOO_BIG else 0)
        put_bytes(at, refused.ip, quoted)
        set_checksum(icmp, ICMP_HEADER + quoted, ICMP_CHECKSUM)

        error[0] = own_packet(self.buffer, ICMP, router, source_of(refused), ICMP_HEADER + quoted)
        return True


cdef Packet own_packet(
    uint8_t* ip, uint8_t protocol, uint32_t source, uint32_t destination, uint32_t payload
) noexcept nogil:
    """Write the header of a packet from the router itself, before a payload of that length."""
    cdef Packet packet = bare_packet(ip, 0, IP_HEADER)
    memset(ip, 0, IP_HEADER)
    ip[0], ip[IP_TOS], ip[IP_TTL], ip[IP_PROTOCOL] = IP_PLAIN, CONTROL_TOS, INITIAL_TTL, protocol
    give_id(ip)
    store32(ip + IP_SOURCE, source)
    store32(ip + IP_DESTINATION, destination)
    set_length(&packet, IP_HEADER + payload)
    return packet
