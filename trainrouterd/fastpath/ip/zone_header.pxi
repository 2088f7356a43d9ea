# How a zone's packet is marked between routers. docs/wire-formats.md gives the layout.
#
# A packet of main has no header. Any other has one, and may have a carrier round that: an IPv4
# header, by which older routers pass the packet on. No terminal can send from or to a carrier's
# addresses, and no router delivers to them.

cdef enum:
    ZONE_MARK = 0xf1  # where an IP packet has its version; the low half is that of this header
    ZONE_HEADER = 6
    ZONE_PENDING = 0x08  # the packet's checksum is; the low three bits are its best priority
    RITP_ZONE_OVERHEAD = IP_HEADER + ZONE_HEADER
    CABLE_ZONE_OVERHEAD = IP_HEADER + ZONE_HEADER + 6

ZONE_OVERHEAD_ON_CABLES = CABLE_ZONE_OVERHEAD


@cython.final
cdef class ZoneTable:
    cdef ZoneRules rules[MAX_ZONES]
    cdef uint32_t count
    cdef public bint is_configured  # or else main's packets go as they did before there were zones

    def __cinit__(self):
        self.count = 1

    cdef inline const ZoneRules* find(self, uint32_t tag) noexcept nogil:
        cdef uint32_t number
        for number in range(self.count):
            if self.rules[number].tag == tag:
                return &self.rules[number]
        return &UNKNOWN_RULES

    cdef inline void give_rules(self, Packet* packet) noexcept nogil:
        """To a packet from another router."""
        packet.rules = self.find(packet.source_zone)
        hold_to(packet, packet.rules.best_priority)


cdef inline void hold_to(Packet* packet, uint8_t priority) noexcept nogil:
    packet.best_priority = max(packet.best_priority, priority)


cdef inline bint is_zoned(const Packet* packet) noexcept nogil:
    return packet.zone | packet.source_zone != MAIN


cdef inline uint8_t outer_dscp(const Packet* packet) noexcept nogil:
    """A mark that we do not obey must not count in a switch or a carrier's network either."""
    return 0 if packet.best_priority else dscp_of(packet)


cdef inline uint8_t* put_carrier(
    uint8_t* at, const Packet* packet, uint32_t source, uint32_t destination, uint32_t overhead
) noexcept nogil:
    cdef Packet carrier = bare_packet(at, 0, IP_HEADER)
    memset(at, 0, IP_HEADER)
    at[0], at[IP_TOS] = IP_PLAIN, outer_dscp(packet) << 2
    at[IP_TTL], at[IP_PROTOCOL] = INITIAL_TTL, BETWEEN_CARS
    store16(at + IP_FRAGMENT, DONT_FRAGMENT)
    store32(at + IP_SOURCE, source)
    store32(at + IP_DESTINATION, destination)
    set_length(&carrier, overhead + packet.length)
    return at + IP_HEADER


cdef inline uint8_t* put_zone_header(uint8_t* at, const Packet* packet) noexcept nogil:
    at = put8(at, ZONE_MARK)
    at = put8(at, packet.best_priority | (ZONE_PENDING if packet.checksum_pending else 0))
    return put32(at, packet.zone)


cdef struct ZoneHeader:
    uint8_t mark, flags
    uint32_t zone, source_zone


cdef inline void read_zone_header(Cursor* body, ZoneHeader* header) noexcept nogil:
    header.mark = read8(body)
    header.flags = read8(body)
    header.zone = header.source_zone = read32(body)


cdef inline Drop parse_zoned(Packet* packet, Cursor* body, const ZoneHeader* header) noexcept nogil:
    """The packet that follows a header which has just been read."""
    cdef Cursor rest = rest_of(body)
    cdef Drop reason
    if not is_valid(body) or not header.zone | header.source_zone:
        return MALFORMED
    if header.mark != ZONE_MARK:
        return UNKNOWN_VERSION
    reason = parse(packet, rest.data, rest.length, header.flags & ZONE_PENDING != 0)
    packet.zone, packet.source_zone = header.zone, header.source_zone
    packet.best_priority = header.flags & WORST_PRIORITY
    return reason
