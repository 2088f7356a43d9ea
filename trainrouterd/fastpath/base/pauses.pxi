# Notices that the event loop has not run for a while, as when the box was frozen or swapped out.
#
# What is read afterwards is older than it looks, and what we knew of our links may no longer hold.
# An idle loop also runs no cycles, so Python calls `Pipeline.beat` to show that it is awake.

cdef enum:
    BEAT_NS = 100000000
    PAUSE_NS = 250000000  # no car can take the lead from us in less
    BACKLOG_NS = 2000000000  # after a pause, by when all that waited in a socket has been read

BEAT_S = BEAT_NS / <double>NS_PER_S


@cython.final
cdef class Pauses:
    cdef readonly Notes news
    cdef int64_t ran_ns  # 0 until the first beat
    cdef int64_t length_ns, ended_ns  # of the last pause
    cdef int64_t began_ns  # of the first whose backlog may be left

    def __cinit__(self):
        self.news = Notes()

    cdef inline bint has_just_ended(self, Events events, int64_t now_ns) noexcept nogil:
        cdef int64_t last_ns = self.ran_ns
        if not last_ns:
            return False
        self.ran_ns = now_ns
        if now_ns < last_ns + PAUSE_NS:
            return False
        if last_ns > self.ended_ns + BACKLOG_NS:
            self.began_ns = last_ns
        self.length_ns, self.ended_ns = now_ns - last_ns, now_ns
        self.news.add(events, 0, <uint8_t*>&last_ns, 0)
        return True

    cdef inline int64_t wait_of(self, int64_t stamp_ns, int64_t now_ns) noexcept nogil:
        """How long a pause has kept a datagram. The wall clock may step, so the pause bounds it."""
        if now_ns > self.ended_ns + BACKLOG_NS or not (stamp_ns and self.ended_ns):
            return 0
        return max(0, min(wall_clock_ns() - stamp_ns, now_ns - self.began_ns))
