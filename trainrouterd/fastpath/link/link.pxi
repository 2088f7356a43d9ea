# One medium to one adjacent router. It outlives its sessions.
#
# A link sends no faster than the medium carries, so that packets wait here, where the most
# important can go first, and not in the modem. They wait unsealed, so that the counters stay in
# order. It knows how fast that is from a fixed rate, or is steered by the peer's feedback.
#
# A copy that has waited long is dropped if another is known to have arrived. Otherwise a link that
# ends a silence would send seconds of useless copies, ahead of packets that may have no other way.
#
# Control messages and feedback never wait, but use up their share of a fixed rate.

cdef enum:
    AIR_OVERHEAD = 20 + UDP_HEADER + LINK_HEADER + TAG_LENGTH
    AHEAD_NS = 1000000  # how far sending may run ahead of the rate, to ride out a late timer
    LONG_WAIT_NS = 100000000  # after which a copy by another link may long have been delivered
    MAX_BOND_CREDIT = 16000
    MAX_SIBLINGS = 16
    SIBLING_INTERVAL_NS = 20000000
    SILENT_INTERVAL_NS = 100000000

cdef double FIXED_QUEUE = 0.1  # seconds, for each priority
# Bulk may wait this many times as long here as in the medium. The more a link's rate swings, the
# more TCP must have ready for it.
cdef double QUEUE_TARGETS = 17
cdef double QUEUE_DEPTH = 4  # times its target

TUNNEL_OVERHEAD = AIR_OVERHEAD + RITP_HEADER


