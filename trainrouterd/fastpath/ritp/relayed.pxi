# A link's own feedback speaks for a path of one hop. A bond's path through relays has a window and
# feedback of its own, from end to end, since any of its hops may be the narrowest.

cdef enum:
    RELAYED_WAYS = 2 * MAX_PATHS


@cython.final
cdef class RelayedWay(Claimed):
    cdef InFlight in_flight
    cdef Link link  # None while no bond takes it
    cdef Exit exit
    cdef Envelope poll
    cdef uint8_t id
    cdef uint32_t sent
    cdef uint64_t carried

    cdef void send(
        self, Envelope* envelope, const Packet* packet, Held* held, uint32_t number, int64_t now_ns
    ) noexcept nogil:
        cdef Held* kept = held if envelope.is_kept else NULL
        if envelope.is_kept and held == NULL:
            kept = hold_envelope(self.link.queue.memory, envelope, packet, NULL)
        if kept != NULL:
            kept.sent_ns, envelope_of(kept).last_path = now_ns, number
        self.carried += packet.length
        self.transmit(envelope[0], packet, kept, now_ns)
        if held != NULL and kept == NULL:
            let_go(held)

    cdef void transmit(
        self, Envelope envelope, const Packet* packet, Held* held, int64_t now_ns
    ) noexcept nogil:
        """`held` is NULL, or holds the packet and is taken over."""
        cdef uint32_t size = AIR_OVERHEAD + RITP_HEADER + packet.length
        self.poll.origin, self.poll.destination = envelope.origin, envelope.destination
        self.poll.number, self.sent = envelope.number, self.sent + 1
        envelope.way, envelope.way_serial = self.id, self.sent
        envelope.exit, envelope.is_kept = self.exit, False
        self.link.transmit(&envelope, packet, NULL, now_ns)
        self.in_flight.add(self.sent, size, envelope.traffic.is_bulk, held, 0, now_ns)
        self.wait_until(self.in_flight.tick(now_ns))

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        """As a link does. But no probe would show that it is back, so it polls while wanted."""
        cdef Packet nothing = bare_packet(&long_text[0], 0, 0)
        if self.link is None:
            return NEVER
        if self.is_claimed(NO_CLAIM):
            self.in_flight.polls = min(self.in_flight.polls, <uint32_t>MAX_POLLS - 1)
        if self.in_flight.takes_poll(now_ns):
            self.transmit(self.poll, &nothing, NULL, now_ns)
        return self.in_flight.tick(now_ns)


@cython.final
cdef class RelayedWays:
    """Those of one tunnel."""

    cdef uint32_t destination
    cdef PyObject* by_id[1 + RELAYED_WAYS]
    cdef dict by_number  # the longest unused first

    def __cinit__(self):
        self.by_number = {}

    cdef bint leads_to(self, uint32_t destination):
        return destination == self.destination

    cdef void follow(self, Paths* paths, uint32_t destination):
        """Give each of a bond's paths that needs one a window of its own."""
        cdef RelayedWay way
        cdef Path* path
        cdef uint32_t index
        for way in self.by_number.values() if destination != self.destination else ():
            way.in_flight.restart()  # another router has another clock, and another distance
            start_congestion(&way.in_flight.congestion)
        self.destination = destination
        for index in range(paths.count):
            path = &paths.each[index]
            path.relayed, path.in_flight = NULL, <PyObject*>(<Link>path.link).in_flight
            if (<Link>path.link).peer_id != destination:
                way = self.way_for(number_of(path), <Link>path.link)
                way.link, way.exit, way.in_flight.polls = <Link>path.link, path.exit, 0
                way.wait_until(monotonic_ns())
                path.relayed, path.in_flight = <PyObject*>way, <PyObject*>way.in_flight

    cdef void keep_only(self, set numbers):
        cdef RelayedWay way
        for number, way in self.by_number.items():
            if number not in numbers and way.link is not None:
                way.link = None
                way.in_flight.restart()

    cdef RelayedWay way_for(self, uint32_t number, Link link):
        cdef RelayedWay way = self.by_number.pop(number, None)
        if way is None:
            if len(self.by_number) < RELAYED_WAYS:
                way = RelayedWay()
                way.id, way.pacer = len(self.by_number) + 1, link.pacer
                way.in_flight = InFlight(link.pacer)
                way.in_flight.arrived = link.in_flight.arrived
                address(&way.poll, 0, 0, BONDED, 0)
                way.poll.confirms = way.poll.traffic.is_message = way.poll.is_bonded = True
            else:
                idle = [n for n, each in self.by_number.items() if (<RelayedWay>each).link is None]
                way = self.by_number.pop([*idle, *self.by_number][0])
                way.in_flight.restart()
                start_congestion(&way.in_flight.congestion)
            self.by_id[way.id] = <PyObject*>way
        self.by_number[number] = way
        return way

    cdef Drop hear_feedback(self, Cursor reports, int64_t now) noexcept nogil:
        cdef Feedback feedback
        while bytes_left(&reports) and read_feedback(&reports, &feedback):
            if feedback.subject <= RELAYED_WAYS and self.by_id[feedback.subject] != NULL:
                (<RelayedWay>self.by_id[feedback.subject]).in_flight.confirm(&feedback, now)
        return PASS if is_valid(&reports) else MALFORMED
