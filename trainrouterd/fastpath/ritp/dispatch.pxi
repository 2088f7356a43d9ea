# RITP where a packet sets out: its class, its flow, and the lane that it waits in.


cdef inline void treat(
    Envelope* envelope, uint8_t traffic_class, const Treatment* treatment, int64_t came_ns
) noexcept nogil:
    envelope.traffic_class = envelope.stream = traffic_class
    envelope.wants_confirmation, envelope.traffic.share = treatment.resent, treatment.share
    envelope.traffic.expires_ns = came_ns + treatment.lifetime_ns if treatment.lifetime_ns else 0


cdef class Dispatcher:
    cdef public uint32_t own_id
    cdef readonly uint32_t mtu
    cdef public Classifier classifier
    cdef Routes by_address, by_id
    cdef bint on_train
    cdef Mapping outward, inward  # a train's, once it has been told its block
    cdef Resender resender
    cdef Tallies tallies
    cdef Context shared
    cdef Ranking ranking
    cdef ZoneTable zone_table
    cdef Flows flows
    cdef Pacer pacer
    cdef uint8_t scratch[MAX_PACKET]

    def __cinit__(self, Context pipeline not None, uint32_t own_id, uint32_t mtu, bint on_train):
        if not MIN_MTU <= mtu <= MAX_TUNNEL_MTU:
            raise ValueError("the MTU is out of range")
        if not on_train:
            pipeline.memory.account.most_bytes = RELAYS_HELD_BYTES
        self.own_id, self.mtu, self.on_train = own_id, mtu, on_train
        self.classifier = Classifier([tables.Treatment(BEST_RATE)], [])
        self.by_address = self.by_id = Routes([])
        self.shared, self.tallies = pipeline.shared(), Tallies()
        self.resender, self.flows = Resender(pipeline, self.tallies), Flows()
        self.ranking, self.pacer = pipeline.ranking, pipeline.pacer
        self.zone_table = pipeline.zone_table

    def set_block(self, Mapping outward not None, Mapping inward not None):
        self.outward, self.inward = outward, inward

    def mtu_to(self, uint32_t destination):
        cdef PyObject* tunnel = self.by_id.find(destination)
        return self.mtu if tunnel == NULL else (<Tunnel>tunnel).fitting(self.mtu)

    def tally(self, uint8_t traffic_class):
        return self.tallies.of(traffic_class)[0]

    cdef inline uint32_t room_for(self, const Packet* packet, uint32_t mtu) noexcept nogil:
        """A zone's header is part of what `ritp.mtu` counts."""
        return mtu - (RITP_ZONE_OVERHEAD if packet.zone else 0)

    cdef inline bint is_a_trains(self, uint32_t address) noexcept nogil:
        cdef PyObject* tunnel = self.by_address.find(address)
        return tunnel != NULL and (<Tunnel>tunnel).to_train

    cdef inline Drop send(self, Packet* packet, int64_t waited_ns, int64_t now_ns) noexcept nogil:
        """Send a packet on, using it up. If an ICMP error is due, it is still untouched."""
        cdef PyObject* tunnel = self.by_address.find(destination_of(packet))
        if packet.zone and self.on_train:  # all that is off board lies behind the ground's port
            tunnel = NULL if packet.rules.ends_on_board else self.by_id.find(self.own_id)
        if tunnel == NULL or (<Tunnel>tunnel).to.id == self.own_id:
            return NO_ROUTE
        if self.on_train and self.outward is None:
            return NO_MEDIUM
        return self.send_through(<Tunnel>tunnel, packet, waited_ns, now_ns)

    cdef Drop send_through(
        self, Tunnel tunnel, Packet* packet, int64_t waited_ns, int64_t now_ns
    ) noexcept nogil:
        cdef uint8_t traffic_class = self.classifier.class_of(packet)
        cdef Treatment* treatment = &self.classifier.treatments[traffic_class]
        cdef int number = tunnel.lane_for(&treatment.prefers, self.shared, self.tallies)
        cdef PyObject* lane = tunnel.lane_at[number]
        cdef Policy policy = unbonded(treatment.prefers.policy)
        cdef Envelope envelope
        cdef Treatment held
        cdef Pieces pieces
        cdef Packet piece
        cdef uint32_t mtu = self.room_for(packet, tunnel.fitting(self.mtu))
        cdef bint is_held = treatment.priority < packet.best_priority
        cdef bint is_refused
        if is_held:
            held = held_to(treatment, packet.best_priority)
            treatment = &held
        is_refused = not (<Lane>lane).paths.count and not treatment.resent
        if trace != NULL:
            trace.priority = treatment.priority
            trace.toward, trace.traffic_class = tunnel.to.id, traffic_class
            trace.policy = treatment.prefers.policy if (<Lane>lane).is_bonded else policy
        if too_big(packet, self.room_for(packet, self.mtu)):
            return NO_MEDIUM if is_refused else TOO_BIG
        if self.on_train and not self.outward.covers(source_of(packet)):
            return NO_MEDIUM if is_refused else OUT_OF_RANGE
        address(&envelope, self.own_id, tunnel.to.id, policy, treatment.priority)
        treat(&envelope, traffic_class, treatment, now_ns - waited_ns)
        envelope.lane, envelope.takes_no_copies = number, is_held and not treatment.is_granted
        if has_expired(&envelope.traffic, now_ns):
            return EXPIRED
        # Limits name a source as this router's LAN knows it, so they come before the rewrite.
        self.weigh(tunnel, &envelope, packet, now_ns)
        if is_refused:  # the lane may yet want it, and the error needs it as it was
            copy_packet(&piece, self.scratch, packet)
            packet = &piece
        if self.on_train and rewrite(packet, self.outward):
            return OUT_OF_RANGE
        if trace != NULL or is_refused:
            (<Lane>lane).send(&envelope, packet, now_ns)
            return NO_MEDIUM if is_refused else PASS

        clamp_mss(packet, mtu)
        open_pieces(&pieces, packet, mtu)
        while next_piece(&pieces, &piece):
            self.dispatch(tunnel, envelope, &piece, now_ns)
        return PASS

    cdef Drop send_note(
        self, Envelope* envelope, Preference prefers, Packet* note, Paths* pinned, int64_t now_ns
    ) noexcept nogil:
        """It takes each of the `pinned` paths, unless that is NULL."""
        cdef PyObject* tunnel = self.by_id.find(envelope.destination)
        if not NOTE_HEADER <= note.length <= self.mtu:
            return TOO_BIG
        if tunnel == NULL:
            return NO_ROUTE
        self.weigh(<Tunnel>tunnel, envelope, note, now_ns)
        if pinned != NULL:
            return self.pin(<Tunnel>tunnel, envelope[0], note, pinned[0], now_ns)
        prefers.policy = envelope.policy
        envelope.lane = (<Tunnel>tunnel).lane_for(&prefers, self.shared, self.tallies)
        if not (<Lane>(<Tunnel>tunnel).lane_at[envelope.lane]).paths.count:
            return NO_MEDIUM
        self.dispatch(<Tunnel>tunnel, envelope[0], note, now_ns)
        return PASS

    cdef inline Drop pin(
        self, Tunnel tunnel, Envelope envelope, const Packet* note, Paths paths, int64_t now_ns
    ) noexcept nogil:
        cdef uint32_t index
        envelope.wants_confirmation, envelope.has_copies = False, paths.count > 1
        tunnel.to.number(&envelope, now_ns)
        self.tallies.of(envelope.traffic_class).sent += paths.count > 0
        for index in range(paths.count):
            if admits(&paths.each[index], &envelope, False, now_ns):
                self.tallies.of(envelope.traffic_class).copies += 1
                queue_for(&paths.each[index], envelope, note, now_ns)
        return PASS if paths.count else NO_MEDIUM

    cdef inline void weigh(
        self, Tunnel toward, Envelope* envelope, Packet* packet, int64_t now_ns
    ) noexcept nogil:
        """Fill in what limits and queues go by. The host that counts is the one on the train."""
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
        envelope.traffic.host = source or envelope.origin
        if toward.to_train and not envelope.traffic.is_message:
            envelope.traffic.host = destination_of(packet)
        if not envelope.traffic.is_message:
            envelope.traffic.claim = self.ranking.claim_of(packet, envelope.destination)
        elif envelope.is_limited:
            envelope.traffic.claim = self.ranking.claim(source, envelope.destination, packet.length)

    cdef inline void dispatch(
        self, Tunnel tunnel, Envelope envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        self.tallies.of(envelope.traffic_class).sent += 1
        if envelope.wants_confirmation:
            tunnel.to.number(&envelope, now_ns)
            self.resender.keep(tunnel, &envelope, packet, now_ns)
        (<Lane>tunnel.lane_at[envelope.lane]).send(&envelope, packet, now_ns)

    cdef inline void repair(self, int64_t now_ns) noexcept nogil:
        """Take the packets that paths have given back."""
        cdef Held* held
        cdef PyObject* tunnel
        while not is_alone(&self.pacer.returned):
            held = <Held*>self.pacer.returned.after
            leave(&held.ring)
            held.resends += 1
            tunnel = self.by_id.find(envelope_of(held).destination)
            if tunnel != NULL and envelope_of(held).lane < (<Tunnel>tunnel).lane_count:
                (<Lane>(<Tunnel>tunnel).lane_at[envelope_of(held).lane]).repair(held, now_ns)
            else:
                let_go(held)
