# Where packets wait for a link, a bond or a cable: by priority, then source's rank, then flow.
#
# - Flows of one priority and rank take turns (deficit round robin). A small flow that had nothing
#   waiting goes first.
# - A flow whose packets keep waiting too long loses one, or has one marked, ever more often (CoDel,
#   RFC 8289).
# - When a priority is full, the longest flow of the worst rank pays.
# - Nothing waits for more than MAX_WAITING_MS.

cdef enum:
    PRIORITIES = 8
    QUEUE_SET_BITS = 5
    QUEUE_WAYS = 8
    FLOW_QUEUES = QUEUE_WAYS << QUEUE_SET_BITS
    QUANTUM = 1500
    STANDING_BYTES = 3000  # a flow with no more than this waiting is no cause of delay
    MIN_QUEUE_BYTES = 1 << 17  # the fragments of the largest datagram must fit
    MAX_QUEUE_BYTES = 1 << 22
    MIN_INTERVAL_NS = 100000000
    MAX_WAITING_MS = 3000
    TAKE_OVER_MS = 4000

# In intervals. A sender's answer takes as long as the queue does to reach us.
cdef double FIRST_SIGNAL = 1
cdef double NEXT_SIGNAL = 3


cdef struct FlowQueue:
    Ring turn  # first, so that a `Ring*` in a priority's list is also a `FlowQueue*`
    Ring packets
    uint32_t flow, length
    int32_t deficit
    uint8_t priority, rank
    int64_t signal_ns  # when to drop or mark next; 0 while its packets wait less than the target
    int64_t signalled_ns
    uint32_t signals


ctypedef bint (*Filter)(const Held* held, const void* detail) noexcept nogil


