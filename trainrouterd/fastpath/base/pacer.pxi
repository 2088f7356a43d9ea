# The timer for whatever waits beyond its cycle, and the lists of those that wait.

cdef enum Round:  # in the order that they are served
    BONDS
    LINKS
    ROUNDS


@cython.final
cdef class Pacer:
    """A timerfd, because the event loop's own timers are no finer than a millisecond."""

    cdef readonly int fd
    cdef int64_t set_for_ns, wanted_ns
    cdef bint is_due  # those that wait are to be served in this cycle
    cdef Ring waiters[<int>ROUNDS]
    cdef Ring returned  # packets that a waiter has given back, to be dealt with in this cycle

    def __cinit__(self):
        cdef int index
        for index in range(<int>ROUNDS):
            start_ring(&self.waiters[index], NULL)
        start_ring(&self.returned, NULL)
        self.set_for_ns = self.wanted_ns = NEVER
        self.fd = kernel.timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC)
        if self.fd < 0:
            raise OSError(errno, "cannot make a timerfd")

    def __dealloc__(self):
        cdef int index
        for index in range(<int>ROUNDS):
            leave(&self.waiters[index])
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

    cdef void serve(self, Round which, int64_t now_ns) noexcept nogil:
        cdef Ring* head = &self.waiters[<int>which]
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
    cdef Ring waiting

    def __cinit__(self):
        start_ring(&self.waiting, <void*>self)

    def __dealloc__(self):
        leave(&self.waiting)

    cdef inline void wait_until(self, Round which, int64_t time_ns) noexcept nogil:
        """It is served then, or sooner if feedback comes."""
        if is_alone(&self.waiting):
            append(&self.pacer.waiters[<int>which], &self.waiting)
        self.pacer.wake_by(time_ns)

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        """Returns when it is next to be served. NEVER takes it off the list."""
        return NEVER
