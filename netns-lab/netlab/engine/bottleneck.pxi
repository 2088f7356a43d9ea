# A tail-drop queue that a trace empties. The links of one cell share one.

cdef enum:
    MAX_HELD = 20000


@cython.final
@cython.freelist(1024)
@cython.no_gc
cdef class Parcel:
    cdef bytes packet
    cdef PyObject* channel  # which `Bottleneck.channels` keeps alive
    cdef double size, came, due


cdef class Exit:
    cdef leave(self, Parcel parcel, double left):
        """The parcel is out of the queue."""


@cython.final
cdef class Bottleneck:
    cdef Trace trace
    cdef double zero  # when the trace was at its second 0
    cdef double spent  # the trace's bytes that are used or gone
    cdef double burst  # the bytes that it saves up while it is idle, as tbf does
    cdef double head_leaves
    cdef double queued_bytes, most_bytes
    cdef Py_ssize_t queued, most_packets
    cdef object parcels
    cdef list channels

    def __init__(self):
        self.parcels, self.channels = deque(), []
        self.head_leaves, self.most_packets, self.most_bytes = INFINITY, MAX_HELD, INFINITY

    cdef play(self, Trace trace, double zero, double now):
        self.advance(now)
        if zero != self.zero or not (trace is self.trace or trace == self.trace):
            self.trace, self.zero, self.spent = trace, zero, 0
            self.time_head(now)

    cdef inline bint add(self, Parcel parcel, double not_before) except -1:
        self.advance(parcel.came)
        if self.queued >= self.most_packets or self.queued_bytes + parcel.size > self.most_bytes:
            return False
        self.parcels.append(parcel)
        self.queued += 1
        self.queued_bytes += parcel.size
        if self.queued == 1:
            self.time_head(not_before)
        return True

    cdef time_head(self, double not_before):
        cdef double gone
        if not self.queued:
            self.head_leaves = INFINITY
        elif self.trace is None:
            self.head_leaves = not_before
        else:
            gone = self.trace.bytes_before(not_before - self.zero) - self.burst
            self.spent = max(self.spent, gone)
            self.spend(not_before)

    cdef inline spend(self, double not_before):
        self.spent += (<Parcel>self.parcels[0]).size
        self.head_leaves = max(not_before, self.zero + self.trace.time_of(self.spent))

    cdef inline advance(self, double now):
        cdef Parcel parcel
        while self.head_leaves <= now:
            parcel = <Parcel>self.parcels.popleft()
            self.queued -= 1
            self.queued_bytes -= parcel.size
            (<Exit>parcel.channel).leave(parcel, self.head_leaves)
            if self.queued and self.trace is not None:  # the next waited, so no capacity is unused
                self.spend(self.head_leaves)
            else:
                self.time_head(self.head_leaves)
