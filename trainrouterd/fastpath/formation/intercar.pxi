# An inter-car port: trusted wire to the next car, by one cable or two.
#
# With a neighbour that takes numbered packets:
#
# - Each packet goes by every cable, and the first copy to arrive goes on. A cable that has lagged
#   behind the other is spared bulk for a while, or its buffer would be full when it is needed.
# - No more is in flight than the way there carries. The rest waits here, by priority and source.
# - A packet that is too long for the cable goes in parts.
#
# The first release takes only plain packets, and gives no feedback. It gets each at once.

cdef enum:
    MAX_CAR_HOPS = 64 * 32
    SPARED_S = 600

    BEST_PRIORITY = 0
    USUAL_PRIORITY = 4
    UNCLASSIFIED = 255  # the classes of the car that next sends it on decide

# In seconds: how long bulk may wait before its sender is slowed, and how much a priority may hold.
cdef double CONGESTED_WAIT = 0.05
cdef double CONGESTED_DEPTH = 0.2
cdef double STALLED_WAIT = 1  # with no sign of congestion, it only waits for the neighbour to run


# What a packet carries with it along the train.
cdef struct Journey:
    int32_t came_from  # LOW or HIGH; HERE in the car where it sets out
    uint32_t hops_left
    uint32_t tag  # of the formation that held the destination's number when it set out
    uint8_t priority  # 0 is the best


cdef inline Journey new_journey(uint8_t priority) noexcept nogil:
    """For a packet that sets out here. The caller fills in the tag."""
    return Journey(HERE, MAX_CAR_HOPS, 0, priority)


