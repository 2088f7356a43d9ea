# The timer for whatever waits beyond its cycle, and the lists of those that wait.
#
# Several queues may want one link. In each round they first claim the links that they want, and
# then take turns, a packet at a time. A link serves only the best claim.

cdef enum Turn:
    BLOCKED
    WENT_ON
    CHANGED  # what it claims is another now


@cython.final
cdef class Pacer:
    """A timerfd, because the event loop's own timers are no finer than a millisecond."""

    cdef readonly int fd
    cdef int64_t set_for_ns, wanted_ns
    cdef bint is_due  # those that wait are to be served in this cycle
    cdef Ring waiters  # for a time
    cdef Ring senders  # those of them that have packets
    cdef uint64_t round  # a claim holds for one
    cdef Ring returned  # packets that a waiter has given back, to be dealt with in this cycle

    def __cinit__(self):
        start_ring(&self.waiters, NULL)
        start_ring(&self.senders, NULL)
        self.round = 1
        start_ring(&self.returned, NULL)
        self.set_for_ns = self.wanted_ns = NEVER
        self.fd = kernel.timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC)
        if self.fd < 0:
            raise OSError(errno, "cannot make a timerfd")

    def __dealloc__(self):
        leave(&self.waiters)
        leave(&self.senders)
        leave(&self.returned)
        close(self.fd)

    cdef inline void wake_by(self, int64_t time_ns) noexcept nogil:
        self.wanted_ns = min(self.wanted_ns, time_ns)

    cdef inline void woken(self) noexcept nogil:
        """Whoever still waits must ask again."""
        self.wanted_ns, self.set_for_ns = NEVER, -1  # setting the timer anew also makes it unready
        self.is_due = True

    cdef inline bint takes_turn(self, int64_t now_ns) noexcept nogil:
        if self.wanted_ns <= now_ns:
            self.woken()
        if not self.is_due:
            return False
        self.is_due = False
        return True

    cdef void send(self, int64_t now_ns) noexcept nogil:
        cdef Ring blocked
        cdef Ring* place
        cdef Ring* served
        cdef Turn turn = CHANGED
        start_ring(&blocked, NULL)
        while turn == CHANGED:
            self.round += 1
            place, turn = self.senders.after, BLOCKED
            while place != &self.senders:
                served, place = place, place.after
                if not (<Waiter>served.owner).claim(now_ns):
                    leave(served)
            while turn != CHANGED and not is_alone(&self.senders):
                served = self.senders.after
                turn = (<Waiter>served.owner).take_turn(now_ns)
                leave(served)
                append(&blocked if turn == BLOCKED else &self.senders, served)
            while not is_alone(&blocked):  # they have waited longest
                served = blocked.before
                leave(served)
                append(self.senders.after, served)

    cdef void serve(self, int64_t now_ns) noexcept nogil:
        cdef Ring* head = &self.waiters
        cdef Ring* place = head.after
        cdef Ring* served
        cdef int64_t due_ns
        while place != head:
            due_ns = (<Waiter>place.owner).serve(now_ns)
            served, place = place, place.after
            self.wake_by(due_ns)
            if due_ns == NEVER:
                leave(served)

    cdef inline void settle(self) noexcept nogil:
        cdef itimerspec setting
        if self.wanted_ns != self.set_for_ns:
            memset(&setting, 0, sizeof(setting))
            if self.wanted_ns != NEVER:
                setting.it_value.tv_sec = self.wanted_ns // NS_PER_S
                setting.it_value.tv_nsec = self.wanted_ns % NS_PER_S
            kernel.timerfd_settime(self.fd, TFD_TIMER_ABSTIME, &setting, NULL)
            self.set_for_ns = self.wanted_ns


cdef class Waiter:
    cdef Pacer pacer
    cdef Ring waiting, sending

    def __cinit__(self):
        start_ring(&self.waiting, <void*>self)
        start_ring(&self.sending, <void*>self)

    def __dealloc__(self):
        leave(&self.waiting)
        leave(&self.sending)

    cdef inline void wait_until(self, int64_t time_ns) noexcept nogil:
        """It is served then, or sooner if feedback comes."""
        if is_alone(&self.waiting):
            append(&self.pacer.waiters, &self.waiting)
        self.pacer.wake_by(time_ns)

    cdef inline void ask_for_turns(self) noexcept nogil:
        if is_alone(&self.sending):
            append(&self.pacer.senders, &self.sending)
        self.pacer.is_due = True

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        """Returns when it is next to be served. NEVER takes it off the list."""
        return NEVER

    cdef bint claim(self, int64_t now_ns) noexcept nogil:
        """False if it has nothing to send."""
        return False

    cdef Turn take_turn(self, int64_t now_ns) noexcept nogil:
        """If it is BLOCKED, it has told the pacer when to wake."""
        return BLOCKED


cdef class Claimed(Waiter):
    """What queues compete for. The least precedence is the best."""

    cdef uint32_t claimed
    cdef uint64_t claim_round

    @cython.final
    cdef inline bint is_claimed(self, uint32_t precedence) noexcept nogil:
        """By what goes before that."""
        return self.claim_round == self.pacer.round and self.claimed < precedence

    @cython.final
    cdef inline void take_claim(self, uint32_t precedence) noexcept nogil:
        if not self.is_claimed(precedence):
            self.claimed, self.claim_round = precedence, self.pacer.round
