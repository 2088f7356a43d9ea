# Shares a port's capacity out by rank. Each rank is unlimited while the total fits, the first that
# does not fit gets the remainder, and the rest get nothing.
#
# Nothing waits for a measurement. We keep the backlog that each rank would have in a queue served
# at the capacity, best rank first, and a packet passes if little enough would be ahead of it. So
# worse ranks never count against a better one, and what it leaves is theirs at once.
#
# - A burst cannot be told from an overload until it has lasted. The best rank that is sending may
#   run up the whole burst, and the others half.
# - The rank that runs over is the cut. It pays back all but a sixth, and worse ranks are blocked
#   until it has fitted for a while.
# - Within the cut, the less a source has sent, the more room it has. That shares the remainder
#   equally among those that want more of it.

cdef enum:
    RANK_WORDS = RANKS >> 6
    NO_CUT = RANKS
    CUT_NS = 150000000  # or the time for CUT_PACKETS, on a port so slow that this is longer
    CUT_PACKETS = 4
    FORGIVE_NS = 500000000  # a blocked rank's backlog has left any real queue by then
    SENDING_NS = 1000000000
    FLOW_SET_BITS = 8
    FLOWS = WAYS << FLOW_SET_BITS


cdef struct Flow:
    uint32_t source, train
    bint used
    uint8_t rank, zone
    Tally tally
    Meter sent


cdef struct Rank:
    double backlog
    Meter heaviest  # what its greediest source has sent


