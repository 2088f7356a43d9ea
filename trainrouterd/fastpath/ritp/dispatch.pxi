# RITP where a packet sets out: its class, its ways, its reception number, and its repair.
#
# A switched packet takes one way, and gets a second chance by another:
#
# - A spare copy goes at once, if Python has said so, or if its flow is small and its link is slow.
# - Otherwise a packet of a small flow is kept, and goes later if it is lost or overdue.
# - Bulk that minds order gets neither, nor does an ACK. A copy that overtakes is taken for loss, or
#   for a shorter round trip.

cdef enum:
    SPARE_BPS = 1000000  # for each class, if the link that takes them is narrow
    SPARE_BURST_BITS = 200000

cdef double SPARE_SHARE = 0.5  # of a wider link's rate
cdef double MAX_SPARE_BPS = 5e6  # a stream of video, but not a transfer
cdef double SLOW_LINK = 0.05  # seconds of queueing


cdef struct Allowed:
    Way* ways[MAX_WAYS + 1]
    uint32_t count


cdef inline void treat(
    Envelope* envelope, uint8_t traffic_class, const Treatment* treatment, int64_t came_ns
) noexcept nogil:
    envelope.traffic_class = traffic_class
    envelope.wants_confirmation = envelope.traffic.must_arrive = treatment.resent
    envelope.traffic.expires_ns = came_ns + treatment.lifetime_ns if treatment.lifetime_ns else 0