@cython.final
cdef class Link(Waiter):
    """`block` is a train's general addresses, and None if the peer is no train."""

    cdef Session current  # the one to send on; None once the link is closed
    cdef uint32_t peer_id, medium_id
    cdef bint to_train
    cdef uint32_t first, last
    cdef public bint keeps_home  # the train knows which ground routers we reach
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
    cdef readonly InFlight in_flight
    cdef int32_t bond_credit  # a bond may send as much as the queue's flows of its priority have
    cdef int64_t fed_back_ns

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
        self.wait_until(LINKS, monotonic_ns())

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
            self.queue.fit(rate_bps / 8, FIXED_QUEUE, FIXED_QUEUE, monotonic_ns())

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
        cdef bint was_empty = not self.queue.occupied, is_bulk = envelope.traffic.is_bulk
        if was_empty and self.sending_time_ns(is_bulk, self.is_steered, now_ns) <= now_ns:
            self.transmit(envelope, packet, NULL, now_ns)
            return
        self.queue.add(&envelope.traffic, packet, now_ns)
        if was_empty or not is_bulk:
            self.wait_until(LINKS, self.drain(now_ns))

    cdef inline int64_t sending_time_ns(
        self, bint is_bulk, bint steered, int64_t now_ns
    ) noexcept nogil:
        cdef int64_t time_ns = now_ns
        if self.ns_per_byte and self.free_ns > now_ns + AHEAD_NS:
            time_ns = self.free_ns - AHEAD_NS // 2
        if steered and self.has_feedback():
            return max(time_ns, self.in_flight.sending_time_ns(is_bulk, now_ns))
        return time_ns

    cdef inline bint has_turn_for_bond(self, const Envelope* envelope) noexcept nogil:
        if self.current is None or self.queue.has_before(envelope.traffic.priority):
            return False
        if not envelope.traffic.is_bulk or not self.queue.has_before(envelope.traffic.priority + 1):
            return True
        return self.bond_credit > 0

    cdef int64_t drain(self, int64_t now_ns) noexcept nogil:
        """Send what may go now, the most important first. Returns when more may."""
        cdef Held* held = self.first_needed(now_ns)
        cdef int64_t time_ns
        while held != NULL:
            time_ns = self.sending_time_ns(traffic_of(held).is_bulk, self.is_steered, now_ns)
            if time_ns > now_ns:
                return min(time_ns, now_ns + NS_PER_S)  # packets grow stale meanwhile
            held = self.queue.take(now_ns)
            if held != NULL:
                if is_late_copy(held, now_ns):
                    mark_as_repeat(envelope_of(held), held.sent_ns)
                self.bond_credit = min(self.bond_credit + <int>held.packet.length, MAX_BOND_CREDIT)
                self.transmit(envelope_of(held), &held.packet, held, now_ns)
            held = self.first_needed(now_ns)
        return NEVER

    cdef inline Held* first_needed(self, int64_t now_ns) noexcept nogil:
        cdef Held* held = self.queue.front(now_ns)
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
        cdef uint32_t length = envelope_length(envelope) + packet.length
        cdef Drop reason = self.seal(envelope, packet, length, now_ns)
        cdef bint is_kept = envelope.is_kept and not reason and self.has_feedback()
        # A relay may yet lose what it has confirmed.
        cdef uint64_t key = key_of(envelope) if envelope.destination == self.peer_id else 0
        self.drops.note(reason)
        if is_kept and held == NULL:
            held = hold_envelope(self.queue.memory, envelope, packet, NULL)
        if is_kept and held != NULL:
            held.sent_ns, envelope_of(held).last_way = now_ns, self.peer_id ^ self.medium_id
        elif held != NULL:
            let_go(held)
            held = NULL
        if not reason and self.has_feedback():
            self.follow(length, held, key, now_ns)

    cdef inline Drop seal(
        self, const Envelope* envelope, const Packet* packet, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        cdef bint is_packet = not envelope.traffic.is_message
        cdef bint marked = self.copies_dscp and is_packet and envelope.traffic_class
        cdef uint8_t* text
        if self.current is None:
            return NO_MEDIUM
        text = self.current.begin(length, self.is_narrow, dscp_of(packet) if marked else 0)
        if text == NULL:
            return KEY_EXHAUSTED
        write_envelope(text, envelope, packet, now_ns)
        self.current.finish(text, length)
        if is_packet:
            self.current.port.show(OUTBOUND, packet)
        self.current.packets_sent += 1
        self.current.note_traffic(self.events)
        self.charge(length, now_ns)
        return PASS

    cdef inline void follow(
        self, uint32_t length, Held* held, uint64_t key, int64_t now_ns
    ) noexcept nogil:
        """Wait for feedback on the datagram that has just been sealed."""
        cdef bint was_idle = not self.in_flight.bytes
        self.in_flight.add(<uint32_t>self.current.sent, length + AIR_OVERHEAD, held, key, now_ns)
        if was_idle or held != NULL and not traffic_of(held).is_bulk:
            self.wait_until(LINKS, self.in_flight.tick(now_ns))

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        cdef Congestion* congestion = &self.in_flight.congestion
        cdef double target = waiting_target(congestion)
        cdef int64_t due_ns
        if not self.has_feedback():
            return self.drain(now_ns)
        if not self.ns_per_byte:
            self.queue.fit(congestion.peak_rate, target, QUEUE_DEPTH * target, now_ns)
        if 0 < self.current.arrivals.due_ns <= now_ns:
            self.feed_back(now_ns)
        due_ns = self.drain(now_ns)
        if self.in_flight.takes_poll(now_ns) and self.send_own(POLL, NULL, 0, now_ns):
            self.in_flight.add(<uint32_t>self.current.sent, 0, NULL, 0, now_ns)
        return min(due_ns, self.in_flight.tick(now_ns), self.current.arrivals.due_ns or NEVER)

    # Feedback

    cdef inline void note_arrival(
        self, Session session, uint64_t counter, uint32_t size, int64_t now_ns
    ) noexcept nogil:
        if session is self.current and session.has_feedback:
            note_arrival(&session.arrivals, counter, size, session.has_gap, now_ns)
            session.has_gap = False
            self.wait_until(LINKS, session.arrivals.due_ns)

    cdef inline void note_life(self, int64_t now_ns) noexcept nogil:
        if self.current is not None and self.in_flight.hurries_poll(<uint32_t>self.current.echoed):
            self.wait_until(LINKS, now_ns)

    cdef void feed_back(self, int64_t now_ns) noexcept nogil:
        """Report on all the peer's links. Under bulk, do so on its other free ones too.

        A link may be stalled in this direction alone, and its window must not close for that.
        """
        cdef uint8_t body[MAX_SIBLINGS * MAX_FEEDBACK]
        cdef bint is_bulk = self.current.arrivals.unreported_bytes >= BULK_BYTES
        cdef uint32_t length = self.report(body, now_ns), count = 1
        cdef Ring* place = self.siblings.after
        while place != &self.siblings and count < MAX_SIBLINGS:
            length += (<Link>place.owner).report(body + length, now_ns)
            place, count = place.after, count + 1
        mark_reported(&self.current.arrivals)
        self.carry_feedback(body, length, 0, now_ns)
        place = self.siblings.after
        while is_bulk and place != &self.siblings:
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
        if now_ns >= self.fed_back_ns + interval_ns:
            self.fed_back_ns = now_ns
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
        if self.current is None or self.current.number != feedback.subject:
            return False
        self.in_flight.confirm(feedback, now_ns)
        self.wait_until(LINKS, NEVER)
        return True


cdef inline bint is_late_copy(const Held* held, int64_t now_ns) noexcept nogil:
    return envelope_of(held).has_copies and now_ns > held.sent_ns + LONG_WAIT_NS


cdef inline uint64_t key_of(const Envelope* envelope) noexcept nogil:
    """What a packet's copies share. 0 if it has none, or if its origin awaits an answer to each."""
    cdef uint64_t ends = <uint64_t>envelope.origin << 32 | envelope.destination
    if not envelope.has_copies or envelope.confirms:
        return 0
    if envelope.wants_confirmation or envelope.is_bonded:
        return 0
    return mix(mix(ends) + envelope.traffic_class) + envelope.number


cdef inline double waiting_target(const Congestion* congestion) noexcept nogil:
    """How long bulk may wait in the router before its sender is slowed."""
    return max(QUEUE_TARGETS * delay_target(&congestion.delay), congestion.delay.round_trip)
