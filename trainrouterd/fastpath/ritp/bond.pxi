# Sends a class over all its ways at once, each packet by one of them.
#
# - Packets wait in one queue, and a way takes the next when its congestion window has room. Nobody
#   predicts a rate.
# - Of the ways with room, a packet takes the one that is expected to be quickest.
# - Bulk is numbered as it leaves, and the far end puts it back in order. Small flows are not.
# - A packet is kept until it is confirmed. If it is lost or overdue, it goes again by another way.
# - A link's own feedback speaks for a way of one hop. A way through relays has a window and
#   feedback of its own, from end to end, since any of its hops may be the narrowest.

cdef enum:
    RELAYED_WAYS = 2 * MAX_WAYS
    MAX_REPAIRS = 4
    MAX_OVERDUE = 2  # of those
    AVOID_NS = 1000000000  # for how long an overdue packet waits for another way

cdef double STALLED = 0.1  # bulk passes over a way that queues this much longer than another


@cython.final
cdef class RelayedWay:
    cdef InFlight in_flight
    cdef uint8_t id
    cdef uint32_t sent


@cython.final
cdef class BondEnd:
    """What the bonds to one destination share."""

    cdef uint32_t origin, destination
    cdef uint64_t numbers[MAX_CLASSES]
    cdef PyObject* by_id[1 + RELAYED_WAYS]
    cdef dict relayed  # by way number, the longest unused first

    def __cinit__(self, uint64_t first_number):
        cdef int index
        self.relayed = {}
        for index in range(MAX_CLASSES):
            self.numbers[index] = first_number

    cdef RelayedWay way_for(self, uint32_t number, Pacer pacer):
        cdef RelayedWay way = self.relayed.pop(number, None)
        if way is None:
            if len(self.relayed) < RELAYED_WAYS:
                way = RelayedWay()
                way.id = len(self.relayed) + 1
            else:
                way = self.relayed.pop(next(iter(self.relayed)))
                way.in_flight.restart()
            way.in_flight = InFlight(pacer)
            self.by_id[way.id] = <PyObject*>way
        self.relayed[number] = way
        return way

    cdef void lead_to(self, uint32_t destination):
        """Another router has another clock, and is at another distance."""
        cdef RelayedWay way
        if destination != self.destination:
            self.destination = destination
            for way in self.relayed.values():
                way.in_flight.restart()
                start_congestion(&way.in_flight.congestion)

    cdef Drop hear_feedback(self, Cursor reports, int64_t now) noexcept nogil:
        cdef Feedback feedback
        while bytes_left(&reports) and read_feedback(&reports, &feedback):
            if feedback.subject <= RELAYED_WAYS and self.by_id[feedback.subject] != NULL:
                (<RelayedWay>self.by_id[feedback.subject]).in_flight.confirm(&feedback, now)
        return PASS if is_valid(&reports) else MALFORMED


