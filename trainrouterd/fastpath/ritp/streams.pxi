# Numbers a bond's bulk, so that the far end can put each flow in order by itself.
#
# The far end orders each of MAX_CLASSES streams apart. A flow has one to itself while there are
# enough, and keeps it while it sends. Further flows share one with a flow of their priority.
#
# If a packet has been given up, the stream's next user must not wait for it. So its numbers then
# skip to the start of a new run.

cdef enum:
    REORDER_NS = 1000000000  # for how long the far end waits for a packet
    RUN_NUMBERS = 1 << 15
    HINT_BITS = 8


cdef struct FlowStream:
    uint64_t number
    int64_t used_ns
    uint32_t flow
    uint8_t priority


@cython.final
cdef class Streams:
    cdef FlowStream streams[MAX_CLASSES]
    cdef uint8_t hints[1 << HINT_BITS]
    cdef int64_t gave_up_ns  # when a numbered packet was last given up

    def __cinit__(self, uint64_t first_number):
        cdef int index
        for index in range(MAX_CLASSES):
            self.streams[index].number = first_number

    cdef inline void number(self, Envelope* envelope, int64_t now_ns) noexcept nogil:
        cdef uint8_t* hint = &self.hints[envelope.traffic.flow >> (32 - HINT_BITS)]
        cdef FlowStream* stream
        if self.streams[hint[0]].flow != envelope.traffic.flow:
            hint[0] = self.stream_for(&envelope.traffic, now_ns)
        stream = &self.streams[hint[0]]
        if is_idle(stream, now_ns):
            stream.flow, stream.priority = envelope.traffic.flow, envelope.traffic.priority
            if 0 < self.gave_up_ns - stream.used_ns < 2 * MAX_WAITING_MS * <int64_t>NS_PER_MS:
                stream.number = (stream.number // RUN_NUMBERS + 2) * RUN_NUMBERS
        stream.number, stream.used_ns = as_number(stream.number + 1), now_ns
        envelope.stream, envelope.number, envelope.is_ordered = hint[0], stream.number, True

    cdef uint8_t stream_for(self, const Traffic* traffic, int64_t now_ns) noexcept nogil:
        cdef int index, idle = NOWHERE
        for index in reversed(range(MAX_CLASSES)):
            if self.streams[index].flow == traffic.flow:
                return index
            if is_idle(&self.streams[index], now_ns):
                idle = index
        for index in range(MAX_CLASSES if idle == NOWHERE else 0):
            if self.streams[(traffic.flow + index) % MAX_CLASSES].priority == traffic.priority:
                return (traffic.flow + index) % MAX_CLASSES
        return traffic.flow % MAX_CLASSES if idle == NOWHERE else idle


cdef inline bint is_idle(const FlowStream* stream, int64_t now_ns) noexcept nogil:
    return not stream.used_ns or now_ns > stream.used_ns + REORDER_NS
