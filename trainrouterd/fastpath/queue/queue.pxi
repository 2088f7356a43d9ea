# Where packets wait for a radio or a cable: by priority, then share, rank, host and flow.
#
# - A class that has had less than its share goes ahead of all but priority 0.
# - Hosts of one rank take turns, and so do a host's flows (deficit round robin). A small flow that
#   had nothing waiting goes first.
# - A flow that goes on sending while its packets wait too long loses one, or has one marked, ever
#   more often (CoDel, RFC 8289).
# - When a priority is full, the longest flow of the longest host of the worst rank pays.
# - What a flow sends in its first moment is a burst, which has room of its own.
# - Nothing waits for more than MAX_WAITING_MS.

cdef enum:
    QUEUE_BUCKET_BITS = 9
    QUANTUM = 1500
    LEAST_CHARGE = 64  # bytes; it bounds the number of packets, and so of flows
    STANDING_BYTES = 3000  # a flow with no more than this waiting is no cause of delay
    MIN_QUEUE_BYTES = 1 << 17  # the fragments of the largest datagram must fit
    MAX_QUEUE_BYTES = 1 << 24
    BURST_BYTES = 1 << 22
    MAX_COMPARED = 64  # in looking for the longest
    MIN_INTERVAL_NS = 100000000
    MAX_WAITING_MS = 3000
    MAX_OWED_BYTES = 8 * QUANTUM

# In intervals. A sender's answer takes as long as the queue does to reach us.
cdef double NEXT_SIGNAL = 3


# A host or a flow. It exists while it has packets waiting, and a host also until its next turn.
cdef struct Party:
    Ring turn  # first, so that a `Ring*` in a list of parties is also a `Party*`
    Ring members  # a host's flows, or a flow's packets
    Ring small  # a host's flows that go first
    Party* host  # NULL for a host
    Party* same_bucket
    uint64_t key
    uint32_t length, burst  # bytes, and how many of those came as a burst
    int32_t deficit
    uint8_t priority, rank, share
    int64_t began_ns
    int64_t late_ns  # since when its packets have waited too long, or 0
    int64_t signal_ns  # when to drop or mark next
    uint32_t signals


cdef struct Owed:
    double bytes
    uint32_t packets  # that wait
    uint16_t per_mille


