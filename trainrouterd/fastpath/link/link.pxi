# One medium to one adjacent router. It outlives its sessions.
#
# A link sends no faster than the medium carries, so that packets wait here, where the most
# important can go first, and not in the modem. They wait unsealed, so that the counters stay in
# order. It knows how fast that is from a fixed rate, or is steered by the peer's feedback.
#
# Its own queue is for packets that have no other path: copies, and what is relayed. A packet that
# has a choice waits in a lane (ritp/lane.pxi).
#
# A copy that has waited long is dropped if another is known to have arrived. Otherwise a link that
# ends a silence would send seconds of useless copies, ahead of packets that may have no other way.
#
# Control messages and feedback never wait, but use up their share of a fixed rate. Feedback keeps
# to a small share of the link's rate.

cdef enum:
    AIR_OVERHEAD = 20 + UDP_HEADER + LINK_HEADER + TAG_LENGTH
    AHEAD_NS = 1000000  # how far sending may run ahead of the rate, to ride out a late timer
    LONG_WAIT_NS = 100000000  # after which a copy by another link may long have been delivered
    NO_CLAIM = 1 << 30
    MAX_SIBLINGS = 16
    SIBLING_INTERVAL_NS = 20000000
    SILENT_INTERVAL_NS = 100000000

cdef double FIXED_QUEUE = 0.1  # seconds, for each priority
# Bulk may wait this many times as long here as in the medium. The more a link's rate swings, the
# more TCP must have ready for it.
cdef double QUEUE_TARGETS = 17
cdef double MAX_QUEUE_TARGET = 1
cdef double QUEUE_DATAGRAMS = 6  # that may wait however slow the link is, since TCP sends no fewer
cdef double QUEUE_DEPTH = 4  # times its target
cdef double FEEDBACK_SHARE = 0.1

TUNNEL_OVERHEAD = AIR_OVERHEAD + RITP_HEADER