@cython.final
cdef class FairQueue:
    """`record_size` is that of the records which its owner gives it."""

    cdef Drops drops
    cdef Memory memory
    cdef size_t record_size
    cdef FlowQueue* flows  # made when first needed. After them is a shared one for each priority.
    cdef Ring turns[PRIORITIES]
    cdef uint32_t lengths[PRIORITIES]
    cdef uint32_t occupied  # a bit for each priority
    cdef uint32_t room  # bytes, for each priority
    cdef int64_t target_ns
    cdef int64_t keeps_size_ns  # until then, neither of those shrinks

    def __cinit__(self, Drops drops not None, Memory memory not None, size_t record_size):
        cdef int priority
        self.drops, self.memory, self.record_size = drops, memory, record_size
        for priority in range(PRIORITIES):
            start_ring(&self.turns[priority], NULL)
        self.fit(0, 0, 0, 0)

    def __dealloc__(self):
        cdef int index
        for index in range(FLOW_QUEUES + PRIORITIES if self.flows != NULL else 0):
            if self.flows[index].length:
                let_all_go(&self.flows[index].packets)
        free(self.flows)

    cdef void fit(self, double rate, double target, double depth, int64_t now) noexcept nogil:
        """`rate` is in bytes a second, and `target` and `depth` are seconds."""
        cdef uint32_t room = <uint32_t>min(max(rate * depth, MIN_QUEUE_BYTES), MAX_QUEUE_BYTES)
        cdef int64_t target_ns = max(nanoseconds(target), MIN_INTERVAL_NS // 2)
        if now < self.keeps_size_ns:
            room, target_ns = max(room, self.room), max(target_ns, self.target_ns)
        self.room, self.target_ns = room, target_ns

    cdef void take_over(self, FairQueue other, int64_t now_ns) noexcept nogil:
        """Its flows are about to come here, as large as it has let them grow."""
        self.room, self.target_ns = max(self.room, other.room), max(self.target_ns, other.target_ns)
        self.keeps_size_ns = now_ns + TAKE_OVER_MS * <int64_t>NS_PER_MS

    cdef inline bint has_before(self, uint8_t priority) noexcept nogil:
        return self.occupied & ((1U << priority) - 1) != 0

    cdef inline FlowQueue* first_flow(self) noexcept nogil:
        return <FlowQueue*>self.turns[lowest_bit(self.occupied)].after

    cdef void add(self, const Traffic* traffic, const Packet* packet, int64_t now) noexcept nogil:
        cdef FlowQueue* flow = self.flow_of(traffic)
        cdef Held* held = NULL
        cdef Held* last
        if flow != NULL and traffic.is_ack and flow.length:
            last = <Held*>flow.packets.before
            if traffic_of(last).is_ack and supersedes(packet, &last.packet):
                self.drop(flow, last, ACK_SUPERSEDED)
        if flow != NULL and self.make_room(flow, charge_for(packet), now):
            held = hold(self.memory, traffic, self.record_size, packet, NULL)
        if held == NULL:
            self.drops.note(QUEUE_FULL)
            return
        held.sent_ns = now
        if not flow.length:
            start_ring(&flow.packets, NULL)
            flow.deficit = QUANTUM
            append(self.place_for(flow, not traffic.is_bulk), &flow.turn)
            self.occupied |= 1U << flow.priority
        append(&flow.packets, &held.ring)
        flow.length += charge_for(packet)
        self.lengths[flow.priority] += charge_for(packet)

    cdef Held* front(self, int64_t now_ns) noexcept nogil:
        """The packet that is next, or NULL. It stays in the queue."""
        cdef FlowQueue* flow
        cdef Held* held
        while self.occupied:
            flow = self.first_flow()
            held = <Held*>flow.packets.after
            if is_stale(held, now_ns):
                self.drop(flow, held, EXPIRED)
            elif flow.deficit <= 0:
                flow.deficit += QUANTUM
                leave(&flow.turn)
                append(self.place_for(flow, False), &flow.turn)
            else:
                return held
        return NULL

    cdef inline void weigh_front(self, uint32_t weight) noexcept nogil:
        """Have what `front` has just given count that many times against its flow's turn."""
        cdef FlowQueue* flow = self.first_flow()
        flow.deficit -= (weight - 1) * (<Held*>flow.packets.after).packet.length

    cdef inline void drop_front(self, Drop reason) noexcept nogil:
        """Drop what `front` has just given."""
        cdef FlowQueue* flow = self.first_flow()
        self.drop(flow, <Held*>flow.packets.after, reason)

    cdef Held* take(self, int64_t now_ns) noexcept nogil:
        """Take out what `front` has just given. NULL if that is dropped to slow its sender."""
        cdef FlowQueue* flow = self.first_flow()
        cdef Held* held = <Held*>flow.packets.after
        if self.must_signal(flow, held, now_ns) and not mark_congestion(&held.packet):
            self.drop(flow, held, WAITED_TOO_LONG)
            return NULL
        flow.deficit -= held.packet.length
        self.remove(flow, held)
        return held

    cdef void move_out(self, Filter is_wanted, const void* detail, Ring* to) noexcept nogil:
        """Move the packets that the filter picks. It is called with `detail`."""
        cdef FlowQueue* flow
        cdef Ring* place
        cdef Held* held
        cdef int index
        for index in range(FLOW_QUEUES + PRIORITIES if self.occupied else 0):
            flow = &self.flows[index]
            place = flow.packets.after
            while flow.length and place != &flow.packets:
                held, place = <Held*>place, place.after
                if is_wanted(held, detail):
                    self.remove(flow, held)
                    held.fate = UNSENT
                    append(to, &held.ring)

    cdef inline bint must_signal(self, FlowQueue* flow, Held* held, int64_t now_ns) noexcept nogil:
        cdef int64_t interval_ns = max(self.target_ns, <int64_t>MIN_INTERVAL_NS)
        # A message has no ECN bits, and its sender minds delay already.
        if traffic_of(held).is_message:
            return False
        if now_ns - held.sent_ns < self.target_ns or flow.length <= STANDING_BYTES:
            flow.signal_ns = 0
            return False
        if not flow.signal_ns:
            flow.signal_ns = now_ns + <int64_t>(FIRST_SIGNAL * interval_ns)
            flow.signals = flow.signals // 2 if now_ns < flow.signalled_ns + 8 * interval_ns else 0
        if now_ns < flow.signal_ns:
            return False
        flow.signals += 1
        flow.signalled_ns = now_ns
        flow.signal_ns = now_ns + <int64_t>(NEXT_SIGNAL * interval_ns / sqrt(flow.signals))
        return True

    cdef inline bint make_room(self, FlowQueue* own, uint32_t length, int64_t now) noexcept nogil:
        cdef Ring* turns = &self.turns[own.priority]
        cdef Ring* place
        cdef FlowQueue* victim
        cdef FlowQueue* other
        while self.lengths[own.priority] + length > self.room:
            victim, place = own, turns.before
            while place != turns and (<FlowQueue*>place).rank >= victim.rank:
                other, place = <FlowQueue*>place, place.before
                if other.rank > victim.rank or other.length > victim.length:
                    victim = other
            if victim.length and is_stale(<Held*>victim.packets.after, now):
                self.drop(victim, <Held*>victim.packets.after, EXPIRED)
            elif victim == own:
                return False
            else:
                self.drop(victim, <Held*>victim.packets.before, QUEUE_FULL)
        return True

    cdef inline void drop(self, FlowQueue* flow, Held* held, Drop reason) noexcept nogil:
        self.drops.note(reason)
        self.remove(flow, held)
        let_go(held)

    cdef inline void remove(self, FlowQueue* flow, Held* held) noexcept nogil:
        leave(&held.ring)
        flow.length -= charge_for(&held.packet)
        self.lengths[flow.priority] -= charge_for(&held.packet)
        if not flow.length:
            leave(&flow.turn)
            if is_alone(&self.turns[flow.priority]):
                self.occupied &= ~(1U << flow.priority)

    cdef inline Ring* place_for(self, FlowQueue* flow, bint first) noexcept nogil:
        """What a flow is to stand before, to be the first or the last of its rank."""
        cdef Ring* turns = &self.turns[flow.priority]
        cdef Ring* place = turns.after
        if not first and (place == turns or (<FlowQueue*>turns.before).rank <= flow.rank):
            return turns
        while place != turns and (<FlowQueue*>place).rank < flow.rank + (not first):
            place = place.after
        return place

    cdef inline FlowQueue* flow_of(self, const Traffic* traffic) noexcept nogil:
        cdef FlowQueue* ways
        cdef FlowQueue* vacant
        cdef int way
        if self.flows == NULL:
            self.flows = <FlowQueue*>calloc(FLOW_QUEUES + PRIORITIES, sizeof(FlowQueue))
            if self.flows == NULL:
                return NULL
        ways = self.flows + QUEUE_WAYS * (traffic.flow >> (32 - QUEUE_SET_BITS))
        vacant = self.flows + FLOW_QUEUES + traffic.priority
        for way in range(QUEUE_WAYS):
            if ways[way].flow == traffic.flow and ways[way].priority == traffic.priority:
                if ways[way].rank == traffic.claim.rank:
                    return &ways[way]
            if not ways[way].length:
                vacant = &ways[way]
        if not vacant.length:
            memset(vacant, 0, sizeof(FlowQueue))
            vacant.flow, vacant.priority = traffic.flow, traffic.priority
            vacant.rank = traffic.claim.rank
        return vacant


cdef inline uint32_t charge_for(const Packet* packet) noexcept nogil:
    """Never 0, since a flow with no length is taken to be empty."""
    return max(packet.length, <uint32_t>IP_HEADER)


cdef inline bint is_stale(const Held* held, int64_t now_ns) noexcept nogil:
    cdef int64_t waited_ms = (now_ns - held.sent_ns) // NS_PER_MS
    return has_expired(traffic_of(held), now_ns) or waited_ms > MAX_WAITING_MS
