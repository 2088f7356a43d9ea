# A zone's packet on a cable. ip/zone_header.pxi has what RITP shares with it.
#
# Its carrier goes from car 0 of this formation to car 0 of the farthest formation that there could
# be. No car has that number. So older cars pass it on, until the next car that knows zones opens
# it. Their couplings rewrite only the carrier, and that car then does the same to the packet.

cdef enum:
    IN_FORMATION = 0xffff  # the bits of an address that give the car and the host


@cython.final
cdef class Carriers:
    """Built from the address of this car's router."""

    cdef uint32_t own  # the first two bytes
    cdef Mapping missed  # the couplings that the last packet has passed unopened
    cdef uint8_t room[CABLE_ZONE_OVERHEAD + MAX_PACKET]

    def __cinit__(self, uint32_t router):
        self.own, self.missed = router >> 16, moving(0, 0, 0)
        self.missed.host_bits = 16

    cdef Packet wrap(self, const Packet* packet, int32_t side, Mapping coupling) noexcept nogil:
        """The carrier is as the next car is to see it. It lasts until the next call."""
        cdef int32_t heading = side if coupling is None else side * <int32_t>coupling.sign
        cdef uint32_t source = self.own - (0 if coupling is None else heading)
        cdef uint32_t destination = self.own + heading * MAX_RELATIVE
        cdef uint8_t* at = put_carrier(
            self.room, packet, source << 16, destination << 16, CABLE_ZONE_OVERHEAD
        )
        at = put_zone_header(at, packet)
        at = put32(at, packet.source_zone)
        at = put8(at, <uint8_t>source)
        at = put8(at, <uint8_t>destination)
        put_bytes(at, packet.ip, packet.length)
        return bare_packet(self.room, CABLE_ZONE_OVERHEAD + packet.length, IP_HEADER)

    cdef Drop open(self, Packet* packet, int32_t reach) noexcept nogil:
        """Replace a carrier with the packet inside."""
        cdef Cursor body = read_payload(packet)
        cdef int64_t source = source_of(packet) >> 16, destination = destination_of(packet) >> 16
        cdef int64_t own = self.own, sent_from, sent_to
        cdef ZoneHeader header
        cdef Drop reason
        if is_fragment(packet):
            return INCOMPLETE
        read_zone_header(&body, &header)
        header.source_zone = read32(&body)
        sent_from = own & 0xff00 | read8(&body)
        sent_to = own & 0xff00 | read8(&body)
        reason = parse_zoned(packet, &body, &header)
        if reason or not <uint8_t>(source ^ sent_from | destination ^ sent_to):
            return reason
        self.missed.first = self.missed.lowest = own - reach
        self.missed.last = self.missed.highest = own + reach
        self.missed.sign = 1 if (destination > own) == (sent_to > own) else -1
        self.missed.add = source - self.missed.sign * sent_from
        return rewrite(packet, self.missed)


cdef inline bint is_carrier(const Packet* packet) noexcept nogil:
    return protocol_of(packet) == BETWEEN_CARS and not (
        source_of(packet) | destination_of(packet)
    ) & IN_FORMATION


cdef inline bint is_in_formation(const ZoneRules* rules, uint32_t shared_address) noexcept nogil:
    return shared_address - rules.shared <= IN_FORMATION
