# A multicast packet's way: from the sender's LAN along the train, and onto each LAN with a member.
#
# The config says how far a group goes, so its TTL does not. The train is a line, and no router
# takes back what another has put on a LAN, so nothing can circulate.

cdef enum:
    LAN_GROUPS = 0xe00000  # 224.0.0.0/24
    TTL_ON_TRAIN = 2  # at least, or a car of release 0.1.0 would not deliver it
    IGMP_BYTES_PER_S = 64000  # that Python is asked to read
    IGMP_BURST_BYTES = 192000
    IGMP_SHARES = 2  # one sender may have that part of both


@cython.final
cdef class Multicast:
    """That of one zone."""

    cdef Zone zone
    cdef readonly LanPort lan
    cdef readonly Notes igmp  # each message from the LAN, after its source address
    cdef public bint flooding  # the LAN gets every group, whether it has a member or not

    cdef LocalPort local  # whose limits and capture apply; it is `lan`, unless it is a TUN or None
    cdef CarPort low, high
    cdef Events events
    cdef Groups groups
    cdef Members members
    cdef EarlyPackets early
    cdef Tokens igmp_tokens
    cdef Tokens igmp_tokens_of[256]  # by the last byte of the sender's address
    cdef uint8_t* spare  # for each copy of a packet

    def __cinit__(self, Zone zone not None, CarPort low, CarPort high, Events events, router):
        self.zone, self.local, self.low, self.high, self.events = zone, zone.port, low, high, events
        if isinstance(zone.port, LanPort):
            self.lan = zone.port
        else:
            self.lan = LanPort(low.drops, -1, True, False, router, MIN_MTU)
        self.igmp, self.groups = Notes(), Groups([], [])
        self.members, self.early = Members(), EarlyPackets()
        self.spare = <uint8_t*>allocate(MAX_PACKET, 1)

    def __dealloc__(self):
        free(self.spare)

    def set_groups(self, Groups groups not None):
        self.groups = groups

    def join(self, uint32_t group, uint32_t source):
        """The LAN wants a group from that source, or from any if it is 0."""
        cdef int64_t now_ns = monotonic_ns()
        cdef Packet* packet
        cdef uint32_t place
        self.members.add(membership(group, source))
        for place in range(EARLY_SEATS):
            packet = self.early.take(place, self.members, now_ns)
            if packet != NULL:
                self.lan.drops.note(self.deliver(packet, now_ns))
        self.lan.flush()

    def leave(self, uint32_t group, uint32_t source):
        self.members.discard(membership(group, source))

    cdef Drop from_lan(self, Segments* run, Directory directory, int64_t now_ns) noexcept nogil:
        cdef uint32_t source = source_of(&run.whole)
        cdef Journey journey = new_journey(UNCLASSIFIED)
        cdef Packet packet
        if protocol_of(&run.whole) == IGMP:
            return self.hand_over(&run.whole, now_ns)
        if directory is None or directory.is_stray:
            return NO_ROUTE
        if not self.groups.look_up(destination_of(&run.whole), directory.own_tag(), &journey.tag):
            return STAYS_ON_LAN
        if not self.zone.is_on_lan(source) or source == self.lan.router:
            return self.zone.refuses(SPOOFED_SOURCE)
        if self.zone.rules.ends_at_couplings:
            journey.tag = directory.own_tag()
        while next_segment(run, &packet):
            self.local.show(INBOUND, &packet)
            count_in(&self.zone.counts, &packet)
            rewrite(&packet, self.zone.inward)
            set_ttl(&packet, max(packet.ip[IP_TTL] - 1, <int>TTL_ON_TRAIN))
            self.spread(&packet, &journey, now_ns)
        return PASS

    cdef Drop hand_over(self, const Packet* packet, int64_t now_ns) noexcept nogil:
        cdef Rate rate = Rate(<double>IGMP_BYTES_PER_S, <double>IGMP_BURST_BYTES, False)
        cdef Rate share = Rate(rate.per_s / IGMP_SHARES, rate.burst / IGMP_SHARES, False)
        cdef Tokens* own = &self.igmp_tokens_of[source_of(packet) & 0xff]
        if is_fragment(packet):
            return MALFORMED
        if not take_tokens(own, &share, packet.length, now_ns):
            return CONTROL_QUEUE_FULL
        if not take_tokens(&self.igmp_tokens, &rate, packet.length, now_ns):
            return CONTROL_QUEUE_FULL
        return self.igmp.add(
            self.events, source_of(packet), payload_of(packet), payload_length(packet)
        )

    cdef Drop from_train(
        self, Packet* packet, const Journey* journey, Directory directory, int64_t now_ns
    ) noexcept nogil:
        """Main's also passes on the packets of zones that this router does not know."""
        cdef bint is_ours = packet.zone == self.zone.rules.tag and self.local is not None
        cdef uint32_t source = source_of(packet)
        if is_ours and self.zone.is_on_lan(as_own(self.zone.rules, source)):
            return WRONG_WAY  # round a loop that is not blocked yet
        if destination_of(packet) >> 8 == LAN_GROUPS or protocol_of(packet) == IGMP:
            return MISADDRESSED
        if packet.zone != packet.source_zone or packet.rules.is_for_guests:
            return NOT_ALLOWED
        if is_zoned(packet) and directory.is_coupled(source) and journey.tag != WHOLE_TRAIN:
            return MISADDRESSED  # an older car has let it through a coupling
        self.spread(packet, journey, now_ns)
        if not is_ours:
            return PASS
        if self.zone.rules.size:
            rewrite(packet, self.zone.outward)
        if self.flooding or self.members.want(packet):
            return self.deliver(packet, now_ns)
        self.early.keep(packet, now_ns)
        return NO_MEMBER

    cdef void spread(self, Packet* packet, const Journey* journey, int64_t now_ns) noexcept nogil:
        """Send it every way but the one that it came."""
        self.spread_to(self.low, packet, journey, now_ns)
        self.spread_to(self.high, packet, journey, now_ns)

    cdef void spread_to(
        self, CarPort port, Packet* packet, const Journey* journey, int64_t now_ns
    ) noexcept nogil:
        cdef Packet copy
        if port.joined and port.side != journey.came_from:
            if port.coupling is None or journey.tag == WHOLE_TRAIN:
                copy_packet(&copy, self.spare, packet)
                port.drops.note(port.send(&copy, journey, now_ns))

    cdef Drop deliver(self, Packet* packet, int64_t now_ns) noexcept nogil:
        cdef Drop reason = NO_MEMBER if self.lan.fd < 0 else self.local.admit(packet, now_ns)
        if reason:
            return reason
        set_ttl(packet, max(packet.ip[IP_TTL] - 1, 1))
        self.local.show(OUTBOUND, packet)
        count_out(&self.zone.counts, packet)
        self.lan.send_to_group(packet)
        return PASS
