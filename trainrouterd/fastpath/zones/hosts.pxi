# The hosts of a network that is the whole formation's: where each was last heard, and its usage.
#
# Their addresses do not say which car they are in. So a router remembers from which side each
# host's packets come. A guest may have walked on, and so that holds only briefly.

cdef enum:
    WHEREABOUTS_NS = 1000000000

    # Where along the train something lies
    LOW = -1
    HERE = 0
    HIGH = 1
    UNKNOWN_SIDE = 2

    FROM_HOST = 0
    TO_HOST = 1

cdef double CAP_BURST_S = 0.5  # TCP needs a round trip's worth
cdef double LEAST_CAP_BURST_BITS = 8 * 30000


cdef struct ZoneHost:
    int64_t heard_ns
    int32_t side
    int64_t here_ns  # when it last sent by our own port, or 0
    uint64_t bytes[2]
    uint64_t capped  # packets
    Tokens tokens[2]


@cython.final
cdef class ZoneHosts:
    """Each goes by its offset: its place in the network."""

    cdef ZoneHost* table
    cdef uint32_t size
    cdef Rate cap  # 0 a second for none

    def __cinit__(self, uint32_t size):
        self.table, self.size = <ZoneHost*>allocate(size, sizeof(ZoneHost)), size

    def __dealloc__(self):
        free(self.table)

    def set_cap(self, double rate_bps):
        self.cap = Rate(rate_bps, max(CAP_BURST_S * rate_bps, LEAST_CAP_BURST_BITS), True)

    def usage(self):
        """Of each that has sent by our port."""
        cdef int64_t now_ns = monotonic_ns()
        cdef ZoneHost* host
        cdef uint32_t offset
        found = []
        for offset in range(self.size):
            host = &self.table[offset]
            if host.here_ns:
                found.append(tables.Usage(
                    offset, host.bytes[FROM_HOST], host.bytes[TO_HOST], host.capped,
                    seconds(now_ns - host.here_ns),
                ))
        return found

    cdef inline void hear(self, uint32_t offset, int32_t side, int64_t now_ns) noexcept nogil:
        if offset < self.size and trace == NULL:
            self.table[offset].side, self.table[offset].heard_ns = side, now_ns

    cdef inline int32_t side_of(self, uint32_t offset, int64_t now_ns) noexcept nogil:
        if offset >= self.size or now_ns > self.table[offset].heard_ns + WHEREABOUTS_NS:
            return UNKNOWN_SIDE
        return self.table[offset].side

    cdef inline Drop charge(
        self, uint32_t offset, int way, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        """For a packet by our port. A copy for a guest who was last heard elsewhere is free."""
        cdef ZoneHost* host = &self.table[offset % self.size]
        cdef ZoneHost copy
        if trace != NULL:
            copy, host = host[0], &copy
        if way == FROM_HOST:
            host.here_ns = now_ns
        if self.cap.per_s and not take_tokens(&host.tokens[way], &self.cap, 8.0 * length, now_ns):
            host.capped += 1
            return OVER_LIMIT
        host.bytes[way] += length if host.side == HERE else 0
        return PASS
