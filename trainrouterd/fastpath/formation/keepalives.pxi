# Tells the neighbours that this router runs, from threads that need neither Python nor the GIL.
#
# - There is a thread on each of two cores, since one core may stall. Whichever is due first sends.
# - They speak for an event loop that is busy, but not for one that has hung.
# - How late they wake is how late this machine can be.
#
# They read a cable's neighbour while it may be changing. At worst, one keepalive goes astray.

cdef extern from "<sys/epoll.h>" nogil:
    enum:
        EPOLL_CLOEXEC

    struct epoll_event:
        pass

    int epoll_create1(int flags)
    int epoll_wait(int fd, epoll_event* events, int count, int timeout_ms)

cdef enum:
    KEEPALIVE_THREADS = 2
    KEEPALIVE_MS = 40
    KEEPALIVE_SLACK_MS = 5
    HUNG_AFTER_MS = 1200

KEEPALIVE_S = KEEPALIVE_MS / 1000.0


@cython.final
cdef class Keepalives:
    cdef list owned
    cdef PyObject* cables[2 * MAX_CABLES]
    cdef public bint is_stopped
    cdef int64_t cycle_ns  # the event loop's last
    cdef int64_t sent_ns
    cdef int64_t due_ns[KEEPALIVE_THREADS]  # 0 for a thread that does not run
    cdef Peak lateness[KEEPALIVE_THREADS]

    def __cinit__(self, list cables not None):
        cdef int index
        self.owned = cables
        for index in range(2 * MAX_CABLES):
            self.cables[index] = <PyObject*><CablePort?>cables[index]

    def run(self, uint32_t thread):
        """Be thread 0 or 1, until `is_stopped`."""
        if thread >= KEEPALIVE_THREADS:
            raise ValueError("there are two threads")
        cdef int empty_set = epoll_create1(EPOLL_CLOEXEC)
        if empty_set < 0:
            raise OSError(errno, "cannot make an epoll descriptor")
        with nogil:
            while not self.is_stopped:
                self.send_if_due(self.sleep(thread, empty_set))
            self.due_ns[thread] = 0
            close(empty_set)

    def send(self):
        """Where there are no threads, call this every KEEPALIVE_S."""
        self.send_if_due(monotonic_ns())

    cdef int64_t sleep(self, uint32_t thread, int empty_set) noexcept nogil:
        """Unlike other sleeps, this one fails after SIGSTOP, which says nothing of the machine."""
        cdef epoll_event event
        cdef int64_t now_ns = monotonic_ns()
        cdef bint slept
        if self.due_ns[thread]:  # it may have been held up while it sent
            note_peak(&self.lateness[thread], now_ns - self.due_ns[thread], now_ns)
        self.due_ns[thread] = now_ns + KEEPALIVE_MS * NS_PER_MS
        slept = epoll_wait(empty_set, &event, 1, KEEPALIVE_MS) == 0
        now_ns = monotonic_ns()
        if not slept:
            self.due_ns[thread] = now_ns
        return now_ns

    cdef void send_if_due(self, int64_t now_ns) noexcept nogil:
        cdef int index
        if now_ns < self.sent_ns + (KEEPALIVE_MS - KEEPALIVE_SLACK_MS) * NS_PER_MS:
            return
        if now_ns > self.cycle_ns + HUNG_AFTER_MS * NS_PER_MS:
            return
        pthread_rwlock_rdlock(&cable_sockets)
        for index in range(2 * MAX_CABLES):
            (<CablePort>self.cables[index]).send_keepalive(0)
        pthread_rwlock_unlock(&cable_sockets)
        self.sent_ns = now_ns

    cdef int64_t lateness_ns(self, int64_t now_ns) noexcept nogil:
        """The worst of late, with that of a thread which has yet to wake."""
        cdef int64_t worst_ns = 0, due_ns
        cdef int thread
        for thread in range(KEEPALIVE_THREADS):
            due_ns = self.due_ns[thread] or now_ns
            worst_ns = max(worst_ns, now_ns - due_ns, recent_peak(&self.lateness[thread], now_ns))
        return worst_ns
