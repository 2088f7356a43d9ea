# RITP where a packet passes or arrives. dispatch.pxi has where it sets out.
#
# - A train's router only sends and receives. Wayside and ground routers also relay.
# - The first router checks a train's origin and source address. Relays trust each other.
# - A relay never sends a packet back to the router that it came from, and makes no copies except
#   toward a train, so they cannot multiply along a line.
# - A ground router never relays a packet between two trains. Its kernel does, by its own rules.


@cython.final
cdef class Ritp(Dispatcher):
    # By address too, but every router prefers the same ground router, which also has the blocks.
    cdef Routes for_trains
    cdef int64_t grounds_changed_ns
    cdef public bint joins_trains  # it relays packets from one train to another
    cdef readonly Origins origins
    cdef Reordering reordering
    cdef Events events
    cdef readonly Notes notes

    cdef uint32_t confirming  # the origin that `confirmations` are for
    cdef uint8_t confirmations[CONFIRMATIONS * CONFIRMATION_LENGTH]
    cdef uint32_t confirmations_length

    def __cinit__(self, Context pipeline not None, *_):
        self.for_trains, self.origins = self.by_address, Origins()
        self.reordering, self.events, self.notes = Reordering(pipeline), pipeline.events, Notes()

    def set_routes(self, Routes by_address not None, Routes by_id not None, Routes for_trains=None):
        self.by_address, self.by_id, self.for_trains = by_address, by_id, for_trains or by_address

    def note_other_grounds(self):
        """What trains have sent until now may have gone to another ground router."""
        self.grounds_changed_ns = monotonic_ns()

    # Receiving

    cdef Drop receive(
        self, Link link, uint8_t* data, uint32_t length, Packet* packet, bint* ours,
        int64_t waited_ns, int64_t now_ns,
    ) noexcept nogil:
        """Deal with an opened message. If it gives a packet for this router, set `ours`."""
        cdef Cursor message = cursor_over(data, length)
        cdef Envelope envelope
        cdef bint ends_here
        cdef Drop reason = read_envelope(&message, &envelope, packet, now_ns - waited_ns)
        ours[0] = False
        if reason:
            return reason
        if envelope.first_sent_ns:  # its age is as of when it entered the link
            envelope.first_sent_ns -= link.in_flight.transit_ns
        if not envelope.traffic.is_message:
            self.zone_table.give_rules(packet)
            if link.current is not None:
                link.current.port.show(INBOUND, packet)
        reason = self.steer(link, &envelope, packet, &ends_here, now_ns)
        if not ends_here:
            return reason
        if envelope.way:
            reason = self.reordering.note_way(&envelope, ECHO_LENGTH + length, now_ns)
        if reason or envelope.confirms:
            return reason if reason else self.hear_confirmation(&envelope, packet, now_ns)

        reason = self.origins.keep_first(&envelope, now_ns)
        if envelope.wants_confirmation and reason in (PASS, DUPLICATE):
            self.confirm(&envelope, now_ns)
        if reason:
            return reason
        if envelope.is_note:
            return self.notes.add(self.events, envelope.origin, packet.ip, packet.length)
        if envelope.is_ordered and self.reordering.holds_back(&envelope, packet, now_ns):
            return PASS
        return self.accept(packet, envelope.is_bonded, ours, now_ns)

    cdef inline Drop steer(
        self, Link link, Envelope* envelope, Packet* packet, bint* ends_here, int64_t now_ns
    ) noexcept nogil:
        """Refuse what has come by a link, or relay it, or else set `ends_here`."""
        cdef Drop reason = PASS
        ends_here[0] = False
        if link.to_train:
            reason = self.check_train(link, envelope, packet, now_ns)
        if reason:
            return reason
        if has_expired(&envelope.traffic, now_ns):
            return EXPIRED
        if envelope.destination != self.own_id:
            if self.on_train:
                return MISADDRESSED
            if self.joins_trains or not self.is_between_trains(envelope):
                return self.relay(link, envelope, packet, now_ns)
            if not self.is_ground(self.own_id):
                return BETWEEN_TRAINS
        ends_here[0] = True
        return PASS

    cdef inline Drop accept(
        self, Packet* packet, bint is_bonded, bint* ours, int64_t now_ns
    ) noexcept nogil:
        """A train's bond ends at its ground router, wherever its packets are going."""
        cdef PyObject* tunnel
        cdef Drop reason = PASS
        ours[0] = False
        if self.on_train:
            if self.inward is None or not self.inward.covers(destination_of(packet)):
                return MISADDRESSED
            reason = rewrite(packet, self.inward)
        elif is_bonded and not packet.zone:
            tunnel = self.by_address.find(destination_of(packet))
            if tunnel == NULL:
                return NO_ROUTE
            if (<Tunnel>tunnel).to.id != self.own_id and not (<Tunnel>tunnel).to_train:
                # It gets a new count of hops, and two ground routers' routes may disagree.
                if (<Tunnel>tunnel).service and age(packet):
                    return TTL_EXPIRED
                return self.send(packet, 0, now_ns)
        ours[0] = reason == PASS
        return reason

    cdef inline bint is_between_trains(self, const Envelope* envelope) noexcept nogil:
        cdef PyObject* origin
        cdef PyObject* destination
        if envelope.traffic.is_message:
            return False
        destination = self.by_id.find(envelope.destination)
        if destination == NULL or not (<Tunnel>destination).to_train:
            return False
        origin = self.by_id.find(envelope.origin)
        return origin == NULL or (<Tunnel>origin).to_train

    cdef inline bint is_ground(self, uint32_t router) noexcept nogil:
        cdef PyObject* tunnel = self.by_id.find(router)
        return tunnel != NULL and (<Tunnel>tunnel).service

    cdef inline Drop hear_confirmation(
        self, const Envelope* envelope, const Packet* body, int64_t now_ns
    ) noexcept nogil:
        cdef PyObject* tunnel = self.by_id.find(envelope.origin)
        cdef Cursor entries = cursor_over(body.ip, body.length)
        if tunnel == NULL:
            return PASS
        if peek8(&entries) != WAY_FEEDBACK:
            self.resender.confirm(<Tunnel>tunnel, entries, now_ns)
        elif envelope.origin == (<Tunnel>tunnel).relayed.destination:
            self.pacer.is_due = True
            skip(&entries, 1)
            return (<Tunnel>tunnel).relayed.hear_feedback(rest_of(&entries), now_ns)
        return PASS

    cdef Drop check_train(
        self, Link link, Envelope* envelope, Packet* packet, int64_t now_ns
    ) noexcept nogil:
        """A train speaks only for itself, and its packets go where their address says."""
        cdef PyObject* tunnel
        if envelope.origin != link.peer_id or envelope.exit.router:
            return SPOOFED_SOURCE
        if envelope.confirms:
            return PASS
        if envelope.is_note:
            return check_trains_note(packet, &link.exempt_notes, now_ns)
        if not link.first <= source_of(packet) <= link.last:
            return SPOOFED_SOURCE
        if envelope.is_bonded:
            return PASS if self.is_ground(envelope.destination) else NO_ROUTE
        tunnel = self.for_trains.find(ZONES_ADDRESS if packet.zone else destination_of(packet))
        if tunnel == NULL:
            return NO_ROUTE
        if (<Tunnel>tunnel).service and (<Tunnel>tunnel).to.id != envelope.destination:
            return self.find_home(link, <Tunnel>tunnel, envelope)
        envelope.destination = (<Tunnel>tunnel).to.id
        return PASS

    cdef Drop find_home(self, Link link, Tunnel usual, Envelope* envelope) noexcept nogil:
        """All copies of a packet must meet at one ground router, so the train's choice holds."""
        cdef PyObject* home = self.by_id.find(envelope.destination)
        cdef bint reached = home != NULL and (<Tunnel>home).service
        cdef bint was_another = envelope.destination and usual.to.id == self.own_id
        if reached and (<Tunnel>home).service == usual.service:
            return PASS
        if not reached and envelope.destination and link.keeps_home:
            return NO_ROUTE
        if not reached and envelope.first_sent_ns:
            if was_another or envelope.first_sent_ns < self.grounds_changed_ns:
                return BEFORE_START
        envelope.destination = usual.to.id
        return PASS

    cdef Drop relay(
        self, Link came_by, Envelope* envelope, Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef bint by_exit = envelope.exit.router not in (0, self.own_id)
        cdef uint32_t toward = envelope.exit.router if by_exit else envelope.destination
        cdef PyObject* tunnel = self.by_id.find(toward)
        cdef Paths paths
        cdef Path* path
        cdef uint32_t index, taken
        if trace != NULL:
            trace.is_relayed, trace.toward = True, toward
        if not envelope.hops_left:
            return HOP_LIMIT
        if tunnel == NULL:
            return NO_ROUTE
        envelope.hops_left -= 1
        envelope.has_copies = True  # for all that we know
        self.weigh(<Tunnel>tunnel, envelope, packet, now_ns)
        if not (envelope.is_ordered or packet.best_priority):  # if we have the origin's classes
            envelope.traffic.share = self.classifier.treatments[envelope.traffic_class].share
        if (<Tunnel>tunnel).is_narrow and not envelope.traffic.is_message:
            clamp_mss(packet, self.room_for(packet, (<Tunnel>tunnel).fitting(self.mtu)))

        if envelope.exit.router == self.own_id:
            paths, envelope.exit.router = (<Tunnel>tunnel).direct_by(envelope.exit.medium), 0
        else:
            paths = (<Tunnel>tunnel).by_policy[<int>envelope.policy]
        taken = working(&paths)
        if envelope.policy != ALL_MEDIA or not (<Tunnel>tunnel).to_train:
            taken &= -taken
        for index in range(paths.count):
            path = &paths.each[index]
            if not taken >> index & 1:
                continue
            if (<Link>path.link).peer_id == came_by.peer_id:
                passes_by(path, WRONG_WAY, False)
            elif envelope.is_bonded and not (<Link>path.link).has_feedback():
                passes_by(path, NO_ROUTE, False)  # an older router; the origin will soon know
            elif admits(path, envelope, False, now_ns):
                queue_for(path, envelope[0], packet, now_ns)
        return PASS if paths.count else NO_MEDIUM

    # Confirming

    cdef inline void confirm(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        cdef uint8_t* entry
        cdef bint full = self.confirmations_length == sizeof(self.confirmations)
        if full or envelope.origin != self.confirming:
            self.flush(now_ns)
        entry = put8(self.confirmations + self.confirmations_length, envelope.traffic_class)
        put64(entry, envelope.number)
        self.confirming = envelope.origin
        self.confirmations_length += CONFIRMATION_LENGTH

    cdef void flush(self, int64_t now_ns) noexcept nogil:
        """Send the confirmations of this cycle in one message, by the way that loses least."""
        cdef Packet body = bare_packet(&self.confirmations[0], self.confirmations_length, 0)
        if body.length:
            self.confirmations_length = 0
            self.answer(self.confirming, LEAST_LOSS, &body, now_ns)

    cdef void answer(
        self, uint32_t origin, Policy policy, const Packet* body, int64_t now_ns
    ) noexcept nogil:
        cdef PyObject* tunnel = self.by_id.find(origin)
        cdef Envelope envelope
        cdef Paths* paths
        cdef Path* path
        if tunnel == NULL:
            return
        address(&envelope, self.own_id, origin, policy, 0)
        envelope.confirms = envelope.traffic.is_message = True
        paths = &(<Tunnel>tunnel).by_policy[<int>policy]
        if paths.count:
            path = &paths.each[lowest_bit(working(paths))]
            queue_for(path, envelope, body, now_ns)
            if risk_of(path, now_ns) > ACCEPTED_RISK and paths.count > 1:
                queue_for(&paths.each[path == &paths.each[0]], envelope, body, now_ns)

    cdef void tick(self, int64_t now_ns) noexcept nogil:
        cdef uint8_t feedback[1 + RELAYED_WAYS * MAX_FEEDBACK]
        cdef Packet body = bare_packet(&feedback[0], 0, 0)
        cdef Ring* place = self.reordering.owed.after
        cdef Sender* sender
        self.resender.tick(now_ns)
        self.reordering.tick(now_ns)
        while place != &self.reordering.owed:
            sender, place = <Sender*>place, place.after
            body.length = self.reordering.report(sender, feedback, now_ns)
            if body.length:
                self.answer(sender.origin, LEAST_DELAY, &body, now_ns)
