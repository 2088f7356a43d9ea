# The pipeline's second half: where a packet goes, once it is open and its source is checked.
#
# A zone's addresses have two forms (zones/zone.pxi). On board, a packet has the shared form from
# `enter` until `deliver`. On the ground, it has it only in RITP. Whatever is refused has the form
# in which it travels there, so that the error can go back the same way.


cdef class Routing(Context):
    cdef readonly LocalPort local
    cdef readonly Zone main
    cdef Zones zones
    cdef Allowed allowed  # None if nothing may pass between zones
    cdef NameService names  # None unless zones have a name server
    cdef Conversations talk
    cdef readonly CarPort low, high
    cdef Directory directory  # None on the ground
    cdef public Ritp ritp  # None in a car with no radio
    cdef uint32_t router
    cdef ErrorWriter errors
    cdef PingAnswerer pings
    cdef int64_t now_ns
    cdef int64_t waited_ns  # how long a pause of ours has kept what is being read
    cdef uint32_t exceeded_mtu  # of the port that last said TOO_BIG
    cdef uint8_t copy[MAX_PACKET]

    # From a zone's port

    @cython.final
    cdef inline Drop enter(self, Zone zone, Packet* packet) noexcept nogil:
        """Where we are the gateway, no kernel has routed the packet before us."""
        if self.allowed is None and not (zone.gateway or zone.rules.ends_at_couplings):
            return self.route(packet, UNCLASSIFIED)
        if self.directory is not None:
            return self.enter_on_board(zone, packet)
        if zone is self.main and zone.gateway:
            return NO_ROUTE
        return self.on_ground(zone, packet, True)

    @cython.final
    cdef Drop enter_on_board(self, Zone zone, Packet* packet) noexcept nogil:
        cdef bint ages = zone.gateway not in (0, source_of(packet), destination_of(packet))
        cdef int into = self.leave(zone, packet)
        cdef uint8_t priority = UNCLASSIFIED
        if into == NOWHERE:
            return zone.refuses(NOT_ALLOWED)
        if into != zone.rules.number:  # no later stage knows both addresses' own forms
            priority = self.low.priority_of(packet)
        if is_zoned(packet):
            rewrite_ends(packet, zone.inward, (<Zone>self.zones.by_number[into]).inward)
        return TTL_EXPIRED if ages and age(packet) else self.route(packet, priority)

    @cython.final
    cdef int leave(self, Zone zone, Packet* packet) noexcept nogil:
        """On board: the number of the zone that it goes on in, or NOWHERE if it may not go on."""
        cdef uint32_t destination = destination_of(packet), shared = zone.as_shared(destination)
        cdef int into = self.cross(zone, packet)
        if into != zone.rules.number or not self.directory.on_board(shared):
            return into
        if self.directory.relative(shared):
            return NOWHERE if zone.rules.ends_at_couplings else into
        if zone is not self.main and not zone.inward.covers(destination):  # it is main's address
            return NOWHERE
        if zone.rules.is_for_guests and zone.gateway not in (source_of(packet), destination):
            return NOWHERE
        return into

    @cython.final
    cdef inline int cross(self, Zone zone, Packet* packet) noexcept nogil:
        """Put it in another zone, if a rule says so. Returns the number of its zone."""
        cdef int into = zone.rules.number
        if self.allowed is not None and self.allowed.may_concern(into, destination_of(packet)):
            into = self.allowed.lets_out(into, packet, self.now_ns)
        if into != zone.rules.number:
            packet.zone = self.zone_table.rules[into].tag
            hold_to(packet, self.zone_table.rules[into].best_priority)
            if trace != NULL:
                trace.crossed_into = into
        return into

    # On the ground

    @cython.final
    cdef inline Drop from_train(self, Packet* packet) noexcept nogil:
        cdef PyObject* zone = self.zones.by_number[packet.rules.number]
        if not packet.zone and self.allowed is None:
            return self.hand_out(self.main, packet)
        if zone == NULL or (<Zone>zone).port is None:
            return NO_ZONE
        rewrite_ends(packet, (<Zone>zone).outward, self.main.outward)
        self.refuse(packet, self.on_ground(<Zone>zone, packet, False))
        return PASS

    @cython.final
    cdef Drop on_ground(self, Zone zone, Packet* packet, bint from_port) noexcept nogil:
        """What one train sends to another passes the firewall that is beyond the zone's port."""
        cdef uint32_t destination = destination_of(packet)
        cdef uint8_t number = self.cross(zone, packet)
        cdef PyObject* into = self.zones.by_number[number]
        if into == <PyObject*>zone:
            if from_port and (zone is self.main or self.leads_to_train(zone, destination)):
                return self.to_train(zone, packet)
            if zone.rules.is_for_guests and self.leads_to_train(zone, destination):
                return zone.refuses(NOT_ALLOWED)
            return self.hand_out(zone, packet)
        if not self.allowed.lets_in(zone.rules.number, number, packet, self.now_ns):
            return zone.refuses(NOT_ALLOWED)
        packet.source_zone, packet.rules = packet.zone, (<Zone>into).rules
        if packet.zone and self.leads_to_train(<Zone>into, destination):
            return self.to_train(<Zone>into, packet)
        return self.hand_out(<Zone>into, packet)

    @cython.final
    cdef inline bint leads_to_train(self, Zone zone, uint32_t address) noexcept nogil:
        if self.ritp is None or zone.rules.size and not zone.inward.covers(address):
            return False
        return self.ritp.is_a_trains(zone.as_shared(address))

    @cython.final
    cdef Drop to_train(self, Zone zone, Packet* packet) noexcept nogil:
        cdef Drop reason
        if zone is self.main:
            return self.route(packet, UNCLASSIFIED)
        if source_of(packet) != zone.gateway and age(packet):
            return TTL_EXPIRED
        rewrite_ends(packet, self.main.inward, zone.inward)
        reason = self.route(packet, UNCLASSIFIED)
        if error_for(reason):
            rewrite_ends(packet, self.main.outward, zone.outward)
        return reason

    # Along the train, and into RITP

    @cython.final
    cdef Drop route(self, Packet* packet, uint8_t priority) noexcept nogil:
        """Find the way for a packet that did not come along the train."""
        cdef Journey journey = new_journey(priority)
        cdef Drop reason
        if self.directory is not None and self.directory.on_board(destination_of(packet)):
            reason = self.look_up(packet, &journey)
            return reason if reason else self.along_train(packet, &journey)
        return self.off_board(packet, &journey)

    @cython.final
    cdef inline Drop look_up(self, const Packet* packet, Journey* journey) noexcept nogil:
        """In another zone, only the formation that it is for knows what its address says."""
        cdef Drop reason = self.directory.look_up(destination_of(packet), &journey.tag)
        return PASS if reason == NO_CAR and packet.zone else reason

    cdef void carry(self, Packet* packet, uint8_t priority) noexcept nogil:
        cdef bint has_way = self.directory is not None and self.directory.on_board(
            destination_of(packet)
        )
        self.now_ns = monotonic_ns()
        self.drops.note(self.route(packet, priority) if has_way else NO_ROUTE)

    @cython.final
    cdef Drop off_board(self, Packet* packet, const Journey* journey) noexcept nogil:
        """Into RITP, here or in the formation's radio car."""
        cdef int32_t side = HERE if self.directory is None else self.directory.side_of_radio()
        if not is_unicast(destination_of(packet)):
            return NO_ROUTE
        if is_redirect(packet):  # as the kernel sends when it passes one train's packet to another
            return STAYS_ON_LAN
        if packet.zone != packet.source_zone:
            return NOT_ALLOWED
        if self.waited_ns and self.has_outlived_its_class(packet):
            return EXPIRED
        if side != HERE:
            return self.pass_on(side, packet, journey)
        if self.ritp is None:
            return NO_ROUTE
        self.exceeded_mtu = self.ritp.room_for(packet, self.ritp.mtu)
        return self.ritp.send(packet, self.waited_ns, self.now_ns)

    @cython.final
    cdef Drop along_train(self, Packet* packet, const Journey* journey) noexcept nogil:
        cdef uint32_t destination = destination_of(packet)
        cdef int32_t side = self.directory.side_toward(destination)
        cdef bint is_for_us = not self.directory.relative(destination)
        cdef PyObject* zone
        if is_for_us and journey.tag != self.directory.own_tag():
            return STALE_TOPOLOGY
        if self.waited_ns and self.has_outlived_its_class(packet):
            return EXPIRED
        if is_for_us and packet.zone:
            zone = self.zones.find(packet.zone)
            if zone == NULL or (<Zone>zone).hosts is not None:
                return self.seek(zone, packet, journey)
        if side == HERE:
            return self.deliver(packet) if self.directory.in_this_car(destination) else NO_CAR
        return self.pass_on(side, packet, journey)

    @cython.final
    cdef Drop seek(self, PyObject* zone, Packet* packet, const Journey* journey) noexcept nogil:
        """For an address that does not tell us its car. If we have not heard it, try everywhere.

        A network has one port in the formation, but that of guests may have one in each car.
        """
        cdef bint has_port = zone != NULL and (<Zone>zone).port is not None, has_gone = False
        cdef uint32_t destination = destination_of(packet)
        cdef int32_t side = UNKNOWN_SIDE
        if zone != NULL:
            destination = as_own((<Zone>zone).rules, destination)
            side = (<Zone>zone).hosts.side_of(destination - (<Zone>zone).lan, self.now_ns)
        if has_port and (side == HERE or destination == (<Zone>zone).gateway):
            return self.deliver(packet)
        if has_port and not (<Zone>zone).rules.is_for_guests:
            return self.deliver(packet)
        if side in (LOW, HIGH) and self.leads_inside(side, journey):
            return self.pass_on(side, packet, journey)
        for side in range(LOW, HIGH + 1, 2):
            if self.leads_inside(side, journey):
                self.pass_copy_on(side, packet, journey)
                has_gone = True
        return self.deliver(packet) if has_port else PASS if has_gone else NOT_HERE

    @cython.final
    cdef inline bint leads_inside(self, int32_t side, const Journey* journey) noexcept nogil:
        cdef PyObject* port = <PyObject*>self.low if side == LOW else <PyObject*>self.high
        return side != journey.came_from and (<CarPort>port).joined and (
            (<CarPort>port).coupling is None
        )

    @cython.final
    cdef void pass_copy_on(
        self, int32_t side, Packet* packet, const Journey* journey
    ) noexcept nogil:
        cdef Packet copy
        cdef Drop reason
        copy_packet(&copy, self.copy, packet)
        reason = self.pass_on(side, &copy, journey)
        self.drops.note(reason if trace == NULL else PASS)

    @cython.final
    cdef inline Drop pass_on(
        self, int32_t side, Packet* packet, const Journey* journey
    ) noexcept nogil:
        if side == journey.came_from:
            return WRONG_WAY
        if side == LOW:
            self.exceeded_mtu = self.low.mtu_for(packet)
            return self.low.send(packet, journey, self.now_ns)
        self.exceeded_mtu = self.high.mtu_for(packet)
        return self.high.send(packet, journey, self.now_ns)

    @cython.final
    cdef bint has_outlived_its_class(self, const Packet* packet) noexcept nogil:
        cdef uint8_t traffic_class
        if self.low.classifier is None:
            return False
        traffic_class = self.low.classifier.class_of(packet)
        return 0 < self.low.classifier.treatments[traffic_class].lifetime_ns <= self.waited_ns

    # To a zone's port

    @cython.final
    cdef inline Drop deliver(self, Packet* packet) noexcept nogil:
        """On board."""
        cdef PyObject* zone
        cdef PyObject* source_zone
        if not is_zoned(packet):
            return self.hand_out(self.main, packet)
        zone, source_zone = self.zones.find(packet.zone), self.zones.find(packet.source_zone)
        if zone == NULL or (<Zone>zone).port is None:
            return NO_ZONE
        if source_zone == NULL:
            return (<Zone>zone).refuses(NOT_ALLOWED)
        return self.deliver_zoned(<Zone>source_zone, <Zone>zone, packet)

    @cython.final
    cdef Drop deliver_zoned(self, Zone senders, Zone zone, Packet* packet) noexcept nogil:
        cdef uint32_t source = source_of(packet)
        cdef Drop reason
        if senders.inward.covers(source) and not senders.outward.covers(source):
            return zone.refuses(SPOOFED_SOURCE)  # it would pass for one of this formation's
        if not zone.is_on_lan(as_own(zone.rules, destination_of(packet))):
            return NO_HOST
        rewrite_ends(packet, senders.outward, zone.outward)
        if senders is not zone and (self.allowed is None or not self.allowed.lets_in(
            senders.rules.number, zone.rules.number, packet, self.now_ns
        )):
            return zone.refuses(NOT_ALLOWED)
        reason = self.hand_out(zone, packet)
        if error_for(reason):
            rewrite_ends(packet, senders.inward, zone.inward)
        return reason

    @cython.final
    cdef Drop hand_out(self, Zone zone, Packet* packet) noexcept nogil:
        cdef uint32_t destination = destination_of(packet)
        cdef Drop reason
        if trace != NULL:
            trace.port = <PyObject*>zone.port
        if zone.gateway:
            if destination == zone.gateway:
                return self.serve(zone, packet)
            if self.names is not None and self.names.takes_answer(zone, packet, self.now_ns):
                return PASS
            if not (zone.tap.hop_toward(destination) and is_unicast(destination)):
                return NO_ROUTE
            if source_of(packet) != zone.gateway and age(packet):
                return TTL_EXPIRED
        reason = zone.port.admit(packet, self.now_ns)
        if not reason and zone.hosts is not None:
            reason = zone.hosts.charge(destination - zone.lan, TO_HOST, packet.length, self.now_ns)
        self.exceeded_mtu = zone.port.mtu
        if reason or trace != NULL:
            return reason
        zone.port.show(OUTBOUND, packet)
        count_out(&zone.counts, packet)
        return zone.port.send(packet, self.now_ns)

    @cython.final
    cdef Drop serve(self, Zone zone, Packet* packet) noexcept nogil:
        """For our own address in a zone. A guest gets DNS in a car, and nothing else."""
        cdef bint has_names = self.names is not None and zone is not self.main
        if zone.rules.is_for_guests:
            has_names = has_names and zone.is_on_lan(source_of(packet))
        if has_names and self.names.takes_query(zone, packet):
            return PASS
        if zone.rules.is_for_guests and not (
            self.directory is None and zone.is_on_lan(source_of(packet))
        ):
            return zone.refuses(NOT_ALLOWED)
        if not self.pings.answer(packet):
            return NO_SERVICE
        if trace == NULL:
            self.answer(zone, packet)
        return PASS

    @cython.final
    cdef void answer(self, Zone zone, Packet* packet) noexcept nogil:
        """Send a packet of our own, as if it had entered by the zone's port."""
        zone.take_in(packet)
        self.drops.note(self.enter(zone, packet))

    @cython.final
    cdef void give_up_hosts(self, Zone zone) noexcept nogil:
        cdef PyObject* senders
        cdef Packet packet
        cdef uint32_t host
        for host in range(zone.tap.hosts.size):
            while zone.tap.give_up(host, &packet, self.now_ns):
                senders = self.zones.find(packet.source_zone)
                if self.directory is not None and senders != NULL:
                    rewrite_ends(&packet, (<Zone>senders).inward, zone.inward)
                self.refuse(&packet, NOT_HERE if zone.tap.is_for_guests else NO_HOST)

    # Refusing

    @cython.final
    cdef inline void refuse(self, Packet* packet, Drop reason) noexcept nogil:
        """Count a routed packet's drop, if it was one, and tell its sender."""
        if not reason:
            return
        if trace != NULL:
            trace.refusal = reason
            return
        self.drops.note(reason)
        if error_for(reason):
            self.report(packet, reason)

    @cython.final
    cdef void report(self, Packet* packet, Drop reason) noexcept nogil:
        """The error comes from our address in the zone that the packet was for."""
        cdef PyObject* zone = self.zones.find(packet.zone)
        cdef uint32_t router = 0 if zone == NULL else (<Zone>zone).gateway
        cdef Packet error
        if zone == <PyObject*>self.main:
            router = self.router
        elif router and self.directory is not None:
            router = (<Zone>zone).as_shared(router)
        if not router or not self.errors.write(
            &error, router, packet, reason, self.exceeded_mtu, self.now_ns
        ):
            return
        (<Zone>zone).take_in(&error)
        if self.directory is not None:
            error.zone = packet.source_zone
            self.drops.note(self.route(&error, UNCLASSIFIED))
        elif packet.zone:
            self.drops.note(self.on_ground(<Zone>zone, &error, True))
        else:
            self.drops.note(self.hand_out(self.main, &error))
