# The numbered packets that have gone to the next car, until feedback says what became of them.
#
# - We ask for feedback often under load and seldom otherwise, since each answer wakes two routers.
# - A packet is lost once a later one of its DSCP class has arrived. A switch may let others by.
# - With two cables, it has a moment more in which to come by the other.
# - An urgent packet is kept, and sent again under its own number, so it never arrives twice.
# - When feedback stops, we poll.

cdef enum:
    MAX_UNCONFIRMED = 4096
    MAX_UNCONFIRMED_BULK = 2048
    ROOM_FOR_POLLS = 64
    WIRE_OVERHEAD = 14 + OUTER_HEADERS + NUMBERED_HEADER
    BUSY_ASK_NS = 1000000
    BUSY_ASK_BYTES = 3000
    LIGHT_ASK_NS = 25000000
    URGENT_POLL_NS = 5000000
    LIGHT_POLL_NS = 40000000
    MAX_CAR_POLL_NS = 100000000
    OTHER_CABLE_NS = 3000000
    OVERTAKEN_NS = 100000000
    MAX_CAR_RESENDS = 8


cdef struct Numbered:
    int64_t sent_ns, missed_ns
    Held* held
    uint32_t size  # 0 once it is no longer in flight
    uint32_t load  # the bytes in flight, with it
    uint32_t resent_before  # the number that followed its last sending
    uint8_t dscp
    uint8_t is_full, has_arrived


