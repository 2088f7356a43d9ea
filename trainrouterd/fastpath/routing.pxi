# The pipeline's second half: where a packet goes, once it is open and its source is checked.


cdef class Routing(Context):
    cdef readonly LocalPort local
    cdef TapPort tap  # the local port again, if it is that kind
    cdef readonly CarPort low, high
    cdef Directory directory  # None on the ground
    cdef public Ritp ritp  # None in a car with no radio
    cdef ErrorWriter errors
    cdef PingAnswerer pings
    cdef int64_t now_ns
    cdef int64_t waited_ns  # how long a pause of ours has kept what is being read
    cdef uint32_t exceeded_mtu  # of the port that last said TOO_BIG

    @cython.final
    cdef inline Drop enter(self, Packet* packet) noexcept nogil:
        """Route a packet from the local port. With a TAP, no kernel has routed it before us."""
        if self.tap is None:
            return self.route(packet)
        if self.directory is None:
            return NO_ROUTE
        if self.is_gateway(destination_of(packet)):
            return self.deliver(packet)
        return TTL_EXPIRED if age(packet) else self.route(packet)

    @cython.final
    cdef Drop route(self, Packet* packet) noexcept nogil:
        """Find the way for a packet that did not come along the train."""
        cdef uint32_t destination = destination_of(packet)
        cdef Journey journey = new_journey(UNCLASSIFIED)
        cdef Drop reason
        if self.directory is not None and self.directory.on_board(destination):
            reason = self.directory.look_up(destination, &journey.tag)
            return reason if reason else self.along_train(packet, &journey)
        return self.off_board(packet, &journey)

    cdef void carry(self, Packet* packet, uint8_t priority) noexcept nogil:
        cdef Journey journey = new_journey(priority)
        cdef Drop reason = NO_ROUTE
        self.now_ns = monotonic_ns()
        if self.directory is not None and self.directory.on_board(destination_of(packet)):
            reason = self.directory.look_up(destination_of(packet), &journey.tag)
        self.drops.note(reason if reason else self.along_train(packet, &journey))

    @cython.final
    cdef Drop off_board(self, Packet* packet, const Journey* journey) noexcept nogil:
        """Into RITP, here or in the formation's radio car."""
        cdef int32_t side = HERE if self.directory is None else self.directory.side_of_radio()
        if not is_unicast(destination_of(packet)):
            return NO_ROUTE
        if is_redirect(packet):  # as the kernel sends when it passes one train's packet to another
            return STAYS_ON_LAN
        if self.waited_ns and self.has_outlived_its_class(packet):
            return EXPIRED
        if side != HERE:
            return self.pass_on(side, packet, journey)
        if self.ritp is None:
            return NO_ROUTE
        self.exceeded_mtu = self.ritp.mtu
        return self.ritp.send(packet, self.waited_ns, self.now_ns)

    @cython.final
    cdef Drop along_train(self, Packet* packet, const Journey* journey) noexcept nogil:
        cdef uint32_t destination = destination_of(packet)
        cdef int32_t side = self.directory.side_toward(destination)
        if not self.directory.relative(destination) and journey.tag != self.directory.own_tag():
            return STALE_TOPOLOGY
        if self.waited_ns and self.has_outlived_its_class(packet):
            return EXPIRED
        if side == HERE:
            return self.deliver(packet) if self.directory.in_this_car(destination) else NO_CAR
        return self.pass_on(side, packet, journey)

    @cython.final
    cdef inline Drop pass_on(
        self, int32_t side, Packet* packet, const Journey* journey
    ) noexcept nogil:
        if side == journey.came_from:
            return WRONG_WAY
        if side == LOW:
            self.exceeded_mtu = self.low.mtu
            return self.low.send(packet, journey, self.now_ns)
        self.exceeded_mtu = self.high.mtu
        return self.high.send(packet, journey, self.now_ns)

    @cython.final
    cdef bint has_outlived_its_class(self, const Packet* packet) noexcept nogil:
        cdef uint8_t traffic_class
        if self.low.classifier is None:
            return False
        traffic_class = self.low.classifier.class_of(packet)
        return 0 < self.low.classifier.treatments[traffic_class].lifetime_ns <= self.waited_ns

    @cython.final
    cdef Drop deliver(self, Packet* packet) noexcept nogil:
        cdef Drop reason
        if trace != NULL:
            trace.port = <PyObject*>self.local
        if self.is_gateway(destination_of(packet)):
            if not self.pings.answer(packet):
                return NO_SERVICE
            return self.route(packet) if trace == NULL else PASS
        if self.tap is not None and not self.is_gateway(source_of(packet)) and age(packet):
            return TTL_EXPIRED
        reason = self.local.admit(packet, self.now_ns)
        self.exceeded_mtu = self.local.mtu
        if reason or trace != NULL:
            return reason
        self.local.show(OUTBOUND, packet)
        return self.local.send(packet, self.now_ns)

    @cython.final
    cdef inline void refuse(self, Packet* packet, Drop reason) noexcept nogil:
        """Count a routed packet's drop, if it was one, and tell its sender."""
        cdef Packet error
        if not reason:
            return
        if trace != NULL:
            trace.refusal = reason
            return
        self.drops.note(reason)
        if not self.errors.write(&error, packet, reason, self.exceeded_mtu, self.now_ns):
            return
        if self.directory is None:
            self.drops.note(self.deliver(&error))
        else:
            self.drops.note(self.route(&error))

    @cython.final
    cdef inline bint is_gateway(self, uint32_t address) noexcept nogil:
        return self.tap is not None and address == self.tap.router
