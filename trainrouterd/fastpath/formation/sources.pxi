# Makes a queue of flows fair between sources, so that a terminal gains nothing by having many.
#
# A source's small flows share one place in the queue. Its first few bulk flows have one each, and
# the rest share one more. Each of its bulk packets then counts once for every such flow.

cdef enum:
    SOURCE_BITS = 10
    FLOWS_OF_A_SOURCE = 8
    RECENT_TICK_SHIFT = 27  # 134 ms; a flow is recent in its tick and the next


cdef struct RecentFlow:
    uint32_t flow, tick


@cython.final
cdef class Sources:
    cdef RecentFlow* table

    def __cinit__(self):
        self.table = <RecentFlow*>allocate(FLOWS_OF_A_SOURCE << SOURCE_BITS, sizeof(RecentFlow))

    def __dealloc__(self):
        free(self.table)

    cdef inline RecentFlow* flows_of(self, uint32_t source) noexcept nogil:
        return self.table + FLOWS_OF_A_SOURCE * (mix(source) >> (64 - SOURCE_BITS))

    cdef uint32_t place_of(self, const Traffic* traffic, int64_t now_ns) noexcept nogil:
        """The flow that a packet is to wait as."""
        cdef RecentFlow* flows = self.flows_of(traffic.claim.source)
        cdef RecentFlow* vacant = NULL
        cdef uint32_t tick = <uint32_t>(now_ns >> RECENT_TICK_SHIFT)
        cdef int index
        for index in range(FLOWS_OF_A_SOURCE if traffic.is_bulk else 0):
            if flows[index].flow == traffic.flow:
                vacant = &flows[index]
                break
            if tick - flows[index].tick > 1:
                vacant = &flows[index]
        if vacant == NULL:
            return <uint32_t>(mix(<uint64_t>traffic.claim.source << 1 | traffic.is_bulk) >> 32)
        vacant[0] = RecentFlow(traffic.flow, tick)
        return traffic.flow

    cdef uint32_t weight_of(self, const Traffic* traffic, int64_t now_ns) noexcept nogil:
        cdef RecentFlow* flows = self.flows_of(traffic.claim.source)
        cdef uint32_t tick = <uint32_t>(now_ns >> RECENT_TICK_SHIFT), count = 0
        cdef int index
        for index in range(FLOWS_OF_A_SOURCE if traffic.is_bulk else 0):
            count += tick - flows[index].tick <= 1
        return max(count, 1U)
