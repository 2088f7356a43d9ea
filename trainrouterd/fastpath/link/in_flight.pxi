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
    SMALL_OVERDUE_NS = 20000000
    BULK_OVERDUE_NS = 250000000
    MAX_POLL_NS = 500000000
    MAX_POLLS = 20
    BUSY_BYTES = 4000
    FULL_FROM_BYTES = 700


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


@cython.final
cdef class InFlight:
    cdef Congestion congestion
    cdef Pacer pacer
    cdef Recent arrived
    cdef Sent* entries
    cdef uint32_t capacity
    # Places in `entries`, which wrap. Nothing before `small` or `bulk` keeps such a packet.
    cdef uint32_t first, flying, small, bulk, end
    cdef uint32_t bytes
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
        if not congestion.delay.known:
            congestion.delay.round_trip = round_trip_s
            congestion.window = max(FIRST_WINDOW, min(rate_bps / 8 * round_trip_s / 2, 1 << 18))
        elif seconds(monotonic_ns()) > congestion.delay.sampled_at + 1:
            congestion.delay.round_trip = round_trip_s

    def offer(self, uint32_t number, uint32_t size, int64_t now_ns):
        """Send a datagram of a bulk flow, if it may go now."""
        if self.sending_time_ns(True, now_ns) > now_ns:
            return False
        self.add(number, size, NULL, 0, now_ns)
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
        cdef double time = sending_time(&self.congestion, self.bytes, is_bulk, now)
        if time == INFINITY or self.end - self.first > MAX_ENTRIES - MAX_POLLS:
            return NEVER
        return now_ns if time <= now else nanoseconds(time + PACING_AHEAD / 2)

    cdef inline double queueing(self, int64_t now_ns) noexcept nogil:
        """How long a datagram would wait on its way. Silence is evidence too."""
        cdef Delay* delay = &self.congestion.delay
        cdef double unheard
        if self.flying == self.end:
            return delay.queued if seconds(now_ns) < delay.sampled_at + 2 * MAX_TARGET else 0
        unheard = seconds(now_ns - self.at(self.flying).sent_ns - self.feedback_wait_ns())
        return max(delay.queued, unheard - delay.round_trip)

    cdef inline double expected_delay(self, int64_t now_ns) noexcept nogil:
        """It includes the way back, so it serves only to compare."""
        return self.congestion.delay.round_trip + self.queueing(now_ns)

    cdef inline int64_t feedback_wait_ns(self) noexcept nogil:
        return BULK_WAIT_NS if self.bytes > BUSY_BYTES else LIGHT_WAIT_NS

    cdef inline void add(
        self, uint32_t number, uint32_t size, Held* held, uint64_t packet_key, int64_t now_ns
    ) noexcept nogil:
        """It takes over `held`, which may be NULL."""
        if self.end - self.first == self.capacity and not self.grow():
            self.settle(self.at(self.first), False)
            self.tidy()
        if not self.capacity:
            return
        if self.flying == self.end:
            self.active_ns = now_ns
        self.at(self.end)[0] = Sent(now_ns, 0, held, packet_key, number, size, self.bytes, FLYING)
        self.end += 1
        self.bytes += size
        note_sending(&self.congestion, size, self.bytes, seconds(now_ns))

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
                size += sent.size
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
            note_delivery(&self.congestion, size, &sample, seconds(now_ns))
        self.tidy()

    cdef inline void miss(self, Sent* sent, int64_t now_ns) noexcept nogil:
        if sent.state == FLYING:
            sent.state, sent.missed_ns = MISSING, now_ns
            self.bytes -= sent.size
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
                note_loss(&self.congestion, sent.size)

    cdef inline void settle(self, Sent* sent, bint arrived) noexcept nogil:
        if sent.state == FLYING:
            self.bytes -= sent.size
        if sent.state in (FLYING, MISSING):
            count_fate(&self.congestion.policer, seconds(sent.sent_ns), sent.size, not arrived)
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
            mark_as_repeat(envelope_of(sent.held), sent.sent_ns)
            append(&self.pacer.returned, &sent.held.ring)
            sent.held = NULL

    cdef inline void tidy(self) noexcept nogil:
        while self.flying != self.end and self.at(self.flying).state != FLYING:
            self.flying += 1
        self.small = self.next_kept(self.small, False)
        self.bulk = self.next_kept(self.bulk, True)
        while self.first != self.flying and self.at(self.first).state == SETTLED:
            self.first += 1

    cdef inline uint32_t next_kept(self, uint32_t place, bint is_bulk) noexcept nogil:
        cdef Held* held
        if <int32_t>(self.flying - place) > 0:
            place = self.flying
        while place != self.end:
            held = self.at(place).held
            if held != NULL and traffic_of(held).is_bulk == is_bulk:
                if envelope_of(held).has_another_way:
                    break
            place += 1
        return place

    cdef void restart(self) noexcept nogil:
        """Nothing more will be heard of what is in flight."""
        cdef uint32_t index
        for index in range(self.end - self.first):
            self.repair(self.at(self.first + index), LOST)
        self.first = self.flying = self.small = self.bulk = self.end
        self.bytes = self.missed_ns = self.polls = 0

    cdef int64_t tick(self, int64_t now_ns) noexcept nogil:
        """Give up waiting for what is overdue. Returns when to be called again."""
        cdef int64_t usual_ns = (
            nanoseconds(self.congestion.delay.round_trip) + self.feedback_wait_ns()
        )
        cdef int64_t due_ns = min(
            self.rescue(&self.small, False, usual_ns + SMALL_OVERDUE_NS, now_ns),
            self.rescue(&self.bulk, True, usual_ns + BULK_OVERDUE_NS, now_ns),
        )
        self.write_off(now_ns)
        if self.missed_ns:
            due_ns = min(due_ns, self.missed_ns + self.reordering_ns)
        return min(due_ns, self.poll_due_ns())

    cdef inline int64_t rescue(
        self, uint32_t* place, bint is_bulk, int64_t patience_ns, int64_t now_ns
    ) noexcept nogil:
        while True:
            place[0] = self.next_kept(place[0], is_bulk)
            if place[0] == self.end:
                return NEVER
            if now_ns < self.at(place[0]).sent_ns + patience_ns:
                return self.at(place[0]).sent_ns + patience_ns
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
