# What the kernel does for a TUN port, and we must do for a TAP: age packets, and answer pings.

cdef enum:
    ICMP_ECHO_REPLY = 0
    ICMP_ECHO = 8


cdef inline void set_ttl(Packet* packet, uint8_t ttl) noexcept nogil:
    cdef uint32_t before = load16(packet.ip + IP_TTL)
    packet.ip[IP_TTL] = ttl
    adjust_checksum(packet.ip + IP_CHECKSUM, difference(before, load16(packet.ip + IP_TTL)))


cdef inline Drop age(Packet* packet) noexcept nogil:
    if packet.ip[IP_TTL] <= 1:
        return TTL_EXPIRED
    set_ttl(packet, packet.ip[IP_TTL] - 1)
    return PASS


@cython.final
cdef class PingAnswerer:
    """Turns a request into its reply in place. A large one is answered fragment by fragment."""

    cdef uint64_t fragmented  # the source and identification of the last such request

    cdef bint answer(self, Packet* packet) noexcept nogil:
        cdef uint8_t* icmp = payload_of(packet)
        cdef uint32_t source = source_of(packet)
        cdef uint64_t request = <uint64_t>source << 16 | load16(packet.ip + IP_ID)
        if protocol_of(packet) != ICMP:
            return False
        if fragment_offset(packet):
            if request != self.fragmented:
                return False
        elif icmp_type(packet) != ICMP_ECHO:
            return False
        else:
            put8(icmp, ICMP_ECHO_REPLY)
            adjust_checksum(icmp + ICMP_CHECKSUM, difference(ICMP_ECHO << 8, ICMP_ECHO_REPLY << 8))
            if is_fragment(packet):
                self.fragmented = request
        store32(packet.ip + IP_SOURCE, destination_of(packet))
        store32(packet.ip + IP_DESTINATION, source)
        if not is_fragment(packet) and trace == NULL:
            give_id(packet.ip)
        store16(packet.ip + IP_FRAGMENT, load16(packet.ip + IP_FRAGMENT) & ~DONT_FRAGMENT)
        packet.ip[IP_TTL] = INITIAL_TTL
        set_length(packet, packet.length)
        return True
