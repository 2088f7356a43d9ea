# The ways to one destination, and what we have sent there.
#
# Each class has reception numbers of its own. A bulk transfer therefore cannot push the slow copy
# of a control message out of the destination's window.

cdef enum:
    UNCONFIRMED_SLOTS = 1 << 14  # for each class; a packet is given up when its slot is needed

    FIRST_PATIENCE_NS = 200000000
    MIN_PATIENCE_NS = 30000000
    MAX_PATIENCE_NS = 1000000000


cdef struct Stream:
    uint64_t number
    Tokens spare_copies
    Held** unconfirmed  # by reception number; made when first needed


cdef struct Choice:
    Policy policy
    uint32_t destination


cdef bint follows_choice(const Held* held, const void* detail) noexcept nogil:
    """Whether this router has sent it to that destination, by that policy."""
    cdef const Choice* choice = <const Choice*>detail
    cdef const Envelope* envelope = envelope_of(held)
    return (
        envelope.is_movable
        and envelope.policy == choice.policy
        and envelope.destination == choice.destination
    )


@cython.final
cdef class Tunnel:
    """`epoch` is random. A car has one tunnel, to its ground router, for all that is off board."""

    cdef public uint32_t destination
    # For a ground router that we can reach: a number shared by all that serve the same networks.
    cdef public uint32_t service
    cdef public bint is_narrow  # one of its media loses large datagrams without a word
    cdef public bint rescues  # a small flow's packets get a second chance by another way
    cdef bint to_train
    cdef BondEnd bond_end
    cdef Bond bond, cheapest_bond  # None until they are first chosen
    cdef Ways by_policy[POLICIES]
    cdef Ways direct  # our own links to a train, for packets whose exit is this router
    cdef dict owned
    cdef uint64_t epoch
    cdef Stream streams[MAX_CLASSES]
    cdef int64_t round_trip_ns, variation_ns

    def __cinit__(self, uint32_t destination, uint64_t epoch, bint to_train=False):
        cdef int index
        self.destination, self.to_train = destination, to_train
        self.owned = {}
        self.epoch = epoch
        for index in range(MAX_CLASSES):
            self.streams[index].number = epoch << EPOCH_SHIFT

    def __dealloc__(self):
        cdef int index, slot
        cdef Held** held
        for index in range(MAX_CLASSES):
            held = self.streams[index].unconfirmed
            for slot in range(UNCONFIRMED_SLOTS if held != NULL else 0):
                if held[slot] != NULL:
                    let_go(held[slot])
            free(held)

    def choose(self, Policy policy, firm, spare=()):
        """Send the classes that have this policy by these ways, the best first."""
        if not 0 <= policy < POLICIES:
            raise ValueError("no such policy")
        ways = [*firm, *spare][:MAX_WAYS]
        cdef Ways new = to_ways(ways, len(firm))
        if policy in (BONDED, BONDED_CHEAPEST):
            self.choose_bond(policy, ways)
        elif policy != ALL_MEDIA and new.firm == self.by_policy[<int>policy].firm == 1:
            self.leave_way(policy, &self.by_policy[<int>policy].ways[0], &new.ways[0])
        self.by_policy[<int>policy] = new
        self.owned[policy] = ways

    cdef leave_way(self, Policy policy, const Way* old, const Way* new):
        """What waits for the old link need not wait until that is well again."""
        cdef Link link = <Link>old.link
        cdef Choice choice = Choice(policy, self.destination)
        if old.link != new.link and not old.exit.router:
            if link.queue.occupied:
                (<Link>new.link).queue.take_over(link.queue, monotonic_ns())
            link.queue.move_out(follows_choice, &choice, &link.pacer.returned)
            if not is_alone(&link.pacer.returned):
                link.pacer.wake_by(monotonic_ns())

    cdef choose_bond(self, Policy policy, list ways):
        cdef Bond bond = self.bond if policy == BONDED else self.cheapest_bond
        if bond is None and not ways:
            return
        if self.bond_end is None:
            self.bond_end = BondEnd(self.epoch << EPOCH_SHIFT)
        if bond is None and policy == BONDED:
            bond = self.bond = Bond(self.bond_end, ways[0][0])
        elif bond is None:
            bond = self.cheapest_bond = Bond(self.bond_end, ways[0][0])
        self.bond_end.lead_to(self.destination)
        bond.set_ways(ways)

    cdef inline PyObject* bond_for(self, Policy policy) noexcept nogil:
        """NULL unless the policy is to bond, and that can be done now."""
        if policy < BONDED or not self.by_policy[<int>policy].count:
            return NULL
        return <PyObject*>self.bond if policy == BONDED else <PyObject*>self.cheapest_bond

    cdef Way* quickest_but(self, uint32_t number, uint8_t priority, int64_t now_ns) noexcept nogil:
        """Of all the ways but the one with that number. NULL if there is none."""
        cdef Ways* ways = &self.by_policy[<int>ALL_MEDIA]
        cdef Way* best = NULL
        cdef Way* way
        cdef uint32_t index
        for index in range(min(ways.firm, ways.count)):
            way = &ways.ways[index]
            if way_number(way) != number and priority <= (<Link>way.link).worst_priority:
                if best == NULL or delay_by(way, now_ns) < delay_by(best, now_ns):
                    best = way
        return best

    def set_direct(self, links):
        ways = [tables.Way(link) for link in links][:MAX_WAYS]
        self.direct = to_ways(ways, len(ways))
        self.owned["direct"] = ways

    cdef PyObject* direct_link(self, uint32_t medium_id) noexcept nogil:
        """Our link on that medium or, failing that, on any."""
        cdef uint32_t index
        for index in range(self.direct.count):
            if (<Link>self.direct.ways[index].link).medium_id == medium_id:
                return self.direct.ways[index].link
        return self.direct.ways[0].link if self.direct.count else NULL

    cdef inline uint32_t fitting(self, uint32_t mtu) noexcept nogil:
        return min(mtu, <uint32_t>FITS_ANY_MEDIUM) if self.is_narrow else mtu

    cdef inline Held** slot(self, uint8_t traffic_class, uint64_t number) noexcept nogil:
        """Where an unconfirmed packet is kept, or NULL if the class has never had one."""
        cdef Held** slots = self.streams[traffic_class].unconfirmed
        return NULL if slots == NULL else &slots[number % UNCONFIRMED_SLOTS]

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


cdef inline double delay_by(const Way* way, int64_t now_ns) noexcept nogil:
    return (<Link>way.link).in_flight.expected_delay(now_ns)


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
