# What a TCP sender knows of the segments that it has sent, and which it takes for lost (RFC 8985).
#
# Segments are known by their index. Those from `oldest` to `next` are in a ring.

cdef enum:
    FIRST_ROOM = 16
    DUPLICATES = 3


cdef struct Segment:
    double sent_at
    int64_t sending  # which of all the sendings was its last
    int64_t skip_to  # if it is sacked, so are all before this
    int64_t delivered  # by the time that it was sent
    double delivered_at, flight_began
    bint is_sacked, is_lost, was_resent


cdef struct News:  # in one acknowledgement
    int64_t delivered
    double round_trip
    Segment newest


@cython.final
cdef class Scoreboard:
    cdef Segment* ring
    cdef int64_t room, oldest, next
    cdef int64_t sacked, lost, first_lost, highest_delivered
    cdef object sendings  # the index of each, from number `first_sending` on
    cdef int64_t first_sending, newest_delivered  # the second is a sending too
    cdef int64_t delivered
    cdef double delivered_at, flight_began
    cdef double newest_trip, least_trip
    cdef bint sees_reordering

    def __cinit__(self):
        self.room, self.sendings, self.least_trip = FIRST_ROOM, deque(), INFINITY
        self.ring = <Segment*>resized(NULL, self.room * sizeof(Segment))
        self.newest_delivered = -1

    def __dealloc__(self):
        PyMem_Free(self.ring)

    cdef inline Segment* at(self, int64_t index) noexcept:
        return &self.ring[index & (self.room - 1)]

    cdef inline int64_t in_flight(self) noexcept:
        return self.next - self.oldest - self.sacked - self.lost

    cdef note_sending(self, int64_t index, double now):
        cdef Segment* segment
        if index == self.next and self.next - self.oldest == self.room:
            self.ring = <Segment*>resized(self.ring, 2 * self.room * sizeof(Segment))
            memcpy(self.ring + self.room, self.ring, self.room * sizeof(Segment))
            self.room *= 2
        if not self.in_flight():
            self.delivered_at = self.flight_began = now
        segment = self.at(index)
        self.lost -= index < self.next and segment.is_lost
        segment[0] = Segment(
            now, self.first_sending + len(self.sendings), 0, self.delivered, self.delivered_at,
            self.flight_began, False, False, index < self.next,
        )
        self.next = max(self.next, index + 1)
        self.sendings.append(index)

    cdef int64_t next_lost(self) noexcept:
        """There must be one."""
        self.first_lost = max(self.first_lost, self.oldest)
        while not self.at(self.first_lost).is_lost:
            self.first_lost += 1
        return self.first_lost

    cdef void acknowledge(self, int64_t end, News* news, double now) noexcept:
        while self.oldest < min(end, self.next):
            if self.at(self.oldest).is_sacked:
                self.sacked -= 1
            else:
                self.deliver(self.oldest, news, now)
            self.oldest += 1

    cdef void sack(self, int64_t start, int64_t end, News* news, double now) noexcept:
        cdef int64_t index = max(start, self.oldest), first = index
        end = min(end, self.next)
        while index < end:
            if not self.at(index).is_sacked:
                self.deliver(index, news, now)
                self.at(index).is_sacked = True
                self.sacked += 1
            index = max(index + 1, self.at(index).skip_to)
        if first < end:
            self.at(first).skip_to = index

    cdef inline void deliver(self, int64_t index, News* news, double now) noexcept:
        cdef Segment* segment = self.at(index)
        cdef double trip = now - segment.sent_at
        self.lost -= segment.is_lost
        self.sees_reordering |= index < self.highest_delivered and not segment.was_resent
        self.highest_delivered = max(self.highest_delivered, index)
        self.delivered, self.delivered_at = self.delivered + 1, now
        segment.is_lost = False
        news.delivered += 1
        if segment.was_resent and trip < self.least_trip:  # it was the earlier copy that came
            return
        if not segment.was_resent:
            news.round_trip, self.least_trip = trip, min(self.least_trip, trip)
        if segment.sending > self.newest_delivered:
            self.newest_delivered, self.newest_trip = segment.sending, trip
            self.flight_began, news.newest = segment.sent_at, segment[0]

    cdef double find_losses(self, double patience, double now) except -1:
        """Those that were sent before one that has come. Returns when to look again."""
        cdef int64_t index
        cdef Segment* segment
        while self.first_sending < self.newest_delivered:
            index = self.sendings[0]
            segment = self.at(index)
            if index >= self.oldest and segment.sending == self.first_sending:
                if not segment.is_sacked and now < segment.sent_at + self.newest_trip + patience:
                    return segment.sent_at + self.newest_trip + patience
                self.mark_lost(index)
            self.sendings.popleft()
            self.first_sending += 1
        return INFINITY

    cdef inline void mark_lost(self, int64_t index) noexcept:
        cdef Segment* segment = self.at(index)
        if not (segment.is_lost or segment.is_sacked):
            segment.is_lost = True
            self.lost, self.first_lost = self.lost + 1, min(self.first_lost, index)

    cdef forgive(self):
        """Those that were taken for lost are only late."""
        cdef int64_t index
        for index in range(self.oldest, self.next if self.lost else 0):
            if self.at(index).is_lost:
                self.at(index).is_lost = False
                self.at(index).sending = self.first_sending + len(self.sendings)
                self.sendings.append(index)
        self.lost = 0