@cython.final
cdef class Link(Claimed):
    """`block` is a train's general addresses, and None if the peer is no train."""

    cdef Session current  # the one to send on; None once the link is closed
    cdef uint32_t peer_id, medium_id
    cdef bint to_train
    cdef uint32_t first, last
    cdef public bint keeps_home  # the train knows which ground routers we reach
    cdef public bint takes_zones  # the peer needs no carrier round a zone's packet
    cdef public bint is_narrow  # it may lose long datagrams without a word
    cdef public bint is_metered, is_steered, copies_dscp
    cdef public uint8_t worst_priority  # that it carries
    cdef public double measured_bps  # 0 until it is known
    cdef Tokens exempt_notes
    cdef public Sharer sharer  # in place of the port's, if the link has a capacity of its own
    cdef Events events
    cdef Drops drops
    cdef Ring siblings  # the other links to that peer

    cdef double ns_per_byte  # 0 unless it has a fixed rate
    cdef int64_t free_ns  # when the medium will have carried all that we have sent
    cdef FairQueue queue
    cdef uint64_t carried  # a running total of packets' bytes
    cdef readonly InFlight in_flight
    cdef uint32_t claiming  # its own queue's precedence
    cdef int64_t fed_back_ns, feedback_free_ns

    def __cinit__(self, Context pipeline not None, uint32_t peer_id, uint32_t medium_id, block):
        self.events, self.pacer, self.drops = pipeline.events, pipeline.pacer, pipeline.drops
        self.peer_id, self.medium_id = peer_id, medium_id
        start_ring(&self.siblings, <void*>self)
        self.queue = FairQueue(self.drops, pipeline.memory, sizeof(Envelope))
        self.in_flight = InFlight(self.pacer)
        self.in_flight.arrived = pipeline.arrived
        self.to_train = block is not None
        self.first, self.last = block or (0, 0)
        self.worst_priority = PRIORITIES - 1

    def __dealloc__(self):
        if self.siblings.owner != NULL:
            leave(&self.siblings)

    @property
    def session(self):
        return self.current

    @session.setter
    def session(self, Session session):
        self.current = session
        self.in_flight.restart()
        self.wait_until(monotonic_ns())

    @property
    def port(self):
        return None if self.current is None else self.current.port

    def join(self, Link sibling not None):
        """Feedback about either link may travel on the other."""
        if sibling is self or sibling.peer_id != self.peer_id:
            raise ValueError("siblings are two links to one peer")
        leave(&self.siblings)
        append(&sibling.siblings, &self.siblings)

    def shape(self, double rate_bps):
        """Keep to this rate; 0 is no limit."""
        self.ns_per_byte = 8.0 * NS_PER_S / max(rate_bps, 1000.0) if rate_bps > 0 else 0
        if rate_bps > 0:
            self.queue.fit(rate_bps / 8, FIXED_QUEUE, FIXED_QUEUE)

    cdef inline bint has_feedback(self) noexcept nogil:
        return self.current is not None and self.current.has_feedback

    cdef inline Drop admit(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        """Charge a packet to this link's quota, and to the limits on its port."""
        cdef const Claim* claim = &envelope.traffic.claim
        if self.current is None or not envelope.is_limited:
            return PASS
        if envelope.traffic.priority > self.worst_priority:
            return OVER_QUOTA
        if self.sharer is None:
            return self.current.port.charge(claim, self.current.port.sharer, now_ns)
        return self.current.port.charge(claim, self.sharer, now_ns)

    # Sending

    cdef void send(
        self, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef uint32_t precedence = precedence_of(&envelope.traffic, False, False)
        if not self.queue.occupied and self.opens_ns(precedence, self.is_steered, now_ns) <= now_ns:
            if not self.is_claimed(precedence + is_bulk(precedence)):
                self.transmit(envelope, packet, NULL, now_ns)
                return
        self.queue.add(&envelope.traffic, packet, now_ns)
        if is_alone(&self.sending) or precedence < self.claiming:
            self.ask_for_turns()

    cdef inline int64_t opens_ns(
        self, uint32_t precedence, bint steered, int64_t now_ns
    ) noexcept nogil:
        """When it may take such a packet. NEVER if that depends on feedback, or on others."""
        cdef int64_t time_ns = now_ns
        if self.ns_per_byte and self.free_ns > now_ns + AHEAD_NS:
            time_ns = self.free_ns - AHEAD_NS // 2
        if steered and self.has_feedback():
            time_ns = max(time_ns, self.in_flight.sending_time_ns(is_bulk(precedence), now_ns))
        return NEVER if self.is_claimed(precedence) else time_ns

    cdef bint claim(self, int64_t now_ns) noexcept nogil:
        cdef Congestion* congestion = &self.in_flight.congestion
        cdef double target = waiting_target(congestion)
        if self.has_feedback() and not self.ns_per_byte:
            self.queue.fit(congestion.peak_rate, target, QUEUE_DEPTH * target)
        self.claiming = precedence_in(self.queue, self.first_needed(now_ns), False)
        self.take_claim(self.claiming)
        return self.queue.occupied

    cdef Turn take_turn(self, int64_t now_ns) noexcept nogil:
        cdef Held* held = self.first_needed(now_ns)
        cdef int64_t time_ns
        if precedence_in(self.queue, held, False) != self.claiming:
            return CHANGED
        time_ns = self.opens_ns(self.claiming, self.is_steered, now_ns)
        if time_ns > now_ns:
            self.pacer.wake_by(min(time_ns, now_ns + NS_PER_S))  # packets grow stale meanwhile
            return BLOCKED
        held = self.queue.take(now_ns)
        if held != NULL:
            if is_late_copy(held, now_ns):
                mark_as_repeat(envelope_of(held), held.sent_ns)
            self.transmit(envelope_of(held), &held.packet, held, now_ns)
        return WENT_ON

    cdef inline Held* first_needed(self, int64_t now_ns) noexcept nogil:
        cdef Held* held
        self.queue.follow(self.carried)
        held = self.queue.front(now_ns)
        while held != NULL and is_late_copy(held, now_ns):
            if not self.in_flight.arrived.has(key_of(envelope_of(held))):
                break
            self.queue.drop_front(DUPLICATE)
            held = self.queue.front(now_ns)
        return held

    cdef inline void charge(self, uint32_t text_length, int64_t now_ns) noexcept nogil:
        self.free_ns = max(self.free_ns, now_ns)
        self.free_ns += <int64_t>((text_length + AIR_OVERHEAD) * self.ns_per_byte)

    cdef inline void transmit(
        self, const Envelope* envelope, const Packet* packet, Held* held, int64_t now_ns
    ) noexcept nogil:
        """`held` is NULL, or holds the other two and is taken over."""
        cdef uint32_t length = envelope_length(envelope, packet, not self.takes_zones)
        cdef uint8_t dscp = self.mark_for(envelope, packet, now_ns)
        cdef Drop reason = self.seal(envelope, packet, length, dscp, now_ns)
        cdef bint is_kept = envelope.is_kept and not reason and self.has_feedback()
        cdef bint is_bulk = envelope.traffic.is_bulk
        # A relay may yet lose what it has confirmed.
        cdef bint ends_there = envelope.destination == self.peer_id
        cdef uint64_t key = key_of(envelope) if envelope.has_copies and ends_there else 0
        self.drops.note(reason)
        if is_kept and held == NULL:
            held = hold_envelope(self.queue.memory, envelope, packet, NULL)
        if is_kept and held != NULL:
            held.sent_ns, envelope_of(held).last_path = now_ns, self.peer_id ^ self.medium_id
        elif held != NULL:
            let_go(held)
            held = NULL
        if not reason and self.has_feedback():
            self.follow(length, is_bulk, held, key, now_ns)
            self.in_flight.note_mark(dscp)

    cdef inline uint8_t mark_for(
        self, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        if envelope.traffic.is_message or not (envelope.traffic_class or envelope.is_bonded):
            return 0
        return passing_mark(&self.in_flight.marks, outer_dscp(packet) * self.copies_dscp, now_ns)

    cdef inline Drop seal(
        self, const Envelope* envelope, const Packet* packet, uint32_t length, uint8_t dscp,
        int64_t now_ns,
    ) noexcept nogil:
        cdef uint16_t marks = envelope.traffic.priority + 1 << MARK_PRIORITY_SHIFT | dscp
        cdef uint8_t* text
        if self.current is None:
            return NO_MEDIUM
        text = self.current.begin(length, self.is_narrow, marks)
        if text == NULL:
            return KEY_EXHAUSTED
        write_envelope(text, envelope, packet, not self.takes_zones, now_ns)
        self.current.finish(text, length)
        if not envelope.traffic.is_message:
            self.current.port.show(OUTBOUND, packet)
        self.current.packets_sent += 1
        self.carried += packet.length
        self.current.note_traffic(self.events)
        self.charge(length, now_ns)
        return PASS

    cdef inline void follow(
        self, uint32_t length, bint is_bulk, Held* held, uint64_t key, int64_t now_ns
    ) noexcept nogil:
        """Wait for feedback on the datagram that has just been sealed."""
        cdef bint was_idle = not self.in_flight.bytes
        self.in_flight.add(
            <uint32_t>self.current.sent, length + AIR_OVERHEAD, is_bulk, held, key, now_ns
        )
        if was_idle or held != NULL and is_urgent(envelope_of(held)):
            self.wait_until(self.in_flight.tick(now_ns))

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        if not self.has_feedback():
            return NEVER
        if self.feedback_due_ns() <= now_ns:
            self.feed_back(now_ns)
        if self.in_flight.takes_poll(now_ns) and self.send_own(POLL, NULL, 0, now_ns):
            self.in_flight.add(<uint32_t>self.current.sent, 0, False, NULL, 0, now_ns)
        return min(self.in_flight.tick(now_ns), self.feedback_due_ns())

    # Feedback

    cdef inline void note_arrival(
        self, Session session, uint64_t counter, uint32_t size, int64_t now_ns
    ) noexcept nogil:
        if session is self.current and session.has_feedback:
            note_arrival(&session.arrivals, counter, size, session.has_gap, now_ns)
            session.has_gap = False
            self.wait_until(self.feedback_due_ns())

    cdef inline int64_t feedback_due_ns(self) noexcept nogil:
        return max(self.current.arrivals.due_ns or NEVER, self.feedback_free_ns)

    cdef inline void note_life(self, int64_t now_ns) noexcept nogil:
        if self.current is not None and self.current.has_moved:
            self.current.has_moved = False
            forget_losses(&self.in_flight.congestion.policer, seconds(now_ns))
        if self.current is not None and self.in_flight.hurries_poll(<uint32_t>self.current.echoed):
            self.wait_until(now_ns)

    cdef void feed_back(self, int64_t now_ns) noexcept nogil:
        """Report on all the peer's links. Under bulk, do so on its other free ones too.

        A link may be stalled in this direction alone, and its window must not close for that.
        """
        cdef uint8_t body[MAX_SIBLINGS * MAX_FEEDBACK]
        cdef bint is_busy = self.current.arrivals.unreported_bytes >= BULK_BYTES
        cdef uint32_t length = self.report(body, now_ns), count = 1
        cdef Ring* place = self.siblings.after
        while place != &self.siblings and count < MAX_SIBLINGS:
            length += (<Link>place.owner).report(body + length, now_ns)
            place, count = place.after, count + 1
        mark_reported(&self.current.arrivals)
        self.carry_feedback(body, length, 0, now_ns)
        place = self.siblings.after
        while is_busy and place != &self.siblings:
            if not (<Link>place.owner).is_metered:
                (<Link>place.owner).carry_feedback(body, length, SIBLING_INTERVAL_NS, now_ns)
            place = place.after

    cdef inline uint32_t report(self, uint8_t* at, int64_t now_ns) noexcept nogil:
        if not self.has_feedback() or not is_recent(&self.current.arrivals, now_ns):
            return 0
        return write_feedback(
            at, self.current.peer_number, &self.current.arrivals, &self.current.window
        )

    cdef inline void carry_feedback(
        self, const uint8_t* body, uint32_t length, int64_t interval_ns, int64_t now_ns
    ) noexcept nogil:
        if not self.has_feedback():
            return
        if self.current.seems_stalled(now_ns):  # the modem would keep it all
            interval_ns = SILENT_INTERVAL_NS
        if now_ns >= max(self.fed_back_ns + interval_ns, self.feedback_free_ns):
            self.fed_back_ns = now_ns
            if self.measured_bps:
                self.feedback_free_ns = now_ns + min(
                    nanoseconds(8 * (AIR_OVERHEAD + length) / (FEEDBACK_SHARE * self.measured_bps)),
                    <int64_t>MAX_WAIT_NS,
                )
            self.send_own(FEEDBACK, body, length, now_ns)

    cdef bint send_own(
        self, uint8_t kind, const uint8_t* body, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        cdef uint8_t* text = self.current.begin(TEXT_HEADER + length, False, 0)
        if text == NULL:
            return False
        put8(text + ECHO_LENGTH, kind)
        if length:
            memcpy(text + TEXT_HEADER, body, length)
        self.current.finish(text, TEXT_HEADER + length)
        self.charge(TEXT_HEADER + length, now_ns)
        return True

    cdef Drop hear_feedback(self, Cursor reports, int64_t now_ns) noexcept nogil:
        cdef Feedback feedback
        cdef Ring* place
        while bytes_left(&reports) and read_feedback(&reports, &feedback):
            place = &self.siblings
            while not (<Link>place.owner).takes(&feedback, now_ns):
                place = place.after
                if place == &self.siblings:
                    break
        self.pacer.is_due = True
        return PASS if is_valid(&reports) else MALFORMED

    cdef inline bint takes(self, const Feedback* feedback, int64_t now_ns) noexcept nogil:
        cdef Congestion* congestion = &self.in_flight.congestion
        cdef Ring* place = self.siblings.after
        if self.current is None or self.current.number != feedback.subject:
            return False
        self.in_flight.confirm(feedback, now_ns)
        self.wait_until(NEVER)
        while congestion.others.resumes_at and place != &self.siblings:
            join_test(&(<Link>place.owner).in_flight.congestion, congestion)
            place = place.after
        return True


cdef inline bint is_late_copy(const Held* held, int64_t now_ns) noexcept nogil:
    """Whether the same packet may have been delivered while this one waited."""
    cdef const Envelope* envelope = envelope_of(held)
    cdef bint has_others = envelope.has_copies or envelope.wants_confirmation
    return has_others and now_ns > held.sent_ns + LONG_WAIT_NS


cdef inline uint32_t precedence_of(const Traffic* traffic, bint owed, bint again) noexcept nogil:
    """Among queues. The least goes first: by priority, rank, and then small, repaired or bulk."""
    cdef uint32_t level = min(traffic.priority, 1) if owed else 2 * traffic.priority
    return level << 10 | traffic.claim.rank << 2 | (2 - again if traffic.is_bulk else 0)


cdef inline uint32_t precedence_in(FairQueue queue, const Held* front, bint again) noexcept nogil:
    if front == NULL:
        return NO_CLAIM
    return precedence_of(traffic_of(front), queue.front_is_owed(), again)


cdef inline bint is_bulk(uint32_t precedence) noexcept nogil:
    return precedence & 3 != 0


cdef inline double waiting_target(const Congestion* congestion) noexcept nogil:
    """How long bulk may wait in the router before its sender is slowed."""
    return max(
        min(QUEUE_TARGETS * allowed_delay(congestion), MAX_QUEUE_TARGET),
        congestion.delay.round_trip,
        QUEUE_DATAGRAMS * FULL_DATAGRAM / congestion.forecast.probed_rate,
    )