@cython.final
cdef class Unconfirmed:
    cdef CableWindow window
    cdef Numbered* entries
    cdef uint32_t oldest, stamped, next  # numbers, which wrap
    cdef uint32_t reported  # the newest that feedback has named
    cdef uint32_t bytes, unasked_bytes
    cdef int64_t asked_ns
    cdef int64_t active_ns  # the last feedback that brought news, the first sending, or a poll
    cdef uint32_t polls
    cdef bint has_missing
    cdef Ring to_resend  # each `Held` has its number. One whose fate is LOST is no longer ours.
    cdef Meter delivered
    cdef uint64_t lost

    def __cinit__(self):
        start_ring(&self.to_resend, NULL)
        start_window(&self.window)
        self.entries = <Numbered*>allocate(MAX_UNCONFIRMED, sizeof(Numbered))
        self.oldest = self.stamped = self.next = <uint32_t>random_bits()
        self.reported = self.next - 1

    def __dealloc__(self):
        self.restart()
        free(self.entries)

    cdef inline Numbered* at(self, uint32_t number) noexcept nogil:
        return &self.entries[number % MAX_UNCONFIRMED]

    cdef void restart(self) noexcept nogil:
        """The numbers go on, since the neighbour may remember them."""
        while self.oldest != self.next:
            self.forget_oldest()
        self.stamped, self.reported = self.next, self.next - 1
        self.polls = self.has_missing = 0
        start_window(&self.window)

    # Sending

    cdef inline bint has_room(self, bint is_bulk, int64_t now_ns) noexcept nogil:
        cdef double size = open_size(&self.window)
        cdef uint32_t count = self.next - self.oldest
        if is_bulk and self.bytes < size and count < MAX_UNCONFIRMED_BULK:
            return True
        if not is_bulk and count < MAX_UNCONFIRMED - ROOM_FOR_POLLS:
            if self.bytes < size + CABLE_OVERDRAFT:
                return True
        self.window.blocked_at = seconds(now_ns)
        return False

    cdef inline bint asks(self, uint32_t length, int64_t now_ns) noexcept nogil:
        """Whether the next packet is to ask for feedback."""
        cdef double size = open_size(&self.window)
        cdef uint32_t unasked = self.unasked_bytes + length + WIRE_OVERHEAD
        cdef int64_t wait_ns = BUSY_ASK_NS if unasked >= BUSY_ASK_BYTES else LIGHT_ASK_NS
        cdef bint asks = (
            unasked >= size * (0.5 if is_calm(&self.window, seconds(now_ns)) else 0.25)
            or now_ns >= self.asked_ns + wait_ns
            or self.bytes + length + WIRE_OVERHEAD >= size
            or self.next % (MAX_UNCONFIRMED_BULK // 4) == 0
        )
        self.unasked_bytes = 0 if asks else unasked
        if asks:
            self.asked_ns = now_ns
        return asks

    cdef inline void add(
        self, uint32_t length, uint8_t dscp, Held* held, int64_t now_ns
    ) noexcept nogil:
        """Give out the next number. It takes over `held`, which may be NULL."""
        cdef Numbered* entry = self.at(self.next)
        if self.next - self.oldest == MAX_UNCONFIRMED:
            self.forget_oldest()
        if self.oldest == self.next:
            self.active_ns = now_ns
        self.bytes += length + WIRE_OVERHEAD
        shrink_if_unused(&self.window, self.bytes, seconds(now_ns))
        entry.sent_ns, entry.missed_ns, entry.held = now_ns, 0, held
        entry.size, entry.load, entry.resent_before = length + WIRE_OVERHEAD, self.bytes, self.next
        entry.dscp, entry.is_full, entry.has_arrived = dscp, length >= FULL_FROM_BYTES, False
        if held != NULL:
            record_of(held).number = self.next
        self.next += 1

    cdef inline void stamp(self) noexcept nogil:
        """They leave now, which may be long after their cycle began."""
        cdef int64_t now_ns = monotonic_ns() if self.stamped != self.next else 0
        while self.stamped != self.next:
            self.at(self.stamped).sent_ns = now_ns
            self.stamped += 1

    cdef inline int64_t poll_due_ns(self, bint is_waited_for) noexcept nogil:
        cdef Delay* delay = &self.window.delay
        cdef int64_t wait_ns = LIGHT_POLL_NS
        if self.oldest == self.next:
            return NEVER
        if is_waited_for or self.has_missing:
            wait_ns = URGENT_POLL_NS
        wait_ns = (wait_ns + nanoseconds(delay.round_trip + delay.queued)) << min(self.polls, 8U)
        return self.active_ns + min(wait_ns, MAX_CAR_POLL_NS)

    cdef inline void add_poll(self, uint8_t dscp, int64_t now_ns) noexcept nogil:
        self.add(0, dscp, NULL, now_ns)
        self.active_ns, self.polls = now_ns, self.polls + 1

    # Feedback

    cdef void confirm(self, const Feedback* feedback, bint has_twin, int64_t now_ns) noexcept nogil:
        cdef uint32_t newest = feedback.newest, back, confirmed = 0, lost = 0
        cdef uint32_t arrived_classes = 0, class_bit
        cdef bint is_news = self.at(newest).size != 0, was_overtaken = False
        cdef Numbered* entry
        if newest - self.oldest >= self.next - self.oldest or <int32_t>(newest - self.reported) < 0:
            return
        self.reported, self.has_missing = newest, False
        for back in range(newest - self.oldest + 1):
            entry = self.at(newest - back)
            class_bit = 1 << (entry.dscp >> 3)
            if back >= FEEDBACK_SPAN and entry.missed_ns:  # we shall never know
                self.resend(entry, True)
                self.land(entry)
            elif not lists_as_missing(feedback, nearest_listed(back)):
                entry.has_arrived = True
                confirmed += self.land(entry)
                self.release(entry)
            elif entry.size or entry.held != NULL:
                entry.missed_ns = entry.missed_ns or now_ns
                if <int32_t>(newest - entry.resent_before) >= 0:
                    self.resend(entry, back >= FEEDBACK_SPAN)
                if not arrived_classes & class_bit and now_ns < entry.missed_ns + OVERTAKEN_NS:
                    was_overtaken = True
                elif not has_twin or now_ns >= entry.missed_ns + OTHER_CABLE_NS:
                    self.lost += entry.size > WIRE_OVERHEAD
                    lost += self.land(entry)
                self.has_missing = self.has_missing or entry.size != 0 or entry.held != NULL
            if entry.has_arrived:
                arrived_classes |= class_bit

        count_on(&self.delivered, confirmed, now_ns)
        if is_news:
            self.active_ns, self.polls = now_ns, 0
        if is_news and not was_overtaken:  # or else it has not seen the queue
            self.sample(self.at(newest), feedback.arrived_us, confirmed, now_ns)
        if lost:
            steer_by_loss(&self.window, lost, seconds(now_ns))
        while self.oldest != self.next:
            if self.at(self.oldest).size or self.at(self.oldest).held != NULL:
                break
            self.oldest += 1

    cdef inline void sample(
        self, const Numbered* entry, uint32_t arrived_us, uint32_t confirmed, int64_t now_ns
    ) noexcept nogil:
        cdef Sample sample
        sample.one_way_us = arrived_us - <uint32_t>(entry.sent_ns // 1000)
        sample.round_trip, sample.load = seconds(max(0, now_ns - entry.sent_ns)), entry.load
        sample.is_full, sample.full_lag = entry.is_full, 0
        steer_by_delay(&self.window, confirmed, &sample, seconds(now_ns))

    cdef inline uint32_t land(self, Numbered* entry) noexcept nogil:
        """Take it out of flight, and return the bytes that this frees."""
        cdef uint32_t size = entry.size
        self.bytes -= size
        entry.size = 0
        return size

    cdef inline void resend(self, Numbered* entry, bint is_last) noexcept nogil:
        cdef Held* held = entry.held
        if held == NULL:
            return
        held.resends += 1
        entry.resent_before = self.next
        append(&self.to_resend, &held.ring)
        if is_last or held.resends == MAX_CAR_RESENDS:
            held.fate, entry.held = LOST, NULL

    cdef inline void release(self, Numbered* entry) noexcept nogil:
        if entry.held != NULL:
            let_go(entry.held)
            entry.held = NULL

    cdef inline void forget_oldest(self) noexcept nogil:
        self.land(self.at(self.oldest))
        self.release(self.at(self.oldest))
        self.oldest += 1
