# The paths to one destination, and what we have sent there.

cdef enum:
    MAX_LANES = 255

    FIRST_PATIENCE_NS = 200000000
    MIN_PATIENCE_NS = 30000000
    MAX_PATIENCE_NS = 1000000000


@cython.final
cdef class Tunnel:
    """`epoch` is random. A car has one tunnel, to its ground router, for all that is off board."""

    cdef Destination to
    # For a ground router that we can reach: a number shared by all that serve the same networks.
    cdef public uint32_t service
    cdef public bint is_narrow  # one of its media loses large datagrams without a word
    cdef bint to_train
    cdef Paths by_policy[POLICIES]
    cdef Paths direct  # our own links to a train, for packets whose exit is this router
    cdef RelayedWays relayed
    cdef dict owned
    cdef list lanes
    cdef PyObject* lane_at[MAX_LANES]
    cdef uint32_t lane_count
    cdef int64_t round_trip_ns, variation_ns

    def __cinit__(self, uint32_t destination, uint64_t epoch, bint to_train=False):
        self.to, self.to_train = Destination(epoch << EPOCH_SHIFT), to_train
        self.to.id = destination
        self.relayed, self.owned, self.lanes = RelayedWays(), {}, []

    @property
    def destination(self):
        return self.to.id

    @destination.setter
    def destination(self, uint32_t destination):
        self.to.id = destination

    @property
    def heeds_silence(self):
        """Whether a switched class minds what feedback says of a path, as a bond always does."""
        return self.to.heeds_silence

    @heeds_silence.setter
    def heeds_silence(self, bint heeds):
        self.to.heeds_silence = heeds

    def choose(self, Policy policy, ways):
        """Give the classes that have this policy these ways, the cheapest first."""
        cdef Paths* bond
        cdef Lane lane
        if not 0 <= policy < POLICIES:
            raise ValueError("no such policy")
        ways = list(ways)
        if self.owned.get(policy) == ways and (
            policy < BONDED or self.relayed.leads_to(self.to.id)
        ):
            return
        self.by_policy[<int>policy] = to_paths(ways)
        self.owned[policy] = ways
        if policy >= BONDED:
            used = set()
            for each in (BONDED, BONDED_CHEAPEST):
                bond = &self.by_policy[<int>each]
                self.relayed.follow(bond, self.to.id)
                used |= {number_of(&bond.each[index]) for index in range(bond.count)}
            self.relayed.keep_only(used)
        for lane in self.lanes:
            if policy in (lane.prefers.policy, unbonded(lane.prefers.policy)) or policy >= BONDED:
                self.furnish(lane)

    cdef void furnish(self, Lane lane):
        """A class that cannot be bonded is switched."""
        cdef Policy policy = lane.prefers.policy
        cdef Paths paths = named_by(&self.by_policy[<int>policy], &lane.prefers)
        if not paths.count:
            policy = unbonded(policy)
            paths = named_by(&self.by_policy[<int>policy], &lane.prefers)
        lane.set_paths(&paths, [self.owned.get(policy), self.relayed], policy >= BONDED)

    cdef inline int lane_for(
        self, const Preference* prefers, Context pipeline, Tallies tallies
    ) noexcept nogil:
        cdef uint32_t index
        for index in range(self.lane_count):
            if not memcmp(&(<Lane>self.lane_at[index]).prefers, prefers, sizeof(Preference)):
                return index
        return self.add_lane(prefers, pipeline, tallies)

    cdef int add_lane(
        self, const Preference* prefers, Context pipeline, Tallies tallies
    ) noexcept with gil:
        """Only many reloads can fill the list. The last is then replaced."""
        cdef Lane lane = Lane(pipeline, self.to, tallies, True)
        lane.prefers = prefers[0]
        self.furnish(lane)
        self.lanes[MAX_LANES - 1 :] = []
        self.lanes.append(lane)
        self.lane_count = len(self.lanes)
        self.lane_at[self.lane_count - 1] = <PyObject*>lane
        return self.lane_count - 1

    def set_direct(self, links):
        ways = [tables.Way(link) for link in links]
        self.direct = to_paths(ways)
        self.owned["direct"] = ways

    cdef Paths direct_by(self, uint32_t medium_id) noexcept nogil:
        """Our link on that medium. No other will do, since the packet's class may forbid it."""
        cdef Paths paths
        cdef uint32_t index
        paths.count = 0
        for index in reversed(range(self.direct.count)):
            if (<Link>self.direct.each[index].link).medium_id == medium_id:
                paths.each[0], paths.count = self.direct.each[index], 1
        return paths

    cdef inline uint32_t fitting(self, uint32_t mtu) noexcept nogil:
        return min(mtu, <uint32_t>FITS_ANY_MEDIUM) if self.is_narrow else mtu

    cdef inline int64_t patience_ns(self) noexcept nogil:
        """How long to wait for a confirmation (RFC 6298)."""
        if not self.round_trip_ns:
            return FIRST_PATIENCE_NS
        return max(<int64_t>MIN_PATIENCE_NS, self.round_trip_ns * 3 // 2 + 4 * self.variation_ns)

    cdef inline void time_round_trip(self, int64_t sample_ns) noexcept nogil:
        # A resent packet's time may be its first sending's or not. Counting it, within bounds, lets
        # the estimate follow a switch to a slower medium.
        cdef int64_t error_ns = min(sample_ns, 2 * self.patience_ns(), <int64_t>MAX_PATIENCE_NS)
        if not self.round_trip_ns:
            self.round_trip_ns, self.variation_ns = error_ns + 1, error_ns // 2
            return
        error_ns -= self.round_trip_ns
        self.round_trip_ns += error_ns // 8
        self.variation_ns += (max(error_ns, -error_ns) - self.variation_ns) // 4


cdef Paths named_by(const Paths* paths, const Preference* prefers) noexcept nogil:
    cdef Paths named
    cdef uint32_t index
    named.count = 0
    for index in range(paths.count):
        if is_named_by(&paths.each[index], prefers):
            named.each[named.count] = paths.each[index]
            named.count += 1
    return named


cdef inline Policy unbonded(Policy policy) noexcept nogil:
    """How a class goes where it cannot be bonded."""
    return BEST_RATE if policy == BONDED else LEAST_COST if policy == BONDED_CHEAPEST else policy


@cython.final
cdef class Routes:
    """Built from ((first, last), tunnel) pairs. The narrowest span round a key decides."""

    cdef Ranges table
    cdef PyObject** tunnels
    cdef list owned

    def __cinit__(self, list routes):
        self.table = narrowest([span for span, _ in routes])
        self.owned = [tunnel for _, tunnel in routes]
        self.tunnels = <PyObject**>allocate(len(routes), sizeof(PyObject*))
        for index, tunnel in enumerate(self.owned):
            if not isinstance(tunnel, Tunnel):
                raise TypeError("a route leads to a Tunnel")
            self.tunnels[index] = <PyObject*>tunnel

    def __dealloc__(self):
        free(self.tunnels)

    cdef inline PyObject* find(self, uint32_t key) noexcept nogil:
        cdef int32_t index = self.table.find(key)
        return NULL if index == NOWHERE else self.tunnels[index]
