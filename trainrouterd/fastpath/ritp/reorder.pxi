# The far end of bonds: puts their bulk back in order, and keeps track of their relayed ways.
#
# A packet waits for those before it in its stream (streams.pxi), which the origin repairs. It gives
# up on them after REORDER_NS, or when its lifetime ends. Duplicates have been dropped before this.

cdef enum:
    FIRST_SLOTS = 64
    MAX_SLOTS = 1 << 16
    FIRST_NUMBERS = 256  # a run that is first heard among these has only just begun
    RUN_EPOCHS = 16
    SENDER_SET_BITS = 9
    SENDER_WAYS = 8
    WAY_FEEDBACK = 0xff  # opens it, where a confirmation has a class


cdef struct Order:
    uint64_t next
    uint32_t waiting, size
    Held** slots


cdef struct WayArrivals:
    Arrivals arrivals
    Window seen


cdef struct Sender:
    Ring owed  # first; its place among those that feedback is owed to
    uint32_t origin, epoch, last_epoch
    int64_t used_ns
    Order* orders[MAX_CLASSES]
    WayArrivals* ways[1 + RELAYED_WAYS]


@cython.final
cdef class Reordering:
    cdef Sender** senders
    cdef Ring waiting[2]  # packets, the oldest first; those with a lifetime apart
    cdef Ring ready  # in order, for the pipeline to deliver
    cdef Ring owed
    cdef Pacer pacer
    cdef Memory memory

    def __cinit__(self, Context pipeline not None):
        self.pacer, self.memory = pipeline.pacer, pipeline.memory
        start_ring(&self.waiting[False], NULL)
        start_ring(&self.waiting[True], NULL)
        start_ring(&self.ready, NULL)
        start_ring(&self.owed, NULL)
        self.senders = <Sender**>allocate(SENDER_WAYS << SENDER_SET_BITS, sizeof(Sender*))

    def __dealloc__(self):
        cdef int index
        if self.senders == NULL:
            return
        for index in range(SENDER_WAYS << SENDER_SET_BITS):
            if self.senders[index] != NULL:
                self.forget(self.senders[index])
                free(self.senders[index])
        let_all_go(&self.ready)
        free(self.senders)

    cdef Sender* sender_of(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        """NULL if there is no memory, or the packet is from before the origin's restart."""
        cdef uint32_t mixed = envelope.origin * <uint32_t>0x9e3779b1U
        cdef uint32_t epoch = RUN_EPOCHS + <uint32_t>(envelope.number >> EPOCH_SHIFT)
        cdef Sender** ways = self.senders + SENDER_WAYS * (mixed >> (32 - SENDER_SET_BITS))
        cdef Sender** place = ways
        cdef int way
        for way in range(SENDER_WAYS):
            if ways[way] == NULL or ways[way].origin == envelope.origin:
                place = &ways[way]
                break
            if ways[way].used_ns < place[0].used_ns:
                place = &ways[way]
        if place[0] == NULL:
            place[0] = <Sender*>calloc(1, sizeof(Sender))
            if place[0] == NULL:
                return NULL
            start_ring(&place[0].owed, NULL)
        if place[0].origin != envelope.origin or not is_same_run(place[0].epoch, epoch):
            # With two radio cars, the last epoch may return for good.
            if is_same_run(place[0].last_epoch, epoch) and now_ns < place[0].used_ns + REORDER_NS:
                return NULL
            self.forget(place[0])
            place[0].origin, place[0].last_epoch, place[0].epoch = (
                envelope.origin, place[0].epoch, epoch
            )
        place[0].used_ns = now_ns
        return place[0]

    cdef void forget(self, Sender* sender) noexcept nogil:
        cdef int index
        leave(&sender.owed)
        for index in range(MAX_CLASSES):
            if sender.orders[index] != NULL:
                self.release(sender.orders[index], sender.orders[index].next + MAX_SLOTS)
                free(sender.orders[index].slots)
                free(sender.orders[index])
                sender.orders[index] = NULL
        for index in range(1 + RELAYED_WAYS):
            free(sender.ways[index])
            sender.ways[index] = NULL

    # Order

    cdef bint holds_back(
        self, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        """If not, the packet is to be delivered before all that are `ready`."""
        cdef Sender* sender = self.sender_of(envelope, now_ns)
        cdef Order* order = NULL if sender == NULL else order_of(sender, envelope)
        cdef uint64_t number = envelope.number
        cdef Held* held = NULL
        if order == NULL or number < order.next:
            return False
        if not order.next or number >= order.next + RUN_NUMBERS and opens_a_run(number):
            self.release(order, number - (number % RUN_NUMBERS - 1 if opens_a_run(number) else 0))
        if number == order.next:
            self.release(order, number + 1)
            return False
        if number >= order.next + MAX_SLOTS:
            self.release(order, number - MAX_SLOTS + 1)
        if has_slot(order, number) and order.slots[number % order.size] == NULL:
            held = hold_envelope(self.memory, envelope, packet, order)
        if held == NULL:
            self.release(order, number + 1)
            return False
        held.due_ns = min(now_ns + REORDER_NS, envelope.traffic.expires_ns or NEVER)
        order.slots[number % order.size] = held
        order.waiting += 1
        append(&self.waiting[envelope.traffic.expires_ns != 0], &held.ring)
        self.pacer.wake_by(held.due_ns)
        self.release(order, order.next)
        return True

    cdef void release(self, Order* order, uint64_t until) noexcept nogil:
        """Wait for no number before this one."""
        cdef Held** slot
        while order.waiting:
            slot = &order.slots[order.next % order.size]
            if slot[0] != NULL:
                leave(&slot[0].ring)
                append(&self.ready, &slot[0].ring)
                slot[0] = NULL
                order.waiting -= 1
            elif order.next >= until:
                return
            order.next += 1
        order.next = max(order.next, until)

    cdef void tick(self, int64_t now_ns) noexcept nogil:
        self.release_due(&self.waiting[False], now_ns)
        self.release_due(&self.waiting[True], now_ns)

    cdef inline void release_due(self, Ring* waiting, int64_t now_ns) noexcept nogil:
        cdef Held* held
        while not is_alone(waiting):
            held = <Held*>waiting.after
            if now_ns < held.due_ns:
                self.pacer.wake_by(held.due_ns)
                return
            self.release(<Order*>held.ring.owner, envelope_of(held).number)

    # Relayed ways

    cdef Drop note_way(self, const Envelope* envelope, uint32_t size, int64_t now) noexcept nogil:
        cdef Sender* sender = self.sender_of(envelope, now)
        cdef WayArrivals* way
        cdef uint64_t serial
        cdef bint after_gap
        if envelope.way > RELAYED_WAYS:
            return MALFORMED
        if sender == NULL:
            return PASS
        if sender.ways[envelope.way] == NULL:
            sender.ways[envelope.way] = <WayArrivals*>calloc(1, sizeof(WayArrivals))
        way = sender.ways[envelope.way]
        if way == NULL:
            return PASS
        serial = envelope.way_serial
        if way.seen.highest >> 31:  # it wraps on the wire
            serial = way.seen.highest + <int32_t>(envelope.way_serial - <uint32_t>way.seen.highest)
        after_gap = serial > way.seen.highest + 1
        if not admit(&way.seen, serial):
            note_arrival(&way.arrivals, serial, size, after_gap, now)
            self.pacer.wake_by(way.arrivals.due_ns)
            if is_alone(&sender.owed):
                append(&self.owed, &sender.owed)
        return PASS

    cdef uint32_t report(self, Sender* sender, uint8_t* body, int64_t now_ns) noexcept nogil:
        """Write the feedback for a sender that is `owed` some, if it is due. Returns its length."""
        cdef int64_t due_ns = NEVER
        cdef uint32_t index, length = 1
        cdef WayArrivals* way
        for index in range(1 + RELAYED_WAYS):
            if sender.ways[index] != NULL:
                due_ns = min(due_ns, sender.ways[index].arrivals.due_ns or NEVER)
        if now_ns < due_ns:
            self.pacer.wake_by(due_ns)
            return 0
        leave(&sender.owed)
        body[0] = WAY_FEEDBACK
        for index in range(1 + RELAYED_WAYS):
            way = sender.ways[index]
            if way != NULL and is_recent(&way.arrivals, now_ns):
                length += write_feedback(body + length, index, &way.arrivals, &way.seen)
                mark_reported(&way.arrivals)
        return length


cdef inline bint is_same_run(uint32_t epoch, uint32_t other) noexcept nogil:
    """A busy class's numbers run on into the next epochs. Only a restart takes them far away."""
    return max(epoch, other) - min(epoch, other) < RUN_EPOCHS


cdef inline bint opens_a_run(uint64_t number) noexcept nogil:
    return 0 < number % RUN_NUMBERS <= FIRST_NUMBERS


cdef inline Order* order_of(Sender* sender, const Envelope* envelope) noexcept nogil:
    if sender.orders[envelope.stream] == NULL:
        sender.orders[envelope.stream] = <Order*>calloc(1, sizeof(Order))
    return sender.orders[envelope.stream]


cdef inline bint has_slot(Order* order, uint64_t number) noexcept nogil:
    """The slots grow to reach that number. False if there is no memory."""
    cdef uint32_t size = order.size or FIRST_SLOTS, index
    cdef Held** slots
    if number < order.next + order.size:
        return True
    while number >= order.next + size:
        size *= 2
    slots = <Held**>calloc(size, sizeof(Held*))
    if slots == NULL:
        return False
    for index in range(order.size):
        if order.slots[index] != NULL:
            slots[envelope_of(order.slots[index]).number % size] = order.slots[index]
    free(order.slots)
    order.slots, order.size = slots, size
    return True