cdef class Dispatcher:
    cdef public uint32_t own_id
    cdef readonly uint32_t mtu
    cdef public Classifier classifier
    cdef Routes by_address, by_id
    cdef bint on_train
    cdef Mapping outward, inward  # a train's, once it has been told its block
    cdef Resender resender
    cdef Rate spare_rate
    cdef Ranking ranking
    cdef Flows flows
    cdef Pacer pacer

    def __cinit__(self, Context pipeline not None, uint32_t own_id, uint32_t mtu, bint on_train):
        if not MIN_MTU <= mtu <= MAX_TUNNEL_MTU:
            raise ValueError("the MTU is out of range")
        if not on_train:
            pipeline.memory.account.most_bytes = RELAYS_HELD_BYTES
        self.own_id, self.mtu, self.on_train = own_id, mtu, on_train
        self.classifier = Classifier([tables.Treatment(BEST_RATE)], [])
        self.by_address = self.by_id = Routes([])
        self.resender, self.flows = Resender(pipeline), Flows()
        self.ranking, self.pacer = pipeline.ranking, pipeline.pacer
        self.spare_rate = Rate(<double>SPARE_BPS, <double>SPARE_BURST_BITS, True)

    def set_block(self, Mapping outward not None, Mapping inward not None):
        self.outward, self.inward = outward, inward

    def mtu_to(self, uint32_t destination):
        cdef PyObject* tunnel = self.by_id.find(destination)
        return self.mtu if tunnel == NULL else (<Tunnel>tunnel).fitting(self.mtu)

    def tally(self, uint8_t traffic_class):
        return self.resender.tallies[traffic_class % MAX_CLASSES]

    cdef inline Drop send(self, Packet* packet, int64_t waited_ns, int64_t now_ns) noexcept nogil:
        """Send a packet on, using it up. If an ICMP error is due, it is still untouched."""
        cdef PyObject* tunnel = self.by_address.find(destination_of(packet))
        if tunnel == NULL or (<Tunnel>tunnel).destination == self.own_id:
            return NO_ROUTE
        if self.on_train and self.outward is None:
            return NO_MEDIUM
        return self.send_through(<Tunnel>tunnel, packet, waited_ns, now_ns)

    cdef Drop send_through(
        self, Tunnel tunnel, Packet* packet, int64_t waited_ns, int64_t now_ns
    ) noexcept nogil:
        cdef uint8_t traffic_class = self.classifier.class_of(packet)
        cdef Treatment* treatment = &self.classifier.treatments[traffic_class]
        cdef PyObject* bond = tunnel.bond_for(treatment.policy)
        cdef Policy policy = treatment.policy if bond != NULL else unbonded(treatment.policy)
        cdef Ways* chosen = &tunnel.by_policy[<int>policy]
        cdef Envelope envelope
        cdef Allowed allowed
        cdef Pieces pieces
        cdef Packet piece
        if trace != NULL:
            trace.toward = tunnel.destination
            trace.traffic_class, trace.policy = traffic_class, policy
        if not chosen.count and not treatment.resent:
            return NO_MEDIUM
        if too_big(packet, self.mtu):
            return TOO_BIG
        if self.on_train and not self.outward.covers(source_of(packet)):
            return OUT_OF_RANGE
        address(&envelope, self.own_id, tunnel.destination, policy, treatment.priority)
        treat(&envelope, traffic_class, treatment, now_ns - waited_ns)
        if has_expired(&envelope.traffic, now_ns):
            return EXPIRED
        # Limits name a source as this router's LAN knows it, so they come before the rewrite.
        self.weigh(&envelope, packet, now_ns)
        envelope.is_bonded, envelope.is_movable = bond != NULL, policy != ALL_MEDIA
        if bond == NULL and not self.allow(tunnel, chosen, &envelope, packet, &allowed, now_ns):
            return PASS
        if self.on_train and rewrite(packet, self.outward):
            return OUT_OF_RANGE
        if trace != NULL:
            if bond != NULL:
                (<Bond>bond).try_ways(&envelope, now_ns)
            return PASS

        clamp_mss(packet, tunnel.fitting(self.mtu))
        open_pieces(&pieces, packet, tunnel.fitting(self.mtu))
        while next_piece(&pieces, &piece):
            if bond == NULL:
                self.dispatch(tunnel, &envelope, &piece, &allowed, now_ns)
            else:
                self.number(tunnel, &envelope, 1)
                (<Bond>bond).send(&envelope, &piece, now_ns)
        return PASS

    cdef Drop send_note(
        self, Envelope* envelope, Packet* note, Ways* ways, int64_t now_ns
    ) noexcept nogil:
        cdef PyObject* tunnel = self.by_id.find(envelope.destination)
        cdef Allowed allowed
        if not NOTE_HEADER <= note.length <= self.mtu:
            return TOO_BIG
        if tunnel == NULL:
            return NO_ROUTE
        if ways == NULL:
            ways = &(<Tunnel>tunnel).by_policy[<int>envelope.policy]
        if not ways.count:
            return NO_MEDIUM
        self.weigh(envelope, note, now_ns)
        if self.allow(<Tunnel>tunnel, ways, envelope, note, &allowed, now_ns):
            self.dispatch(<Tunnel>tunnel, envelope, note, &allowed, now_ns)
        return PASS

    cdef inline void weigh(self, Envelope* envelope, Packet* packet, int64_t now_ns) noexcept nogil:
        """Fill in what limits and queues go by."""
        cdef NoteHeader note
        cdef uint32_t source = 0
        cdef FlowKey key = identify_enveloped(envelope, packet)
        cdef bint is_answer = envelope.traffic.is_ack or envelope.confirms
        self.flows.sort(&envelope.traffic, key, packet.length, is_answer, now_ns)
        envelope.traffic.claim.rank, envelope.is_limited = 0, not envelope.confirms
        if envelope.is_note:
            note = header_of_note(packet)
            source, envelope.is_limited = note.source, not note.flags & NOTE_EXEMPT
        elif not envelope.confirms:
            source = source_of(packet)
        if envelope.is_limited:
            envelope.traffic.claim = self.ranking.claim(source, envelope.destination, packet.length)

    cdef inline bint allow(
        self,
        Tunnel tunnel,
        Ways* ways,
        Envelope* envelope,
        Packet* packet,
        Allowed* allowed,
        int64_t now_ns,
    ) noexcept nogil:
        """List the ways that this packet may take. False if limits have closed all there are."""
        cdef bint firm_only = envelope.firm_only or (
            envelope.traffic.minds_order and (envelope.traffic.is_bulk or envelope.traffic.is_ack)
        )
        cdef uint32_t index
        allowed.count = 0
        for index in range(min(ways.firm, ways.count) if firm_only else ways.count):
            if index >= ways.firm and misleads(envelope, &ways.ways[index], &ways.ways[0]):
                continue
            if index >= ways.firm and not self.has_spare(
                tunnel, &ways.ways[index], envelope, packet, now_ns
            ):
                break
            if admits(&ways.ways[index], envelope, index >= ways.firm, now_ns):
                allowed.ways[allowed.count] = &ways.ways[index]
                allowed.count += 1
        if not (envelope.traffic.is_bulk or firm_only) and allowed.count == ways.count == 1:
            self.insure(tunnel, envelope, packet, allowed, now_ns)
        envelope.has_copies = allowed.count > 1
        return allowed.count or not ways.count

    cdef inline bint has_spare(
        self, Tunnel tunnel, Way* way, Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef double allowed_bps = min(SPARE_SHARE * (<Link>way.link).measured_bps, MAX_SPARE_BPS)
        cdef double weight = <double>SPARE_BPS / max(allowed_bps, <double>SPARE_BPS)
        cdef Tokens* tokens = &tunnel.streams[envelope.traffic_class].spare_copies
        cdef Tokens copy
        if trace != NULL:
            copy, tokens = tokens[0], &copy
        return take_tokens(tokens, &self.spare_rate, 8.0 * weight * packet.length, now_ns)

    cdef inline void insure(
        self, Tunnel tunnel, Envelope* envelope, Packet* packet, Allowed* allowed, int64_t now_ns
    ) noexcept nogil:
        """Give a small flow's packet a spare copy now, or have it kept for one."""
        cdef PyObject* link = allowed.ways[0].link
        cdef Way* other
        if not tunnel.rescues or envelope.is_note or envelope.wants_confirmation:
            return
        if envelope.policy in (ALL_MEDIA, LEAST_COST):
            return
        other = tunnel.quickest_but(way_number(allowed.ways[0]), envelope.traffic.priority, now_ns)
        if other == NULL:
            return
        if (
            (<Link>link).in_flight.queueing(now_ns) > SLOW_LINK
            and delay_by(other, now_ns) < delay_by(allowed.ways[0], now_ns)
            and not misleads(envelope, other, allowed.ways[0])
            and self.has_spare(tunnel, other, envelope, packet, now_ns)
            and admits(other, envelope, True, now_ns)
        ):
            allowed.ways[1], allowed.count = other, 2
        else:
            envelope.is_kept = envelope.has_another_way = not allowed.ways[0].exit.router

    cdef inline void number(self, Tunnel tunnel, Envelope* envelope, int copies) noexcept nogil:
        cdef Stream* stream = &tunnel.streams[envelope.traffic_class]
        cdef ClassTally* tally = self.tally_of(envelope)
        stream.number = as_number(stream.number + 1)
        envelope.number = stream.number
        tally.sent += 1
        tally.copies += copies

    cdef inline ClassTally* tally_of(self, const Envelope* envelope) noexcept nogil:
        return &self.resender.tallies[envelope.traffic_class]

    cdef inline void dispatch(
        self, Tunnel tunnel, Envelope* envelope, Packet* packet, Allowed* allowed, int64_t now_ns
    ) noexcept nogil:
        cdef uint32_t index
        self.number(tunnel, envelope, allowed.count)
        for index in range(allowed.count):
            send_by(allowed.ways[index], envelope, packet, now_ns)
        if envelope.wants_confirmation:
            self.resender.keep(tunnel, envelope, packet, now_ns)

    # Packets that a link gives back

    cdef inline void repair(self, int64_t now_ns) noexcept nogil:
        cdef Held* held
        cdef PyObject* tunnel
        cdef PyObject* bond
        while not is_alone(&self.pacer.returned):
            held = <Held*>self.pacer.returned.after
            leave(&held.ring)
            tunnel = self.by_id.find(envelope_of(held).destination)
            bond = NULL if tunnel == NULL else (<Tunnel>tunnel).bond_for(envelope_of(held).policy)
            held.resends += held.fate != UNSENT
            if bond != NULL:
                self.tally_of(envelope_of(held)).copies += 1
                self.tally_of(envelope_of(held)).resent += 1
                (<Bond>bond).repair(held, now_ns)
                continue
            if tunnel != NULL and not envelope_of(held).is_bonded and not is_stale(held, now_ns):
                self.send_again(<Tunnel>tunnel, held, now_ns)
            let_go(held)

    cdef void send_again(self, Tunnel tunnel, Held* held, int64_t now_ns) noexcept nogil:
        cdef Envelope* envelope = envelope_of(held)
        cdef Ways* chosen = &tunnel.by_policy[<int>envelope.policy]
        cdef Way* way = &chosen.ways[0] if chosen.count else NULL
        if held.fate != UNSENT:
            way = tunnel.quickest_but(envelope.last_way, envelope.traffic.priority, now_ns)
            if way == NULL or not self.has_spare(tunnel, way, envelope, &held.packet, now_ns):
                return
            self.tally_of(envelope).copies += 1
            envelope.is_kept = False
        if way != NULL and admits(way, envelope, held.fate != UNSENT, now_ns):
            envelope.is_kept &= not way.exit.router
            send_by(way, envelope, &held.packet, now_ns)


cdef inline bint misleads(
    const Envelope* envelope, const Way* spare, const Way* firm
) noexcept nogil:
    """BBR sizes its window by the least round trip that it has seen, even once."""
    cdef double quick = (<Link>spare.link).in_flight.congestion.delay.round_trip
    cdef double usual = (<Link>firm.link).in_flight.congestion.delay.round_trip
    if not envelope.traffic.minds_order or envelope.policy == ALL_MEDIA:
        return False
    return usual > 2 * quick + 0.03


cdef inline Policy unbonded(Policy policy) noexcept nogil:
    """How a class goes where it cannot be bonded."""
    return BEST_RATE if policy == BONDED else LEAST_COST if policy == BONDED_CHEAPEST else policy
