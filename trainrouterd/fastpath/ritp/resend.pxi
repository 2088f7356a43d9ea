# Delivery confirmation, and resending for the classes that ask for it.
#
# The origin keeps a packet until the destination confirms it or its lifetime ends. The destination
# confirms every copy, since the last confirmation may have been lost, and delivers only the first.

cdef extern from *:
    int bit_count "__builtin_popcount" (uint32_t bits) nogil

cdef enum:
    CONFIRMATION_LENGTH = 9  # a class and a reception number
    CONFIRMATIONS = 128  # in one message
    RESEND_TICK_NS = 10000000
    BACKED_UP = MIN_QUEUE_BYTES // 2


@cython.final
cdef class Resender:
    cdef Ring waiting[PRIORITIES]
    cdef size_t kept_bytes
    cdef int64_t next_look_ns
    cdef Pacer pacer
    cdef Drops drops
    cdef Memory memory
    cdef Tallies tallies

    def __cinit__(self, Context pipeline not None, Tallies tallies not None):
        cdef int priority
        self.pacer, self.drops, self.memory = pipeline.pacer, pipeline.drops, pipeline.memory
        self.tallies = tallies
        for priority in range(PRIORITIES):
            start_ring(&self.waiting[priority], NULL)

    def __dealloc__(self):
        cdef int priority
        for priority in range(PRIORITIES if self.waiting[0].after != NULL else 0):
            leave(&self.waiting[priority])

    cdef void keep(
        self, Tunnel tunnel, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef Held** slot
        if tunnel.to.unconfirmed[envelope.traffic_class] == NULL:
            tunnel.to.unconfirmed[envelope.traffic_class] = <Held**>calloc(
                UNCONFIRMED_SLOTS, sizeof(Held*)
            )
        slot = tunnel.to.slot(envelope.traffic_class, envelope.number)
        if slot != NULL and slot[0] != NULL:
            self.give_up(slot[0])
        if slot != NULL and self.makes_room(envelope.traffic.priority):
            slot[0] = hold_envelope(self.memory, envelope, packet, <void*>tunnel)
        if slot == NULL or slot[0] == NULL:
            self.tallies.of(envelope.traffic_class).unconfirmed += 1
            return
        slot[0].sent_ns, slot[0].due_ns = now_ns, now_ns + tunnel.patience_ns()
        self.kept_bytes += size_of(slot[0])
        append(&self.waiting[envelope.traffic.priority], &slot[0].ring)
        self.pacer.wake_by(max(self.next_look_ns, now_ns + RESEND_TICK_NS))

    cdef inline bint makes_room(self, uint8_t priority) noexcept nogil:
        """They may have half the router's memory. The oldest of the worst priority goes first."""
        cdef int worst = PRIORITIES - 1
        while self.kept_bytes > self.memory.account.most_bytes // 2:
            if worst < priority:
                return False
            if is_alone(&self.waiting[worst]):
                worst -= 1
            else:
                self.give_up(<Held*>self.waiting[worst].after)
        return True

    cdef void confirm(self, Tunnel tunnel, Cursor entries, int64_t now_ns) noexcept nogil:
        cdef uint8_t traffic_class
        cdef uint64_t number
        cdef Held** slot
        while True:
            traffic_class = read8(&entries)
            number = read64(&entries)
            if not is_valid(&entries):
                return
            slot = tunnel.to.slot(traffic_class, number) if traffic_class < MAX_CLASSES else NULL
            if slot != NULL and slot[0] != NULL and envelope_of(slot[0]).number == number:
                self.tallies.of(traffic_class).confirmed += 1
                tunnel.time_round_trip(now_ns - slot[0].sent_ns)
                let_go(slot[0])
                slot[0] = NULL

    cdef void tick(self, int64_t now_ns) noexcept nogil:
        cdef bint looks = now_ns >= self.next_look_ns
        cdef Ring* place
        cdef Held* held
        cdef int priority
        if looks:
            self.next_look_ns, self.kept_bytes = now_ns + RESEND_TICK_NS, 0
        for priority in range(PRIORITIES):
            place = self.waiting[priority].after
            while looks and place != &self.waiting[priority]:
                held, place = <Held*>place, place.after
                self.kept_bytes += size_of(held)
                if has_expired(traffic_of(held), now_ns):
                    self.give_up(held)
                elif now_ns >= held.due_ns:
                    self.resend(<Tunnel>held.ring.owner, held, now_ns)
            if not is_alone(&self.waiting[priority]):
                self.pacer.wake_by(self.next_look_ns)

    cdef void resend(self, Tunnel tunnel, Held* held, int64_t now_ns) noexcept nogil:
        """Each working path in turn, since the loss may be beyond what feedback shows.

        A backlog goes no faster than the path takes it.
        """
        cdef Envelope* envelope = envelope_of(held)
        cdef Paths* paths = &(<Lane>tunnel.lane_at[envelope.lane]).paths
        cdef uint32_t usable = working(paths), count = bit_count(usable), index, sent = 0
        cdef uint32_t turn = held.resends + (envelope.first_sent_ns != 0)
        cdef int64_t wait_ns
        if not count:
            return
        if envelope.policy != ALL_MEDIA:
            for index in range(turn % count):
                usable &= usable - 1
            usable &= -usable
        if not envelope.first_sent_ns and not envelope.is_note:  # the home may be new
            envelope.destination = tunnel.to.id
        for index in range(paths.count):
            if usable >> index & 1 and (
                (<Link>paths.each[index].link).queue.lengths[envelope.traffic.priority] < BACKED_UP
            ):
                queue_for(&paths.each[index], envelope[0], &held.packet, now_ns)
                sent += 1
        if not sent:
            return
        held.resends = turn
        mark_as_repeat(envelope, now_ns)
        # Every path gets a prompt turn, before the waits grow.
        wait_ns = tunnel.patience_ns() << min(turn // count, 5U)
        held.due_ns = now_ns + min(wait_ns, <int64_t>MAX_PATIENCE_NS)
        self.tallies.of(envelope.traffic_class).resent += 1
        self.tallies.of(envelope.traffic_class).copies += sent

    cdef void give_up(self, Held* held) noexcept nogil:
        cdef Envelope* envelope = envelope_of(held)
        self.tallies.of(envelope.traffic_class).unconfirmed += 1
        self.kept_bytes -= min(self.kept_bytes, size_of(held))
        self.drops.note(UNCONFIRMED)
        (<Tunnel>held.ring.owner).to.slot(envelope.traffic_class, envelope.number)[0] = NULL
        let_go(held)
