# The datagrams that have been sent by one link or way, until feedback says what became of them.
#
# - A datagram is missing once a later one has arrived, and lost if it stays so for a little while.
#   That while grows whenever a lost one turns up.
# - A datagram may keep its packet. If it is lost or overdue, the packet is given back.
# - When feedback stops, we poll. A stalled link answers when it resumes, and one that has lost the
#   last datagrams answers at once.

cdef enum:
    FIRST_ENTRIES = 16
    MAX_ENTRIES = 1 << 16
    MIN_REORDERING_NS = 3000000
    MAX_REORDERING_NS = 100000000
    URGENT_OVERDUE_NS = 20000000
    PATIENT_OVERDUE_NS = 250000000
    MAX_POLL_NS = 500000000
    MAX_POLLS = 20
    BUSY_BYTES = 4000


cdef enum SentState:
    FLYING
    MISSING
    WRITTEN_OFF
    SETTLED


cdef struct Sent:
    int64_t sent_ns, missed_ns
    Held* held
    uint64_t packet_key  # to add to `arrived` if it does, or 0
    uint32_t number, size
    uint32_t load  # the bytes that were in flight before it
    SentState state
    uint8_t is_bulk, dscp


@cython.final
cdef class InFlight:
    cdef Congestion congestion
    cdef int64_t transit_ns  # one way, with no queue; 0 until probes have found it
    cdef Marks marks
    cdef Pacer pacer
    cdef Recent arrived
    cdef Sent* entries
    cdef uint32_t capacity
    # Places in `entries`, which wrap. Nothing before `urgent` or `patient` keeps such a packet.
    cdef uint32_t first, flying, urgent, patient, end
    cdef uint32_t bytes, small_bytes
    cdef int64_t reordering_ns, missed_ns
    cdef int64_t active_ns  # the last feedback that brought news, the first sending, or a poll
    cdef uint32_t polls

    def __cinit__(self, Pacer pacer not None):
        self.pacer, self.reordering_ns = pacer, MIN_REORDERING_NS
        start_congestion(&self.congestion)

    def __dealloc__(self):
        cdef uint32_t index
        for index in range(self.end - self.first):
            if self.at(self.first + index).held != NULL:
                let_go(self.at(self.first + index).held)
        free(self.entries)

    @property
    def yields(self):
        """Whether it gives way to other traffic on its medium."""
        return self.congestion.delay.yields

    @yields.setter
    def yields(self, bint yields):
        self.congestion.delay.yields = yields

    def figures(self):
        cdef Congestion* congestion = &self.congestion
        return tables.Steering(
            congestion.window,
            congestion.delay.mean,
            congestion.delivered_bytes,
            congestion.busy_time,
            congestion.full_time,
        )

    def expect(self, double round_trip_s, double rate_bps):
        """What probes have found. It serves until traffic has shown better."""
        cdef Congestion* congestion = &self.congestion
        cdef double window = min(rate_bps / 8 * round_trip_s, MAX_WINDOW / 8)
        window = max(window / 2, min(2 * window, FIRST_WINDOW), MIN_WINDOW)
        self.transit_ns = nanoseconds(round_trip_s / 2)
        congestion.forecast.probed_rate = rate_bps / 8 or congestion.forecast.probed_rate
        if rate_bps and congestion.delivered_bytes < FIRST_WINDOW:  # it has hardly been tried
            congestion.window = window
        if congestion.delay.known and seconds(monotonic_ns()) < congestion.delay.sampled_at + 1:
            return
        congestion.delay.round_trip = round_trip_s
        if rate_bps:
            congestion.window = max(window, congestion.window)

    def forget_policer(self):
        """It may have been one for a single flow, and that has changed."""
        forget_losses(&self.congestion.policer, seconds(monotonic_ns()))

    def offer(self, uint32_t number, uint32_t size, int64_t now_ns):
        """Send a datagram of a bulk flow, if it may go now."""
        if self.sending_time_ns(True, now_ns) > now_ns:
            return False
        self.add(number, size, True, NULL, 0, now_ns)
        return True

    def hear(self, bytes data, int64_t now_ns):
        cdef Cursor cursor = cursor_over(data, len(data))
        cdef Feedback feedback
        if read_feedback(&cursor, &feedback):
            self.confirm(&feedback, now_ns)

    cdef inline Sent* at(self, uint32_t place) noexcept nogil:
        return &self.entries[place & (self.capacity - 1)]

    cdef inline int64_t sending_time_ns(self, bint is_bulk, int64_t now_ns) noexcept nogil:
        cdef double now = seconds(now_ns)
        cdef uint32_t load = self.bytes if is_bulk else self.small_bytes
        cdef double time = sending_time(&self.congestion, load, is_bulk, now)
        if time == INFINITY or self.end - self.first > MAX_ENTRIES - MAX_POLLS:
            return NEVER
        return now_ns if time <= now else nanoseconds(time + PACING_AHEAD / 2)

    cdef inline int64_t usual_ns(self) noexcept nogil:
        """From sending a datagram to hearing of it, with no queue on the way there."""
        cdef int64_t wait_ns = BULK_WAIT_NS if self.bytes > BUSY_BYTES else LIGHT_WAIT_NS
        wait_ns = max(wait_ns, nanoseconds(self.congestion.lag))
        return nanoseconds(self.congestion.delay.round_trip) + wait_ns

    cdef inline double queueing(self, int64_t now_ns) noexcept nogil:
        """What a datagram would meet on its way."""
        cdef Delay* delay = &self.congestion.delay
        cdef double floor = min(delay.queued, self.congestion.others.delay)
        if self.flying != self.end or seconds(now_ns) < delay.sampled_at + 2 * MAX_TARGET:
            floor = delay.queued
        return max(floor, self.congestion.forecast.free_at - seconds(now_ns))

    cdef inline int64_t expected_ns(self, int64_t now_ns) noexcept nogil:
        """Until an urgent datagram that is sent now is later than its queue explains."""
        return self.usual_ns() + nanoseconds(self.queueing(now_ns)) + URGENT_OVERDUE_NS // 2

    cdef inline double silence(self, int64_t now_ns) noexcept nogil:
        """How long feedback is overdue."""
        cdef int64_t since_ns
        if self.flying == self.end:
            return 0
        since_ns = self.at(self.flying).sent_ns + self.usual_ns()
        return max(0.0, seconds(now_ns - since_ns) - self.congestion.delay.queued)

    cdef inline bint awaits(self, int64_t sent_ns) noexcept nogil:
        """Whether what was sent then may still be on its way."""
        return self.flying != self.end and self.at(self.flying).sent_ns <= sent_ns

    cdef inline void add(
        self, uint32_t number, uint32_t size, bint is_bulk, Held* held, uint64_t packet_key,
        int64_t now_ns,
    ) noexcept nogil:
        """It takes over `held`, which may be NULL."""
        if self.end - self.first == self.capacity and not self.grow():
            self.settle(self.at(self.first), False)
            self.tidy()
        if not self.capacity:
            return
        if self.flying == self.end:
            self.active_ns = now_ns
        self.at(self.end)[0] = Sent(
            now_ns, 0, held, packet_key, number, size, self.bytes, FLYING, is_bulk, 0
        )
        self.end += 1
        self.bytes += size
        self.small_bytes += 0 if is_bulk else size
        note_sending(&self.congestion, size, self.bytes, seconds(now_ns))

    cdef inline void note_mark(self, uint8_t dscp) noexcept nogil:
        """Of the datagram that has just been added."""
        if self.first != self.end:
            self.at(self.end - 1).dscp = dscp

    cdef bint grow(self) noexcept nogil:
        cdef uint32_t index, capacity = max(2 * self.capacity, <uint32_t>FIRST_ENTRIES)
        cdef Sent* entries = NULL
        if capacity <= MAX_ENTRIES:
            entries = <Sent*>malloc(capacity * sizeof(Sent))
        if entries == NULL:
            return False
        for index in range(self.capacity):
            entries[(self.first + index) & (capacity - 1)] = self.at(self.first + index)[0]
        free(self.entries)
        self.entries, self.capacity = entries, capacity
        return True

    cdef void confirm(self, const Feedback* feedback, int64_t now_ns) noexcept nogil:
        cdef uint32_t place = self.first, back, size = 0
        cdef Sent* sent
        cdef Sent* newest = NULL
        cdef int64_t oldest_ns = NEVER
        cdef Sample sample
        if place == self.end or <int32_t>(feedback.newest - self.at(self.end - 1).number) > 0:
            return
        while place != self.end and <int32_t>(feedback.newest - self.at(place).number) >= 0:
            sent, place = self.at(place), place + 1
            back = feedback.newest - sent.number
            if sent.state == SETTLED:
                continue
            if lists_as_missing(feedback, back if sent.state != FLYING else nearest_listed(back)):
                self.miss(sent, now_ns)
            elif sent.state == FLYING:
                size, oldest_ns = size + sent.size, min(oldest_ns, sent.sent_ns)
                newest = sent if not back else newest
                self.settle(sent, True)
            elif back >= FEEDBACK_SPAN:
                self.settle(sent, False)
            else:
                self.reordering_ns = min(
                    max(self.reordering_ns, (now_ns - sent.missed_ns) * 5 // 4), MAX_REORDERING_NS
                )
                self.settle(sent, True)
        self.write_off(now_ns)
        if newest != NULL:
            self.active_ns, self.polls = now_ns, 0
            sample.one_way_us = feedback.arrived_us - <uint32_t>(newest.sent_ns // 1000)
            sample.round_trip, sample.load = seconds(now_ns - newest.sent_ns), newest.load
            sample.is_full = newest.size >= FULL_FROM_BYTES
            sample.size, sample.first_sent = size, seconds(oldest_ns)
            sample.in_flight, sample.small_load = self.bytes, self.small_bytes
            note_delivery(&self.congestion, &sample, seconds(now_ns))
        self.tidy()

    cdef inline void land(self, const Sent* sent) noexcept nogil:
        self.bytes -= sent.size
        self.small_bytes -= 0 if sent.is_bulk else sent.size

    cdef inline void miss(self, Sent* sent, int64_t now_ns) noexcept nogil:
        if sent.state == FLYING:
            sent.state, sent.missed_ns = MISSING, now_ns
            self.land(sent)
            self.missed_ns = self.missed_ns or now_ns

    cdef void write_off(self, int64_t now_ns) noexcept nogil:
        """Take those that have been missing for long enough as lost."""
        cdef uint32_t place = self.first
        cdef Sent* sent
        if not self.missed_ns or now_ns < self.missed_ns + self.reordering_ns:
            return
        self.missed_ns = 0
        while place != self.end and self.at(place).state != FLYING:
            sent, place = self.at(place), place + 1
            if sent.state == MISSING and now_ns < sent.missed_ns + self.reordering_ns:
                self.missed_ns = self.missed_ns or sent.missed_ns
            elif sent.state == MISSING:
                self.settle(sent, False)
                sent.state = WRITTEN_OFF
                note_loss(&self.congestion, sent.size, sent.load)

    cdef inline void settle(self, Sent* sent, bint arrived) noexcept nogil:
        if sent.state == FLYING:
            self.land(sent)
        if sent.state in (FLYING, MISSING):
            count_fate(&self.congestion.policer, seconds(sent.sent_ns), sent.size, not arrived)
            if judge_mark(&self.marks, sent.dscp, arrived, sent.sent_ns):
                forget_losses(&self.congestion.policer, seconds(sent.sent_ns))
        sent.state = SETTLED
        if sent.packet_key and arrived:
            self.arrived.add(sent.packet_key)
        if sent.held != NULL and arrived:
            let_go(sent.held)
            sent.held = NULL
        self.repair(sent, LOST)

    cdef inline void repair(self, Sent* sent, Fate fate) noexcept nogil:
        if sent.held != NULL:
            sent.held.fate = fate
            sent.packet_key = key_of(envelope_of(sent.held))  # it may yet arrive
            mark_as_repeat(envelope_of(sent.held), sent.sent_ns)
            append(&self.pacer.returned, &sent.held.ring)
            self.pacer.is_due = True
            sent.held = NULL

    cdef inline void tidy(self) noexcept nogil:
        while self.flying != self.end and self.at(self.flying).state != FLYING:
            self.flying += 1
        self.urgent = self.next_kept(self.urgent, True)
        self.patient = self.next_kept(self.patient, False)
        while self.first != self.flying and self.at(self.first).state == SETTLED:
            self.first += 1

    cdef inline uint32_t next_kept(self, uint32_t place, bint urgent) noexcept nogil:
        cdef Held* held
        if <int32_t>(self.flying - place) > 0:
            place = self.flying
        while place != self.end:
            held = self.at(place).held
            if held != NULL and is_urgent(envelope_of(held)) == urgent:
                if envelope_of(held).has_another_path:
                    break
            place += 1
        return place

    cdef void restart(self) noexcept nogil:
        """Nothing more will be heard of what is in flight."""
        cdef uint32_t index
        for index in range(self.end - self.first):
            self.repair(self.at(self.first + index), LOST)
        self.first = self.flying = self.urgent = self.patient = self.end
        self.bytes = self.small_bytes = self.missed_ns = self.polls = 0

    cdef int64_t tick(self, int64_t now_ns) noexcept nogil:
        """Give up waiting for what is overdue. Returns when to be called again."""
        cdef int64_t usual_ns = self.usual_ns() + nanoseconds(self.congestion.others.delay)
        cdef int64_t due_ns = min(
            self.give_back(&self.urgent, True, usual_ns + URGENT_OVERDUE_NS, now_ns),
            self.give_back(&self.patient, False, usual_ns + PATIENT_OVERDUE_NS, now_ns),
        )
        self.write_off(now_ns)
        if self.missed_ns:
            due_ns = min(due_ns, self.missed_ns + self.reordering_ns)
        return min(due_ns, self.poll_due_ns())

    cdef inline int64_t give_back(
        self, uint32_t* place, bint urgent, int64_t patience_ns, int64_t now_ns
    ) noexcept nogil:
        cdef int64_t due_ns
        cdef int64_t queued_ns = nanoseconds(self.congestion.delay.queued) + URGENT_OVERDUE_NS // 2
        while True:
            place[0] = self.next_kept(place[0], urgent)
            if place[0] == self.end:
                return NEVER
            due_ns = self.at(place[0]).sent_ns + patience_ns
            due_ns = max(
                due_ns,
                min(due_ns + queued_ns, envelope_of(self.at(place[0]).held).patient_until_ns),
            )
            if now_ns < due_ns:
                return due_ns
            self.repair(self.at(place[0]), OVERDUE)

    cdef inline int64_t poll_due_ns(self) noexcept nogil:
        """After the last poll, the link's own probes must show that it is back."""
        cdef int64_t wait_ns = nanoseconds(self.congestion.delay.round_trip) + 3 * LIGHT_WAIT_NS
        if self.flying == self.end or self.polls >= MAX_POLLS:
            return NEVER
        return self.active_ns + max(wait_ns, min(wait_ns << self.polls // 2, MAX_POLL_NS))

    cdef inline bint hurries_poll(self, uint32_t echoed) noexcept nogil:
        """Something later than our last poll has arrived, so the next need not wait."""
        if not self.polls or self.flying == self.end:
            return False
        if <int32_t>(echoed - self.at(self.end - 1).number) <= 0:
            return False
        self.polls = self.active_ns = 0
        return True

    cdef inline bint takes_poll(self, int64_t now_ns) noexcept nogil:
        if now_ns < self.poll_due_ns():
            return False
        self.active_ns, self.polls = now_ns, self.polls + 1
        return True


cdef inline bint is_urgent(const Envelope* envelope) noexcept nogil:
    return not envelope.traffic.is_bulk or envelope.is_bonded and envelope.traffic.expires_ns


cdef inline uint64_t key_of(const Envelope* envelope) noexcept nogil:
    """What a packet's copies share. 0 if its origin awaits an answer to each."""
    cdef uint64_t ends = <uint64_t>envelope.origin << 32 | envelope.destination
    if envelope.confirms or envelope.wants_confirmation:
        return 0
    return mix(mix(ends) + (envelope.stream << 1 | envelope.is_ordered)) + envelope.number