@cython.final
cdef class CarPort(UdpPort):
    """It has no socket of its own: what it sends leaves by its cables."""

    cdef int32_t side
    cdef CablePort first, second
    cdef public Classifier classifier  # None if there are no classes
    cdef uint64_t neighbour  # the last that we met
    cdef bint is_numbered
    cdef int plain_by  # the cable for plain packets, whose copies the neighbour would not drop
    cdef int spared  # the cable that has lagged
    cdef int64_t spared_until_ns  # or 0
    cdef bint has_kept_alive
    cdef bint joined
    cdef Mapping coupling  # None inside a formation
    cdef readonly uint32_t mtu
    cdef bint kernel_fragments  # to a size that the neighbour takes
    cdef Carriers carriers
    cdef Flows flows
    cdef FairQueue queue
    cdef Unconfirmed unconfirmed
    cdef Receipts receipts
    cdef readonly uint64_t packets_sent, packets_received, packets_resent

    def __init__(self, Drops drops, Memory memory, Events events, Carriers carriers, int side):
        Port.__init__(self, drops)
        self.side, self.carriers = side, carriers
        self.first, self.second = CablePort(drops, events, side), CablePort(drops, events, side)
        self.flows = Flows()
        self.queue, self.unconfirmed = FairQueue(drops, memory, sizeof(CableRecord)), Unconfirmed()
        self.fit_queue(0)

    @property
    def cables(self):
        return self.first, self.second

    @property
    def has_fallen_silent(self):
        """Whether the neighbour has sent keepalives, and no cable now brings them."""
        return self.has_kept_alive and not (self.first.is_heard or self.second.is_heard)

    @property
    def is_congested(self):
        return seconds(monotonic_ns()) < self.unconfirmed.window.congested_until

    @property
    def packets_lost(self):
        return self.unconfirmed.lost

    def meet(self, uint64_t neighbour, bint is_numbered, dict endpoints not None):
        """Say who is there, or 0, and where on each cable that leads to it, the surest first."""
        cdef CablePort cable
        cdef bint is_another = neighbour != self.neighbour
        if is_another:
            self.part()
            self.has_kept_alive = self.spared_until_ns = 0
        if is_another and neighbour:
            self.neighbour = neighbour
            memset(&self.receipts, 0, sizeof(Receipts))
        self.is_numbered, self.segmenting = is_numbered, True
        self.plain_by = next(iter(endpoints), 0)
        for index, cable in enumerate(self.cables):
            if is_another:
                cable.lead_to(None, False)
            cable.lead_to(endpoints.get(index), is_numbered)
            self.segmenting &= cable.segmenting or not cable.has_neighbour

    def join(self, uint32_t link_mtu, Mapping coupling, bint kernel_fragments=False):
        """Carry packets to and from the neighbour."""
        cdef uint32_t header = NUMBERED_HEADER if self.is_numbered else PLAIN_HEADER
        cdef uint32_t overhead = OUTER_HEADERS + header
        self.mtu = min(max(link_mtu, MIN_MTU + overhead), <uint32_t>MAX_DATAGRAM) - overhead
        self.coupling, self.kernel_fragments = coupling, kernel_fragments
        self.joined = True

    def part(self):
        cdef int64_t now_ns = monotonic_ns()
        cdef Held* held
        self.joined = False
        self.unconfirmed.restart()
        while self.queue.front(now_ns) != NULL:
            held = self.queue.take(now_ns)
            if held != NULL:
                self.drops.note(NO_NEIGHBOUR)
                let_go(held)

    # Receiving

    cdef inline Drop unwrap(
        self, CablePort cable, Received* received, uint8_t kind, Cursor* datagram, Packet* packet,
        Journey* journey, int64_t now_ns,
    ) noexcept nogil:
        """Read on from the kind. `packet.ip` stays NULL if the datagram completes no packet."""
        cdef CarHeader header
        cdef Cursor body
        cdef Drop reason
        packet.ip = NULL
        if not read_car_header(datagram, kind, &header):
            return MALFORMED
        if not cable.is_from_neighbour(received) or kind >= CAR_NUMBERED and not self.is_numbered:
            return NO_NEIGHBOUR if kind < CAR_POLL else PASS
        cable.note_life(now_ns)
        if kind == CAR_KEEPALIVE:
            self.has_kept_alive = True
            cable.hear_keepalive(header.flags)
            if header.flags & OTHER_CABLE_LAGS:
                self.spared = cable is self.first
                self.spared_until_ns = now_ns + SPARED_S * <int64_t>NS_PER_S
            return PASS
        body = rest_of(datagram)
        if kind == CAR_FEEDBACK:
            return self.hear_feedback(body.data, body.length, now_ns)
        if not self.joined:
            return NO_NEIGHBOUR if kind < CAR_POLL else PASS

        journey[0] = Journey(self.side, header.hops, header.tag, UNCLASSIFIED)
        if kind & ~CAR_PENDING == CAR_PART:
            reason = join_part(cable.gathering, header.number, &body, self.drops)
            if body.data == NULL:
                return reason
        if kind >= CAR_NUMBERED:
            journey.priority = header.hops >> CAR_PRIORITY_SHIFT
            journey.hops_left &= CAR_HOPS
            reason = self.take_number(cable, &header, received.stamp_ns)
            if reason or kind == CAR_POLL:
                return PASS if kind == CAR_POLL else reason
        self.packets_received += 1
        return parse(packet, body.data, body.length, kind & CAR_PENDING)

    cdef inline Drop take_number(
        self, CablePort cable, const CarHeader* header, int64_t stamp_ns
    ) noexcept nogil:
        cdef Drop reason = note_number(&self.receipts, header.number, <void*>cable, stamp_ns)
        if not reason and header.hops & WANTS_FEEDBACK:
            self.receipts.arrivals.due_ns = True
        if self.receipts.has_lagged:
            self.receipts.has_lagged = False
            (<CablePort>self.receipts.leader).send_keepalive(OTHER_CABLE_LAGS)
        if gap_is_passing(&self.receipts):
            self.feed_back()
        return reason

    cdef void feed_back(self) noexcept nogil:
        cdef uint8_t datagram[CAR_PREFIX + MAX_FEEDBACK]
        cdef uint32_t length = write_receipts(datagram, &self.receipts)
        self.first.send_own(datagram, length)
        self.second.send_own(datagram, length)

    cdef Drop hear_feedback(self, uint8_t* data, uint32_t length, int64_t now_ns) noexcept nogil:
        cdef Cursor report = cursor_over(data, length)
        cdef Ring* to_resend = &self.unconfirmed.to_resend
        cdef Feedback feedback
        cdef Held* held
        if not read_feedback(&report, &feedback):
            return MALFORMED
        self.unconfirmed.confirm(&feedback, self.first.is_heard and self.second.is_heard, now_ns)
        while not is_alone(to_resend):
            held = <Held*>to_resend.after
            self.write(record_of(held), &held.packet, record_of(held).number, True)
            self.packets_resent += 1
            if held.fate == LOST:
                let_go(held)
            else:
                leave(&held.ring)
        self.fit_queue(now_ns)
        if now_ns > self.spared_until_ns:
            self.spared_until_ns = 0
        return PASS

    # Sending

    cdef Drop send(self, Packet* packet, const Journey* journey, int64_t now_ns) noexcept nogil:
        """Send a packet on, using it up. If an ICMP error is due, it is still untouched."""
        cdef uint32_t longest = self.longest_for(packet)
        cdef CableRecord record
        cdef Traffic* traffic = &record.traffic
        cdef Pieces pieces
        cdef Packet piece
        cdef Drop reason
        if trace != NULL:
            trace.port = <PyObject*>self
        if not self.joined:
            return NO_NEIGHBOUR
        if not journey.hops_left:
            return HOP_LIMIT
        if too_big(packet, longest) and not is_multicast(destination_of(packet)):
            return TOO_BIG
        memset(&record, 0, sizeof(record))
        record.tag = journey.tag
        record.hops_left = min(journey.hops_left, <uint32_t>MAX_CAR_HOPS) - 1
        traffic.priority = journey.priority
        if journey.priority == UNCLASSIFIED:
            traffic.priority = self.priority_of(packet)
        traffic.priority = max(traffic.priority, packet.best_priority)
        if trace != NULL:
            trace.priority = traffic.priority
        traffic.claim = self.ranking.claim_of(packet, 0)
        reason = self.charge(&traffic.claim, self.sharer, now_ns)
        if reason:
            return reason
        if self.coupling is not None and rewrite(packet, self.coupling):
            return OUT_OF_RANGE
        if trace != NULL:
            return PASS

        clamp_mss(packet, self.mtu_for(packet))
        open_pieces(&pieces, packet, longest)
        while next_piece(&pieces, &piece):
            if self.is_numbered:
                self.offer(&record, &piece, now_ns)
            else:
                self.send_plain(&record, &piece)
        return PASS

    cdef inline uint32_t mtu_for(self, const Packet* packet) noexcept nogil:
        return self.mtu - (CABLE_ZONE_OVERHEAD if is_zoned(packet) else 0)

    cdef inline uint32_t longest_for(self, const Packet* packet) noexcept nogil:
        """The longest that arrives whole. If there are no parts, IPv6's fragments may serve."""
        cdef uint32_t longest = max(self.mtu, <uint32_t>MAX_TUNNEL_MTU)
        if is_zoned(packet):
            return longest - CABLE_ZONE_OVERHEAD if self.is_numbered else self.mtu_for(packet)
        if self.is_numbered:
            return longest
        if is_multicast(destination_of(packet)):  # no error would reach its sender
            return MAX_DATAGRAM - PLAIN_HEADER
        return longest if self.kernel_fragments and not may_fragment(packet) else self.mtu

    cdef inline uint8_t priority_of(self, const Packet* packet) noexcept nogil:
        cdef uint8_t traffic_class
        if self.classifier is None:
            return USUAL_PRIORITY
        traffic_class = self.classifier.class_of(packet)
        if trace != NULL:
            trace.traffic_class = traffic_class
        return self.classifier.treatments[traffic_class].priority

    cdef inline Packet as_sent(self, const Packet* packet) noexcept nogil:
        if is_zoned(packet):
            return self.carriers.wrap(packet, self.side, self.coupling)
        return packet[0]

    cdef inline void send_plain(self, const CableRecord* record, Packet* packet) noexcept nogil:
        cdef Packet whole = self.as_sent(packet)
        cdef uint8_t* at = self.begin(
            kind_for(&whole, CAR_PLAIN), PLAIN_HEADER + whole.length, outer_dscp(packet)
        )
        at = put16(at, record.hops_left)
        at = put32(at, record.tag)
        put_bytes(at, whole.ip, whole.length)
        self.show(OUTBOUND, packet)
        self.packets_sent += 1

    cdef inline void offer(self, CableRecord* record, Packet* packet, int64_t now) noexcept nogil:
        cdef Traffic* traffic = &record.traffic
        cdef FlowKey key = identify(traffic, packet)
        self.flows.sort(traffic, key, packet.length, traffic.is_ack, now)
        if not self.queue.occupied and self.unconfirmed.has_room(traffic.is_bulk, now):
            self.send_numbered(record, packet, NULL, now)
            return
        traffic.host = traffic.claim.source
        if packet.rules.is_for_guests and is_in_formation(packet.rules, destination_of(packet)):
            traffic.host = destination_of(packet)
        self.queue.add(traffic, packet, now)

    cdef void drain(self, int64_t now_ns) noexcept nogil:
        cdef Held* held = self.queue.front(now_ns)
        while held != NULL and self.unconfirmed.has_room(traffic_of(held).is_bulk, now_ns):
            held = self.queue.take(now_ns)
            if held != NULL:
                self.send_numbered(record_of(held), &held.packet, held, now_ns)
            held = self.queue.front(now_ns)

    cdef inline void send_numbered(
        self, const CableRecord* record, const Packet* packet, Held* held, int64_t now_ns
    ) noexcept nogil:
        """`held` is NULL, or holds the other two and is taken over."""
        cdef uint32_t length = packet.length
        cdef uint8_t dscp = outer_dscp(packet)
        cdef const Traffic* traffic = &record.traffic
        cdef bint is_urgent = traffic.priority < USUAL_PRIORITY or not traffic.is_bulk
        self.write(record, packet, self.unconfirmed.next, self.unconfirmed.asks(length, now_ns))
        self.show(OUTBOUND, packet)
        self.packets_sent += 1
        if is_urgent and not traffic.is_ack:
            if held == NULL:
                held = hold(self.queue.memory, traffic, sizeof(CableRecord), packet, NULL)
        elif held != NULL:
            let_go(held)
            held = NULL
        self.unconfirmed.add(length, dscp, held, now_ns)

    cdef inline void write(
        self, const CableRecord* record, const Packet* packet, uint32_t number, bint asks
    ) noexcept nogil:
        cdef Packet whole = self.as_sent(packet)
        cdef uint32_t header = NUMBERED_HEADER, size = whole.length, count = 1, index, length
        cdef uint32_t hops = record.traffic.priority << CAR_PRIORITY_SHIFT | record.hops_left
        cdef uint8_t kind = CAR_NUMBERED, marks = outer_dscp(packet)
        cdef uint8_t* at
        if self.spared_until_ns and record.traffic.is_bulk:
            marks |= MARK_BULK
        if size > self.mtu:
            kind, header = CAR_PART, CAR_PART_HEADER
            count = (size - 1) // (self.mtu + NUMBERED_HEADER - header) + 1
            size = (size - 1) // count + 1
        for index in range(count):
            length = min(size, whole.length - index * size)
            at = self.begin(kind_for(&whole, kind), header + size, marks)
            at = put16(at, hops | WANTS_FEEDBACK if asks else hops)
            at = put32(at, record.tag)
            at = put32(at, number)
            if kind == CAR_PART:
                at = put8(at, index)
                at = put8(at, count)
                memset(at + length, 0, size - length)
            put_bytes(at, whole.ip + index * size, length)

    cdef void poll(self, int64_t now_ns) noexcept nogil:
        """It waits in a switch wherever the oldest packet does."""
        cdef uint8_t dscp = self.unconfirmed.at(self.unconfirmed.oldest).dscp
        cdef uint8_t* at = self.begin(CAR_POLL, NUMBERED_HEADER, dscp)
        at = put16(at, WANTS_FEEDBACK)
        at = put32(at, 0)  # no tag
        put32(at, self.unconfirmed.next)
        self.unconfirmed.add_poll(dscp, now_ns)

    cdef inline uint8_t* begin(self, uint8_t kind, uint32_t size, uint8_t marks) noexcept nogil:
        """Room for a datagram, to fill from after its kind."""
        return put_car_prefix(self.reserve(&self.run_to, size, marks), kind)

    cdef bint transmit(
        self, const Endpoint* to, const void* data, size_t length, uint16_t segment_size, int marks
    ) noexcept nogil:
        """It has gone if either cable took it, unless one needs the run's datagrams singly."""
        cdef PyObject* cables[MAX_CABLES]
        cdef bint has_gone = False
        cdef int index
        cables[0], cables[1] = <PyObject*>self.first, <PyObject*>self.second
        self.unconfirmed.stamp()
        for index in range(MAX_CABLES):
            if not self.is_numbered and index != self.plain_by:
                continue
            if not (<CablePort>cables[index]).has_neighbour:
                continue
            if marks & MARK_BULK and index == self.spared:
                if (<CablePort>cables[1 - index]).hears_us:
                    continue
            to = &(<CablePort>cables[index]).neighbour
            if (<CablePort>cables[index]).transmit(to, data, length, segment_size, marks):
                has_gone = True
            elif segment_size and cannot_segment():
                return False
        return has_gone

    cdef inline void fit_queue(self, int64_t now_ns) noexcept nogil:
        cdef double rate = per_second(&self.unconfirmed.delivered, now_ns)
        if seconds(now_ns) < self.unconfirmed.window.congested_until:
            self.queue.fit(rate, CONGESTED_WAIT, CONGESTED_DEPTH)
        else:
            self.queue.fit(BURST_BYTES, STALLED_WAIT, 1)

    # At the end of each cycle

    cdef inline int64_t serve(self, int64_t now_ns) noexcept nogil:
        """Send what may go now. Like `watch`, it returns when it must next be called."""
        if self.queue.occupied:
            self.drain(now_ns)
        if now_ns >= self.unconfirmed.poll_due_ns(self.queue.occupied):
            self.poll(now_ns)
        return self.unconfirmed.poll_due_ns(self.queue.occupied)

    cdef inline int64_t watch(self, int64_t lateness_ns, int64_t now_ns) noexcept nogil:
        return min(self.first.watch(lateness_ns, now_ns), self.second.watch(lateness_ns, now_ns))

    cdef inline void answer(self) noexcept nogil:
        if self.receipts.arrivals.due_ns:
            self.feed_back()


cdef inline uint8_t kind_for(const Packet* packet, uint8_t kind) noexcept nogil:
    return kind | CAR_PENDING if packet.checksum_pending else kind