@cython.final
cdef class FairQueue:
    """`record_size` is that of the records which its owner gives it."""

    cdef Drops drops
    cdef Memory memory
    cdef size_t record_size
    cdef Party** buckets  # made when first needed
    cdef Party* chosen  # the flow of what `front` last gave
    cdef Ring hosts[PRIORITIES]
    cdef uint32_t lengths[PRIORITIES]
    cdef uint32_t bursts[PRIORITIES]
    cdef uint32_t occupied  # a bit for each priority
    cdef Owed owed[1 + MAX_SHARES]
    cdef uint32_t sharing  # a bit for each share that has packets waiting
    cdef uint64_t carried
    cdef uint32_t room  # bytes, for each priority
    cdef int64_t target_ns
    cdef uint64_t given_up  # a count of packets

    def __cinit__(self, Drops drops not None, Memory memory not None, size_t record_size):
        cdef int priority
        self.drops, self.memory, self.record_size = drops, memory, record_size
        for priority in range(PRIORITIES):
            start_ring(&self.hosts[priority], NULL)
        self.fit(0, 0, 0)

    def __dealloc__(self):
        cdef Party* flow
        while self.occupied:
            flow = self.next_flow(self.next_host(lowest_bit(self.occupied), 0))
            let_go(self.remove(flow, <Held*>flow.members.after))
        free(self.buckets)

    cdef inline void fit(self, double rate, double target, double depth) noexcept nogil:
        """`rate` is in bytes a second, and `target` and `depth` are seconds."""
        self.room = <uint32_t>min(max(rate * depth, MIN_QUEUE_BYTES), MAX_QUEUE_BYTES)
        self.target_ns = max(nanoseconds(target), MIN_INTERVAL_NS // 2)

    cdef inline void follow(self, uint64_t carried) noexcept nogil:
        """Take the running total of bytes that shares are of. It may start afresh."""
        cdef int share
        for share in range(1, 1 + MAX_SHARES if self.sharing and carried > self.carried > 0 else 0):
            if self.owed[share].packets:
                self.owed[share].bytes = min(
                    self.owed[share].bytes
                    + (carried - self.carried) * self.owed[share].per_mille / 1000.0,
                    MAX_OWED_BYTES,
                )
        self.carried = carried

    # Coming

    cdef void add(self, const Traffic* traffic, const Packet* packet, int64_t now) noexcept nogil:
        cdef Held* held = hold(self.memory, traffic, self.record_size, packet, NULL)
        if held == NULL:
            self.drops.note(QUEUE_FULL)
        else:
            held.sent_ns = now
            self.adopt(held, now)

    cdef void adopt(self, Held* held, int64_t now_ns) noexcept nogil:
        """It takes over `held`, which has waited since its `sent_ns`."""
        cdef const Traffic* traffic = traffic_of(held)
        cdef uint32_t length = charge_for(&held.packet), burst = 0
        cdef Party* flow = self.flow_of(traffic, now_ns)
        cdef Held* last
        if flow == NULL:
            self.drops.note(QUEUE_FULL)
            let_go(held)
            return
        if traffic.is_bulk and now_ns < flow.began_ns + MIN_INTERVAL_NS:
            burst = length if self.bursts[flow.priority] < BURST_BYTES else 0
        last = <Held*>flow.members.before if flow.length else NULL
        append(&flow.members, &held.ring)
        self.count(flow, length, burst, 1)
        if traffic.is_ack and last != NULL and traffic_of(last).is_ack:
            if supersedes(&held.packet, &last.packet):
                self.drop(flow, last, ACK_SUPERSEDED)
        self.make_room(flow.priority, now_ns)

    cdef inline Party* flow_of(self, const Traffic* traffic, int64_t now_ns) noexcept nogil:
        cdef uint64_t kind = traffic.priority << 16 | traffic.claim.rank << 8 | traffic.share.number
        cdef uint64_t key = (traffic.claim.zone << 24 | kind) << 32 | traffic.host
        cdef Party* host = self.party(NULL, key, traffic, now_ns)
        cdef Party* flow = NULL if host == NULL else self.party(host, traffic.flow, traffic, now_ns)
        if flow == NULL:
            if host != NULL and not host.length:
                self.forget(host)
            return NULL
        if is_alone(&host.turn):
            append(self.place_for(host, not traffic.is_bulk), &host.turn)
        if is_alone(&flow.turn):
            append(&host.members if traffic.is_bulk else &host.small, &flow.turn)
        self.owed[flow.share].per_mille = traffic.share.per_mille
        return flow

    cdef inline Party* party(
        self, Party* host, uint64_t key, const Traffic* traffic, int64_t now_ns
    ) noexcept nogil:
        """It is made if need be. NULL if there is no memory."""
        cdef Party** place
        if self.buckets == NULL:
            self.buckets = <Party**>calloc(1 << QUEUE_BUCKET_BITS, sizeof(Party*))
            if self.buckets == NULL:
                return NULL
        place = self.place_of(host, key)
        if place[0] == NULL:
            place[0] = <Party*>malloc(sizeof(Party))
            if place[0] != NULL:
                start_party(place[0], host, key, traffic, now_ns)
        return place[0]

    cdef inline Party** place_of(self, const Party* host, uint64_t key) noexcept nogil:
        cdef Party** place = &self.buckets[mix(key) >> (64 - QUEUE_BUCKET_BITS)]
        while place[0] != NULL and (place[0].key != key or place[0].host != host):
            place = &place[0].same_bucket
        return place

    cdef inline Ring* place_for(self, Party* host, bint first) noexcept nogil:
        """What a host is to stand before, to be the first or the last of its rank."""
        cdef Ring* hosts = &self.hosts[host.priority]
        cdef Ring* place = hosts.after
        if not first and (place == hosts or (<Party*>hosts.before).rank <= host.rank):
            return hosts
        while place != hosts and (<Party*>place).rank < host.rank + (not first):
            place = place.after
        return place

    cdef inline void make_room(self, uint8_t priority, int64_t now_ns) noexcept nogil:
        cdef Party* host
        cdef Party* flow
        while self.lengths[priority] - self.bursts[priority] > self.room:
            host = longest(&self.hosts[priority], NULL)
            flow = longest(&host.small, longest(&host.members, NULL))
            if is_stale(<Held*>flow.members.after, now_ns):
                self.drop(flow, <Held*>flow.members.after, EXPIRED)
            else:
                self.drop(flow, <Held*>flow.members.before, QUEUE_FULL)

    # Going

    cdef Held* front(self, int64_t now_ns) noexcept nogil:
        """The packet that is next, or NULL. It stays in the queue."""
        cdef Held* held
        cdef int share
        while self.occupied:
            share = self.share_in_arrears()
            self.chosen = self.next_flow(self.next_host(self.priority_of(share), share))
            held = <Held*>self.chosen.members.after
            if not is_stale(held, now_ns):
                return held
            self.drop(self.chosen, held, EXPIRED)
        return NULL

    cdef inline int share_in_arrears(self) noexcept nogil:
        cdef int share
        for share in range(1, 1 + MAX_SHARES if self.sharing and not self.occupied & 1 else 0):
            if self.owed[share].packets and self.owed[share].bytes > 0:
                return share
        return 0

    cdef inline bint front_is_owed(self) noexcept nogil:
        return self.chosen.share and self.owed[self.chosen.share].bytes > 0

    cdef inline int priority_of(self, int share) noexcept nogil:
        """The best that has packets of this share, or any packets if the share is 0."""
        cdef Ring* place
        cdef int priority
        for priority in range(PRIORITIES if share else 0):
            place = self.hosts[priority].after
            while place != &self.hosts[priority]:
                if (<Party*>place).share == share and (<Party*>place).length:
                    return priority
                place = place.after
        return lowest_bit(self.occupied)

    cdef inline Party* next_host(self, int priority, int share) noexcept nogil:
        cdef Party* host = <Party*>self.hosts[priority].after
        while True:
            if share and host.share != share:
                host = <Party*>host.turn.after
                continue
            if host.deficit > 0 and host.length:
                return host
            if host.deficit > 0:
                self.forget(host)
            else:
                host.deficit += QUANTUM
                leave(&host.turn)
                append(self.place_for(host, False), &host.turn)
            host = <Party*>self.hosts[priority].after

    cdef inline Party* next_flow(self, Party* host) noexcept nogil:
        cdef Party* flow
        while True:
            flow = <Party*>(host.members.after if is_alone(&host.small) else host.small.after)
            if flow.deficit > 0:
                return flow
            flow.deficit += QUANTUM
            leave(&flow.turn)
            append(&host.members, &flow.turn)

    cdef inline void drop_front(self, Drop reason) noexcept nogil:
        """Drop what `front` has just given."""
        self.drop(self.chosen, <Held*>self.chosen.members.after, reason)

    cdef inline void shed_front(self, bint with_backlog) noexcept nogil:
        """Drop it as expired, and with it what its flow sent in the first half of its life.

        A stream that is too fast then loses a few whole frames, and not the end of every frame.
        """
        cdef Held* held = <Held*>self.chosen.members.after
        cdef Held* behind = <Held*>held.ring.after
        cdef int64_t before_ns = with_backlog * (held.sent_ns + traffic_of(held).expires_ns) // 2
        while &behind.ring != &self.chosen.members and behind.sent_ns < before_ns:
            self.drop(self.chosen, behind, EXPIRED)
            behind = <Held*>held.ring.after
        self.drop(self.chosen, held, EXPIRED)

    cdef inline void forget_front(self) noexcept nogil:
        """Likewise, if it is no loss."""
        let_go(self.remove(self.chosen, <Held*>self.chosen.members.after))

    cdef Held* take(self, int64_t now_ns) noexcept nogil:
        """Take out what `front` has just given. NULL if that is dropped to slow its sender."""
        cdef Party* flow = self.chosen
        cdef Held* held = <Held*>flow.members.after
        cdef Owed* owed = &self.owed[flow.share]
        if self.must_signal(flow, held, now_ns) and not mark_congestion(&held.packet):
            self.drop(flow, held, WAITED_TOO_LONG)
            return NULL
        flow.deficit -= held.packet.length
        flow.host.deficit -= held.packet.length
        if flow.host.length == charge_for(&held.packet):  # it cannot come back and be first again
            flow.host.deficit = min(flow.host.deficit, 0)
        owed.bytes = max(owed.bytes - held.packet.length, -MAX_OWED_BYTES)
        return self.remove(flow, held)

    cdef inline bint must_signal(self, Party* flow, Held* held, int64_t now_ns) noexcept nogil:
        cdef int64_t interval_ns = max(self.target_ns, <int64_t>MIN_INTERVAL_NS)
        # A message has no ECN bits, and its sender minds delay already.
        if traffic_of(held).is_message or held.fate != UNSENT:
            return False
        if now_ns - held.sent_ns < self.target_ns or flow.length <= STANDING_BYTES:
            flow.late_ns = 0
            return False
        if not flow.late_ns:
            flow.signals = flow.signals // 2 if now_ns < flow.signal_ns + 8 * interval_ns else 0
            flow.late_ns, flow.signal_ns = now_ns, now_ns + interval_ns
        if now_ns < flow.signal_ns or flow.length == flow.burst:
            return False
        flow.signals += 1
        flow.signal_ns = now_ns + <int64_t>(NEXT_SIGNAL * interval_ns / sqrt(flow.signals))
        return True

    cdef inline void drop(self, Party* flow, Held* held, Drop reason) noexcept nogil:
        self.drops.note(reason)
        self.given_up += reason in (EXPIRED, QUEUE_FULL)
        let_go(self.remove(flow, held))

    cdef inline Held* remove(self, Party* flow, Held* held) noexcept nogil:
        cdef uint32_t length = charge_for(&held.packet), burst = min(length, flow.burst)
        cdef Party* host = flow.host
        cdef Ring* hosts = &self.hosts[flow.priority]
        if &held.ring != flow.members.after:  # a burst is at the front
            burst = flow.burst - min(flow.burst, flow.length - length)
        leave(&held.ring)
        self.count(flow, -length, -burst, -1)
        if not flow.length:
            self.forget(flow)
        if not self.lengths[host.priority]:
            while not is_alone(hosts):
                self.forget(<Party*>hosts.after)
        elif not host.length and host.deficit > 0:
            self.forget(host)
        return held

    cdef inline void count(
        self, Party* flow, int32_t length, int32_t burst, int packets
    ) noexcept nogil:
        flow.length, flow.burst = flow.length + length, flow.burst + burst
        flow.host.length, flow.host.burst = flow.host.length + length, flow.host.burst + burst
        self.lengths[flow.priority] += length
        self.bursts[flow.priority] += burst
        self.occupied = with_bit(self.occupied, flow.priority, self.lengths[flow.priority] != 0)
        if flow.share:
            self.owed[flow.share].packets += packets
            self.sharing = with_bit(self.sharing, flow.share, self.owed[flow.share].packets != 0)

    cdef inline void forget(self, Party* party) noexcept nogil:
        self.place_of(party.host, party.key)[0] = party.same_bucket
        leave(&party.turn)
        free(party)


cdef inline void start_party(
    Party* party, Party* host, uint64_t key, const Traffic* traffic, int64_t now_ns
) noexcept nogil:
    memset(party, 0, sizeof(Party))
    start_ring(&party.turn, NULL)
    start_ring(&party.members, NULL)
    start_ring(&party.small, NULL)
    party.host, party.key, party.deficit, party.began_ns = host, key, QUANTUM, now_ns
    party.priority, party.rank = traffic.priority, traffic.claim.rank
    party.share = traffic.share.number


cdef inline Party* longest(Ring* parties, Party* found) noexcept nogil:
    """Of the worst rank, bursts apart. It is `found` unless the list has a longer one."""
    cdef Party* party = <Party*>parties.before
    cdef int compared = 0
    while &party.turn != parties and (found == NULL or compared < MAX_COMPARED):
        if found != NULL and party.rank < found.rank:
            break
        if party.length - party.burst > (0 if found == NULL else found.length - found.burst):
            found = party
        party, compared = <Party*>party.turn.before, compared + 1
    return found


cdef inline uint32_t with_bit(uint32_t bits, int which, bint is_set) noexcept nogil:
    return bits & ~(1U << which) | <uint32_t>is_set << which


cdef inline uint32_t charge_for(const Packet* packet) noexcept nogil:
    return max(packet.length, <uint32_t>LEAST_CHARGE)


cdef inline bint is_stale(const Held* held, int64_t now_ns) noexcept nogil:
    cdef int64_t waited_ms = (now_ns - held.sent_ns) // NS_PER_MS
    return has_expired(traffic_of(held), now_ns) or waited_ms > MAX_WAITING_MS