@cython.final
cdef class Bond(Waiter):
    cdef BondEnd end
    cdef Drops drops
    cdef FairQueue queue
    cdef Ring repairs[2]  # of small flows, and of bulk
    cdef Ways ways
    cdef PyObject* relayed[MAX_WAYS]  # NULL for a way of one hop
    cdef PyObject* in_flight[MAX_WAYS]
    cdef list owned

    def __cinit__(self, BondEnd end not None, Link link not None):
        self.end, self.pacer, self.drops = end, link.pacer, link.drops
        self.queue, self.owned = FairQueue(self.drops, link.queue.memory, sizeof(Envelope)), []
        start_ring(&self.repairs[False], NULL)
        start_ring(&self.repairs[True], NULL)

    def __dealloc__(self):
        if self.repairs[True].after != NULL:
            let_all_go(&self.repairs[False])
            let_all_go(&self.repairs[True])

    cdef set_ways(self, list ways):
        cdef RelayedWay relayed
        cdef Link link
        cdef Ways new = to_ways(ways, len(ways))
        cdef uint32_t index
        before, self.owned, self.ways.count = self.owned, [], 0
        for index in range(new.count):
            link, relayed = <Link>new.ways[index].link, None
            if link.peer_id != self.end.destination:
                relayed = self.end.way_for(way_number(&new.ways[index]), self.pacer)
                relayed.in_flight.polls = 0
            in_flight = link.in_flight if relayed is None else relayed.in_flight
            self.relayed[index] = NULL if relayed is None else <PyObject*>relayed
            self.in_flight[index] = <PyObject*>in_flight
            self.owned += [link, relayed, in_flight]
        self.ways = new
        for each in before:
            if isinstance(each, RelayedWay) and each not in self.owned:
                (<RelayedWay>each).in_flight.restart()
        if before:
            self.wait_until(BONDS, monotonic_ns())

    cdef void send(self, Envelope* envelope, const Packet* packet, int64_t now_ns) noexcept nogil:
        cdef bint was_empty = not self.queue.occupied
        self.end.origin = envelope.origin
        self.queue.add(&envelope.traffic, packet, now_ns)
        if was_empty or not envelope.traffic.is_bulk:
            self.wait_until(BONDS, self.drain(now_ns))

    cdef void try_ways(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        """For a dry run. Which of them a packet takes is decided only when it leaves the queue."""
        cdef uint32_t index
        for index in range(self.ways.count):
            admits(&self.ways.ways[index], envelope, False, now_ns)

    cdef void repair(self, Held* held, int64_t now_ns) noexcept nogil:
        """It takes over `held`."""
        held.due_ns = now_ns + AVOID_NS
        append(&self.repairs[traffic_of(held).is_bulk], &held.ring)
        self.wait_until(BONDS, now_ns)

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        cdef double rate = 0, target = 0
        cdef Congestion* congestion
        cdef int64_t due_ns
        cdef uint32_t index
        for index in range(self.ways.count):
            congestion = &(<InFlight>self.in_flight[index]).congestion
            rate, target = rate + congestion.peak_rate, max(target, waiting_target(congestion))
        self.queue.fit(rate, target, QUEUE_DEPTH * target, now_ns)
        due_ns = self.drain(now_ns)
        for index in range(self.ways.count):
            if self.relayed[index] != NULL:
                due_ns = min(due_ns, self.look_after(index, now_ns))
        return due_ns

    cdef int64_t drain(self, int64_t now_ns) noexcept nogil:
        """Send what may go now. Returns when more may."""
        cdef int64_t due_ns = NEVER
        cdef Held* held
        cdef int index
        self.send_repairs(&self.repairs[False], &due_ns, now_ns)
        while True:
            held = self.queue.front(now_ns)
            if held == NULL or traffic_of(held).is_bulk:
                self.send_repairs(&self.repairs[True], &due_ns, now_ns)
            if held == NULL:
                return due_ns
            index = self.pick(held, &due_ns, now_ns)
            if index == NOWHERE:
                return due_ns
            held = self.queue.take(now_ns)
            if held != NULL:
                self.send_first(held, index, now_ns)

    cdef inline void send_repairs(self, Ring* repairs, int64_t* due_ns, int64_t now) noexcept nogil:
        cdef Held* held
        cdef int index
        while not is_alone(repairs):
            held = <Held*>repairs.after
            if is_stale(held, now):
                self.drops.note(EXPIRED)
                let_go(held)
                continue
            index = self.pick(held, due_ns, now)
            if index == NOWHERE:
                return
            leave(&held.ring)
            self.transmit(held, index, now)

    cdef int pick(self, const Held* held, int64_t* due_ns, int64_t now_ns) noexcept nogil:
        """The way for a packet. If it must wait, `due_ns` is brought forward to when it may go."""
        cdef double queueing[MAX_WAYS]
        cdef double least = INFINITY, quickest = INFINITY, delay
        cdef int64_t time_ns, soonest_ns = now_ns + NS_PER_S  # packets grow stale meanwhile
        cdef int index, count = self.ways.count, best = NOWHERE
        for index in range(count):
            queueing[index] = INFINITY
            if self.suits(index, held, now_ns):
                queueing[index] = (<InFlight>self.in_flight[index]).queueing(now_ns)
                least = min(least, queueing[index])
        for index in range(count):
            if queueing[index] == INFINITY or queueing[index] > least + STALLED:
                continue
            delay = queueing[index] + (<InFlight>self.in_flight[index]).congestion.delay.round_trip
            time_ns = self.sending_time_ns(index, envelope_of(held), now_ns)
            soonest_ns = min(soonest_ns, time_ns)
            if time_ns <= now_ns and delay < quickest:
                best, quickest = index, delay
        if best == NOWHERE:
            due_ns[0] = min(due_ns[0], soonest_ns)
        return best

    cdef inline bint suits(self, int index, const Held* held, int64_t now_ns) noexcept nogil:
        if self.ways.count == 1:
            return True
        if traffic_of(held).priority > (<Link>self.ways.ways[index].link).worst_priority:
            return False
        if held.fate == OVERDUE and now_ns < held.due_ns:
            return way_number(&self.ways.ways[index]) != envelope_of(held).last_way
        return True

    cdef inline int64_t sending_time_ns(
        self, int index, const Envelope* envelope, int64_t now_ns
    ) noexcept nogil:
        cdef PyObject* link = self.ways.ways[index].link
        if not (<Link>link).has_turn_for_bond(envelope):
            return NEVER
        if self.relayed[index] == NULL:
            return (<Link>link).sending_time_ns(envelope.traffic.is_bulk, True, now_ns)
        return max(
            (<Link>link).sending_time_ns(envelope.traffic.is_bulk, (<Link>link).is_steered, now_ns),
            (<InFlight>self.in_flight[index]).sending_time_ns(envelope.traffic.is_bulk, now_ns),
        )

    cdef inline void send_first(self, Held* held, int index, int64_t now_ns) noexcept nogil:
        cdef uint64_t* number = &self.end.numbers[envelope_of(held).traffic_class]
        if not admits(&self.ways.ways[index], envelope_of(held), False, now_ns):
            let_go(held)
            return
        envelope_of(held).destination = self.end.destination
        if traffic_of(held).is_bulk:
            number[0] = as_number(number[0] + 1)
            envelope_of(held).number, envelope_of(held).is_ordered = number[0], True
        self.transmit(held, index, now_ns)

    cdef inline void transmit(self, Held* held, int index, int64_t now_ns) noexcept nogil:
        cdef PyObject* link = self.ways.ways[index].link
        cdef Envelope* envelope = envelope_of(held)
        (<Link>link).bond_credit = max(0, (<Link>link).bond_credit - <int>held.packet.length)
        envelope.has_another_way = (
            self.ways.count > 1 and held.resends < MAX_OVERDUE + envelope.traffic.is_bulk
        )
        # The next ACK says all that a lost one did.
        envelope.is_kept = held.resends < MAX_REPAIRS and (
            envelope.traffic.is_bulk or not envelope.traffic.is_ack
        )
        if self.relayed[index] == NULL:
            (<Link>link).transmit(envelope, &held.packet, held, now_ns)
            return
        held.sent_ns, envelope_of(held).last_way = now_ns, way_number(&self.ways.ways[index])
        self.relay(index, envelope[0], &held.packet, held if envelope.is_kept else NULL, now_ns)
        if not envelope.is_kept:
            let_go(held)

    cdef void relay(
        self, int index, Envelope envelope, const Packet* packet, Held* held, int64_t now_ns
    ) noexcept nogil:
        cdef PyObject* way = self.relayed[index]
        cdef uint32_t size = AIR_OVERHEAD + RITP_HEADER + packet.length
        (<RelayedWay>way).sent = (<RelayedWay>way).sent + 1
        envelope.way, envelope.way_serial = (<RelayedWay>way).id, (<RelayedWay>way).sent
        envelope.exit, envelope.is_kept = self.ways.ways[index].exit, False
        (<Link>self.ways.ways[index].link).transmit(&envelope, packet, NULL, now_ns)
        (<RelayedWay>way).in_flight.add(envelope.way_serial, size, held, 0, now_ns)
        self.wait_until(BONDS, (<RelayedWay>way).in_flight.tick(now_ns))

    cdef int64_t look_after(self, int index, int64_t now_ns) noexcept nogil:
        """Do for a relayed way what a link does for itself."""
        cdef PyObject* in_flight = self.in_flight[index]
        cdef Packet nothing = Packet(&long_text[0], 0, 0, False)
        cdef Envelope poll
        if self.queue.occupied:
            (<InFlight>in_flight).polls = min((<InFlight>in_flight).polls, <uint32_t>MAX_POLLS - 1)
        if (<InFlight>in_flight).takes_poll(now_ns):
            address(&poll, self.end.origin, self.end.destination, BONDED, 0)
            poll.confirms = poll.traffic.is_message = True
            poll.is_bonded, poll.number = True, self.end.numbers[0]
            self.relay(index, poll, &nothing, NULL, now_ns)
        return (<InFlight>in_flight).tick(now_ns)
