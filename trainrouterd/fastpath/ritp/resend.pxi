# Delivery confirmation, and resending for the classes that ask for it.
#
# The origin keeps a packet until the destination confirms it or its lifetime ends. The destination
# confirms every copy, since the last confirmation may have been lost, and delivers only the first.

cdef enum:
    CONFIRMATION_LENGTH = 9  # a class and a reception number
    CONFIRMATIONS = 128  # in one message
    RESEND_TICK_NS = 10000000


cdef struct ClassTally:
    uint64_t sent, copies, confirmed, resent, unconfirmed


@cython.final
cdef class Resender:
    cdef Ring waiting
    cdef int64_t next_look_ns
    cdef Pacer pacer
    cdef Drops drops
    cdef Memory memory
    cdef ClassTally tallies[MAX_CLASSES]

    def __cinit__(self, Context pipeline not None):
        self.pacer, self.drops, self.memory = pipeline.pacer, pipeline.drops, pipeline.memory
        start_ring(&self.waiting, NULL)

    def __dealloc__(self):
        if self.waiting.after != NULL:
            leave(&self.waiting)

    cdef void keep(
        self, Tunnel tunnel, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef Stream* stream = &tunnel.streams[envelope.traffic_class]
        cdef Ways* ways = &tunnel.by_policy[<int>envelope.policy]
        cdef Held** slot
        if stream.unconfirmed == NULL:
            stream.unconfirmed = <Held**>calloc(UNCONFIRMED_SLOTS, sizeof(Held*))
        slot = tunnel.slot(envelope.traffic_class, envelope.number)
        if slot != NULL:
            if slot[0] != NULL:
                self.give_up(slot[0])
            slot[0] = hold_envelope(self.memory, envelope, packet, <void*>tunnel)
        if slot == NULL or slot[0] == NULL:
            self.tallies[envelope.traffic_class].unconfirmed += 1
            return
        slot[0].sent_ns, slot[0].due_ns = now_ns, now_ns + tunnel.patience_ns()
        envelope_of(slot[0]).first_sent_ns = now_ns if ways.count else 0
        envelope_of(slot[0]).last_way = way_number(&ways.ways[0]) if ways.count else 0
        append(&self.waiting, &slot[0].ring)
        self.pacer.wake_by(max(self.next_look_ns, now_ns + RESEND_TICK_NS))

    cdef void confirm(self, Tunnel tunnel, Cursor entries, int64_t now_ns) noexcept nogil:
        cdef uint8_t traffic_class
        cdef uint64_t number
        cdef Held** slot
        while True:
            traffic_class = read8(&entries)
            number = read64(&entries)
            if not is_valid(&entries):
                return
            slot = tunnel.slot(traffic_class, number) if traffic_class < MAX_CLASSES else NULL
            if slot != NULL and slot[0] != NULL and envelope_of(slot[0]).number == number:
                self.tallies[traffic_class].confirmed += 1
                tunnel.time_round_trip(now_ns - slot[0].sent_ns)
                let_go(slot[0])
                slot[0] = NULL

    cdef void tick(self, int64_t now_ns) noexcept nogil:
        cdef Ring* place = self.waiting.after
        cdef Held* held
        if now_ns >= self.next_look_ns:
            self.next_look_ns = now_ns + RESEND_TICK_NS
            while place != &self.waiting:
                held, place = <Held*>place, place.after
                if has_expired(traffic_of(held), now_ns):
                    self.give_up(held)
                elif now_ns >= held.due_ns:
                    self.resend(<Tunnel>held.ring.owner, held, now_ns)
        if not is_alone(&self.waiting):
            self.pacer.wake_by(self.next_look_ns)

    cdef void resend(self, Tunnel tunnel, Held* held, int64_t now_ns) noexcept nogil:
        """Take the way after the last one, or all of them if the class is duplicated."""
        cdef Envelope* envelope = envelope_of(held)
        cdef Ways* ways = &tunnel.by_policy[<int>ALL_MEDIA]
        cdef uint32_t index, first = 0, usable = min(ways.firm, ways.count), count = usable
        cdef int64_t wait_ns
        if not count:
            return
        for index in range(usable):
            if way_number(&ways.ways[index]) == envelope.last_way:
                first = (index + 1) % usable
        if not envelope.first_sent_ns:  # it has waited for a medium, and the home may be new
            envelope.destination = tunnel.destination
        if envelope.policy != ALL_MEDIA:
            count = 1
        for index in range(count):
            send_by(&ways.ways[(first + index) % usable], envelope, &held.packet, now_ns)
        mark_as_repeat(envelope, now_ns)
        envelope.last_way = way_number(&ways.ways[first])
        held.resends += 1
        # Every way gets a prompt turn, before the waits grow.
        wait_ns = tunnel.patience_ns() << min(held.resends // usable, 5U)
        held.due_ns = now_ns + min(wait_ns, <int64_t>MAX_PATIENCE_NS)
        self.tallies[envelope.traffic_class].resent += 1
        self.tallies[envelope.traffic_class].copies += count

    cdef void give_up(self, Held* held) noexcept nogil:
        cdef Envelope* envelope = envelope_of(held)
        self.tallies[envelope.traffic_class].unconfirmed += 1
        self.drops.note(UNCONFIRMED)
        (<Tunnel>held.ring.owner).slot(envelope.traffic_class, envelope.number)[0] = NULL
        let_go(held)