@cython.final
cdef class Sharer:
    """`overhead` is the bytes that the port adds to each packet."""

    cdef Rate capacity
    cdef uint32_t overhead
    cdef Rank ranks[RANKS]
    cdef uint64_t backlogged[RANK_WORDS]
    cdef double backlog  # of all ranks
    cdef double credit  # capacity that went unused during a cut, as when we were not scheduled
    cdef int64_t served_ns
    cdef int best, cut
    cdef int64_t best_until_ns, cut_since_ns, cut_until_ns
    cdef Flow* flows
    cdef Flow others  # all that find no place among the flows

    def __cinit__(self, double per_s, double burst, bint in_bits, uint32_t overhead=0):
        self.capacity.in_bits, self.overhead, self.cut = in_bits, overhead, NO_CUT
        self.resize(per_s, burst)
        self.flows = <Flow*>allocate(FLOWS, sizeof(Flow))

    def __dealloc__(self):
        free(self.flows)

    @property
    def in_bits(self):
        return self.capacity.in_bits

    def resize(self, double per_s, double burst):
        if not (per_s > 0 and burst > 0):
            raise ValueError("a capacity and its burst are above zero")
        self.capacity.per_s, self.capacity.burst = per_s, burst

    def offer(self, uint32_t source, uint8_t rank, uint32_t length, int64_t now_ns):
        """Charge one packet to its source, and say whether it passes."""
        cdef Claim claim = Claim(source, 0, length, rank, MAIN)
        return self.allows(&claim, now_ns)

    def shares(self, int64_t now_ns):
        cdef int index, cut = self.cut if now_ns < self.cut_until_ns else NO_CUT
        cdef Flow* flow
        found = []
        for index in range(FLOWS + 1):
            flow = &self.flows[index] if index < FLOWS else &self.others
            if flow.used:
                left = per_second(&flow.sent, now_ns) if flow.rank == cut else 0
                found.append(tables.Share(
                    flow.source if index < FLOWS else None,
                    flow.train,
                    flow.rank,
                    None if flow.rank < cut else left,
                    read_tally(&flow.tally, now_ns),
                    flow.zone,
                ))
        return found

    cdef bint allows(self, const Claim* claim, int64_t now_ns) noexcept nogil:
        cdef double cost = 8.0 * (claim.length + self.overhead) if self.capacity.in_bits else 1
        cdef Flow* flow = self.flow_of(claim, now_ns)
        cdef Rank* rank = &self.ranks[claim.rank]
        cdef double sent
        cdef bint passes
        if flow.used and flow.rank != claim.rank and flow != &self.others:
            self.forgive(claim.rank)
            if flow.rank == self.best:  # it may have left that rank empty
                self.best_until_ns = 0
        flow.used, flow.rank = True, claim.rank
        self.serve(now_ns)
        if claim.rank <= self.best or now_ns >= self.best_until_ns:
            self.best, self.best_until_ns = claim.rank, now_ns + SENDING_NS
        passes = claim.rank <= self.cut and self.has_room(flow, cost, now_ns)
        record(&flow.tally, cost, passes, now_ns)
        if passes:
            sent = count_on(&flow.sent, cost, now_ns)
            rank.heaviest.amount = max(sent, reading(&rank.heaviest, now_ns))
            rank.backlog += cost
            self.backlog += cost
            self.backlogged[claim.rank >> 6] |= <uint64_t>1 << (claim.rank & 63)
        return passes

    cdef bint would_allow(self, const Claim* claim, int64_t now_ns) noexcept with gil:
        """What `allows` says on a copy."""
        cdef Sharer copy = Sharer(
            self.capacity.per_s, self.capacity.burst, self.capacity.in_bits, self.overhead
        )
        memcpy(copy.ranks, self.ranks, sizeof(self.ranks))
        memcpy(copy.backlogged, self.backlogged, sizeof(self.backlogged))
        memcpy(copy.flows, self.flows, FLOWS * sizeof(Flow))
        copy.backlog, copy.credit, copy.served_ns = self.backlog, self.credit, self.served_ns
        copy.best, copy.best_until_ns, copy.others = self.best, self.best_until_ns, self.others
        copy.cut, copy.cut_since_ns = self.cut, self.cut_since_ns
        copy.cut_until_ns = self.cut_until_ns
        return copy.allows(claim, now_ns)

    cdef inline bint admits(self, const Claim* claim, int64_t now_ns) noexcept nogil:
        return self.allows(claim, now_ns) if trace == NULL else self.would_allow(claim, now_ns)

    cdef inline bint has_room(self, Flow* flow, double cost, int64_t now_ns) noexcept nogil:
        cdef double room = self.capacity.burst / (1 if flow.rank == self.best else 2)
        cdef double tight = self.capacity.burst / 6, ahead, heaviest, greed
        if flow.rank != self.cut and self.backlog + cost <= room:
            return True
        ahead = self.backlog_through(flow.rank) - self.credit
        if flow.rank == self.cut:
            heaviest = reading(&self.ranks[flow.rank].heaviest, now_ns)
            greed = min(1.0, reading(&flow.sent, now_ns) / heaviest) if heaviest else 1
            room -= (room - tight) * greed
            if ahead + 3 * cost > tight:  # it is still pressing, even if this packet passes
                self.cut_at(flow.rank, cost, now_ns)
        if ahead <= 0 or ahead + cost <= room:
            return True
        self.cut_at(flow.rank, cost, now_ns)
        return False

    cdef inline void cut_at(self, int rank, double cost, int64_t now_ns) noexcept nogil:
        cdef int worse = self.next_backlogged(rank + 1)
        if rank != self.cut:
            self.cut, self.cut_since_ns = rank, now_ns
        self.cut_until_ns = now_ns + <int64_t>max(
            <double>CUT_NS, CUT_PACKETS * cost / self.capacity.per_s * NS_PER_S
        )
        while worse < RANKS and now_ns - self.cut_since_ns >= FORGIVE_NS:
            self.clear(worse)
            worse = self.next_backlogged(worse)

    cdef inline void serve(self, int64_t now_ns) noexcept nogil:
        cdef double service = (now_ns - self.served_ns) * self.capacity.per_s / NS_PER_S
        cdef int rank
        if now_ns <= self.served_ns:
            return
        self.served_ns = now_ns
        rank = self.next_backlogged(0)
        while rank < RANKS and service >= self.ranks[rank].backlog:
            service -= self.ranks[rank].backlog
            self.clear(rank)
            rank = self.next_backlogged(rank)
        if rank < RANKS:
            self.ranks[rank].backlog -= service
            self.backlog -= service
        else:
            self.backlog, self.credit = 0, min(self.credit + service, self.capacity.burst / 2)
        if now_ns >= self.cut_until_ns:
            self.cut, self.credit = NO_CUT, 0

    cdef inline double backlog_through(self, int last) noexcept nogil:
        cdef double total = 0
        cdef int rank = self.next_backlogged(0)
        while rank <= last:
            total += self.ranks[rank].backlog
            rank = self.next_backlogged(rank + 1)
        return total

    cdef inline int next_backlogged(self, int first) noexcept nogil:
        """The best such rank from `first` on, or RANKS."""
        cdef uint64_t bits
        while first < RANKS:
            bits = self.backlogged[first >> 6] >> (first & 63)
            if bits:
                return first + lowest_bit(bits)
            first = (first | 63) + 1
        return RANKS

    cdef inline void forgive(self, int rank) noexcept nogil:
        """A source that has just been given this rank must not pay for its last holder."""
        self.clear(rank)
        if self.cut <= rank:
            self.cut = NO_CUT

    cdef inline void clear(self, int rank) noexcept nogil:
        self.backlog -= self.ranks[rank].backlog
        self.ranks[rank].backlog = 0
        self.backlogged[rank >> 6] &= ~(<uint64_t>1 << (rank & 63))

    cdef inline Flow* flow_of(self, const Claim* claim, int64_t now_ns) noexcept nogil:
        """A newcomer takes the place of a flow that is idle, or of a worse rank."""
        cdef uint32_t mixed = (claim.source ^ claim.train) * <uint32_t>0x9e3779b1U
        cdef Flow* ways = self.flows + WAYS * (mixed >> (32 - FLOW_SET_BITS))
        cdef Flow* vacant = &self.others
        cdef int way
        for way in range(WAYS):
            if not ways[way].used:
                vacant = &ways[way]
                break
            if ways[way].source == claim.source and ways[way].train == claim.train:
                if ways[way].zone == claim.zone:
                    return &ways[way]
        for way in range(WAYS if vacant == &self.others else 0):
            if reading(&ways[way].tally.demand, now_ns) < 0.1 or ways[way].rank > claim.rank:
                vacant = &ways[way]
        if vacant != &self.others:
            memset(vacant, 0, sizeof(Flow))
            vacant.source, vacant.train, vacant.zone = claim.source, claim.train, claim.zone
        return vacant
