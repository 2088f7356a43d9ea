# The one pipeline, for every role. Its functions follow the packet:
#
#   read a batch → open, drop duplicates → check source → route → classify → choose media
#                → limit, share → rewrite → class queue → seal → write a batch
#
# It goes on in routing.pxi. A cycle serves one ready descriptor, reads the clock once, and ends by
# flushing every port.

cdef enum:
    # A cycle ends at either bound, so that no descriptor starves the others.
    LOCAL_BATCH = 64
    LOCAL_BATCH_BYTES = 1 << 18
    FRAME_ROOM = MAX_PACKET + 64
    LOCAL_BACKLOG = 4096  # more packets than the kernel keeps for us


@cython.final
cdef class Pipeline(Routing):
    """`local` is the port of main, and `router` our address there."""

    cdef readonly Sessions sessions
    cdef readonly Keepalives keepalives
    cdef readonly Pacer car_pacer
    cdef readonly Multicast multicast  # main's
    cdef readonly Notes car_notes
    cdef readonly Lending lending
    cdef readonly Pauses pauses

    cdef PyObject* ports[MAX_PORTS]
    cdef uint32_t port_count
    cdef PyObject* multicast_of[ZONE_NUMBERS]
    cdef list owned
    cdef Carriers carriers
    cdef Inbox inbox
    cdef uint8_t* frame
    cdef uint8_t* spare  # for a packet of our own

    def __cinit__(self, LocalPort local not None, uint32_t router):
        self.drops, self.memory = local.drops, Memory()
        self.sessions = Sessions()
        self.local, self.router, self.owned = local, router, []
        self.pacer, self.ranking, self.arrived = Pacer(), Ranking(), Recent()
        self.pings, self.car_notes, self.pauses = PingAnswerer(), Notes(), Pauses()
        self.spare = <uint8_t*>allocate(MAX_PACKET, 1)
        self.inbox, self.events, self.errors = Inbox(), Events(), ErrorWriter()
        self.zone_table, self.carriers = ZoneTable(), Carriers(router)
        self.zones = Zones(self.zone_table)
        self.lending = Lending(self, self.inbox, router)
        self.low = CarPort(self.drops, self.memory, self.events, self.carriers, LOW)
        self.high = CarPort(self.drops, self.memory, self.events, self.carriers, HIGH)
        self.keepalives, self.car_pacer = Keepalives([*self.low.cables, *self.high.cables]), Pacer()
        self.frame = <uint8_t*>allocate(FRAME_ROOM, 1)
        lan, gateway = (router & ~0xffU, router | 0xff), router * isinstance(local, TapPort)
        self.main = self.add_zone(tables.ZoneLayout("main", MAIN, lan, gateway), local)
        self.multicast = self.multicast_in(self.main)
        self.multicast_of[<int>UNKNOWN_ZONE] = <PyObject*>self.multicast
        for port in (self.low, self.high, *[self.multicast.lan] * (not gateway)):
            self.add_port(port)

    def __dealloc__(self):
        free(self.frame)
        free(self.spare)

    def add_port(self, Port port not None):
        if self.port_count == MAX_PORTS:
            raise ValueError("too many ports")
        self.owned.append(port)
        port.ranking = self.ranking
        self.ports[self.port_count] = <PyObject*>port
        self.port_count += 1

    def add_zone(self, layout, LocalPort port):
        """Zones are numbered in this order. `port` is None in a car that only passes it on."""
        if layout.tag and port is not None and not isinstance(port, TapPort):
            raise TypeError("only main can be routed by the kernel")
        cdef Zone zone = self.zones.add(layout, port)
        multicast = Multicast(zone, self.low, self.high, self.events, self.router)
        self.owned.append(multicast)
        self.multicast_of[zone.rules.number] = <PyObject*>multicast
        if port is not None:
            port.zone = zone.rules.number
            self.add_port(port)
        return zone

    def multicast_in(self, Zone zone not None):
        return <Multicast>self.multicast_of[zone.rules.number]

    def allow(self, list rules):
        """Replace the rules for what may pass between zones."""
        if any([max(rule.from_zone, rule.to_zone) >= self.zone_table.count for rule in rules]):
            raise ValueError("a rule names no zone")
        self.allowed = Allowed(rules, self.conversations()) if rules else None

    def serve_names(self, LocalPort port not None):
        """Give the zones' DNS packets to this TUN."""
        self.names = NameService(port, self.conversations())
        self.add_port(port)

    cdef Conversations conversations(self):
        self.talk = self.talk or Conversations()
        return self.talk

    def set_directory(self, Directory directory not None):
        self.directory = directory

    def poll(self, Port port not None):
        """Run one cycle for a port. Return how many reads it made."""
        cdef bint local = isinstance(port, LocalPort), inter_car = isinstance(port, CablePort)
        cdef uint32_t reads
        if not local and not isinstance(port, UdpPort):
            raise TypeError("that is not one of this pipeline's ports")
        with nogil:
            self.begin_cycle()
            reads = self.read_local(<LocalPort>port) if local else self.read_socket(port, inter_car)
        self.end_cycle()
        return reads

    def poll_tcp(self, MediumPort port not None, TcpSocket stream not None):
        """Run one cycle for a medium's TCP connection."""
        cdef Received received
        cdef Cursor unread
        cdef bint is_sealed
        cdef Drop reason
        with nogil:
            self.begin_cycle()
            unread = stream.read(self.inbox.buffers)
            while stream.take(&unread, &received, self.drops):
                is_sealed = received.length > 1 and received.data[1] == LINK_SEALED
                reason = self.from_medium(port, received.length, &received)
                stream.is_authentic |= is_sealed and not reason
                self.drops.note(reason)
            permit(self.inbox.buffers, TCP_READ)
        self.end_cycle()

    def empty_ports(self):
        """Run one cycle for all that terminals have sent until now."""
        cdef Zone zone
        self.begin_cycle()
        for zone in self.zones.owned:
            self.empty(zone)
        self.end_cycle()

    def pace(self):
        """Run one cycle for the pacer's descriptor: queues move on, and packets are resent."""
        self.begin_cycle()
        self.pacer.woken()
        self.end_cycle()

    def pace_cars(self):
        """Likewise for `car_pacer`: a neighbour that is quiet is asked, or given up."""
        self.begin_cycle()
        self.car_pacer.woken()
        self.end_cycle()

    def beat(self):
        """Call this every BEAT_S, and before saying anything that a pause would make untrue."""
        if self.begin_cycle():
            self.end_cycle()
        self.pauses.ran_ns = self.now_ns

    def send_notes(self, uint32_t destination, carriage, list notes, list ways=None):
        """Run one cycle that sends notes to a router or a train."""
        cdef Treatment treatment = to_treatment(carriage.treatment)
        cdef uint8_t traffic_class = carriage.traffic_class % MAX_CLASSES
        cdef Envelope envelope
        cdef Paths given = to_paths(ways or [])
        cdef Paths* pinned = NULL if ways is None else &given
        cdef bytes note
        cdef Packet body
        if self.ritp is None:
            raise ValueError("this router has no media")
        self.now_ns = monotonic_ns()
        address(
            &envelope, self.ritp.own_id, destination, unbonded(treatment.prefers.policy),
            treatment.priority,
        )
        treat(&envelope, traffic_class, &treatment, self.now_ns)
        envelope.is_note = envelope.traffic.is_message = True
        envelope.takes_no_copies = not carriage.spare_copies
        for note in notes:
            body = bare_packet(<uint8_t*>note, len(note), 0)
            self.drops.note(
                self.ritp.send_note(&envelope, treatment.prefers, &body, pinned, self.now_ns)
            )
        self.end_sending()

    def send_car_note(self, uint8_t car, bytes note not None):
        """Run one cycle that sends a note to the daemon in another car of our formation."""
        cdef Packet packet
        if self.directory is None or len(note) > FITS_ANY_MEDIUM:
            raise ValueError("this is no car, or the note is too long")
        self.now_ns = monotonic_ns()
        memcpy(self.spare + IP_HEADER, <const char*>note, len(note))
        packet = own_packet(
            self.spare, BETWEEN_CARS, self.router, self.directory.router_of(car), len(note)
        )
        self.carry(&packet, BEST_PRIORITY)
        self.end_sending()

    def tick(self):
        """Where we are a gateway, call this four times a second. It repeats ARP, and gives up."""
        cdef Zone zone
        self.now_ns = monotonic_ns()
        for zone in self.zones.owned:
            if zone.tap is not None and zone.tap.hosts.waiting:
                with nogil:
                    self.give_up_hosts(zone)
        self.end_cycle()

    cdef inline bint begin_cycle(self) noexcept nogil:
        """Whether a pause has ended. A zone's port stamps nothing, so it is then emptied first."""
        cdef uint32_t number
        self.now_ns = monotonic_ns()
        if not self.pauses.has_just_ended(self.events, self.now_ns):
            return False
        self.waited_ns = self.pauses.length_ns
        for number in range(self.zone_table.count):
            self.empty(<Zone>self.zones.by_number[number])
        self.waited_ns = 0
        return True

    cdef void empty(self, Zone zone) noexcept nogil:
        cdef uint32_t reads = zone.port is not None, total = 0
        while reads and total < LOCAL_BACKLOG:
            reads = self.read_local(zone.port)
            total += reads

    cdef void flush(self) noexcept nogil:
        cdef uint32_t index
        if self.ritp is not None:
            self.serve_waiters()
            self.ritp.flush(self.now_ns)
        self.lending.flush()
        if self.directory is not None:
            self.watch_cars()
            self.serve_cars()
        for index in range(self.port_count):
            if (<Port>self.ports[index]).unflushed:
                (<Port>self.ports[index]).flush()
        self.low.answer()
        self.high.answer()
        self.car_pacer.settle()
        self.pacer.settle()

    cdef void flush_cars(self) noexcept nogil:
        self.serve_cars()
        self.low.flush()
        self.high.flush()
        self.car_pacer.settle()
        self.pacer.settle()

    cdef inline void serve_cars(self) noexcept nogil:
        self.car_pacer.wake_by(min(self.low.serve(self.now_ns), self.high.serve(self.now_ns)))

    cdef inline void watch_cars(self) noexcept nogil:
        cdef int64_t lateness_ns = self.keepalives.lateness_ns(self.now_ns)
        self.keepalives.cycle_ns = self.now_ns
        self.car_pacer.wake_by(self.low.watch(lateness_ns, self.now_ns))
        self.car_pacer.wake_by(self.high.watch(lateness_ns, self.now_ns))

    cdef inline void serve_waiters(self) noexcept nogil:
        if self.pacer.takes_turn(self.now_ns):
            self.pacer.serve(self.now_ns)
            self.ritp.tick(self.now_ns)
            self.deliver_ordered()
            self.ritp.repair(self.now_ns)
            self.pacer.is_due = False
            self.pacer.send(self.now_ns)

    cdef end_sending(self):
        """Python began this cycle and may be in the middle of anything, so calls to it wait."""
        with nogil:
            self.flush()
        if self.events.count or self.events.calls:
            self.events.collect()
            self.pacer.wake_by(self.now_ns)
            self.pacer.settle()

    cdef end_cycle(self):
        with nogil:
            self.flush()
        if self.events.count or self.events.calls:
            for handler, arguments in self.events.take():
                if handler is not None:
                    handler(*arguments)

    # Reading

    cdef uint32_t read_local(self, LocalPort port) noexcept nogil:
        cdef virtio_net_hdr offload
        cdef ssize_t size, total = 0
        cdef uint32_t reads = 0
        while reads < LOCAL_BATCH and total < LOCAL_BATCH_BYTES:
            size = port.read(self.frame, FRAME_ROOM, &offload)
            if size < 0:
                break
            forbid(self.frame + size, FRAME_ROOM - size)
            if self.names is not None and port is self.names.port:
                self.drops.note(self.from_name_service(size, &offload))
            else:
                self.drops.note(self.from_local(
                    <Zone>self.zones.by_number[port.zone], <Multicast>self.multicast_of[port.zone],
                    port, size, &offload,
                ))
            permit(self.frame, FRAME_ROOM)
            reads += 1
            total += size
        return reads

    cdef uint32_t read_socket(self, Port port, bint inter_car) noexcept nogil:
        cdef int index, reads = self.inbox.fill(port.fd)
        cdef Received received
        cdef uint32_t size
        for index in range(reads):
            self.inbox.take(index, &received)
            self.waited_ns = self.pauses.wait_of(received.stamp_ns, self.now_ns)
            forbid(received.data + received.length, RECEIVE_ROOM - received.length)
            while True:
                size = min(received.segment_size, received.length)
                if inter_car:
                    self.drops.note(self.from_cable(<CablePort>port, size, &received))
                else:
                    self.drops.note(self.from_medium(<UdpPort>port, size, &received))
                received.data += size
                received.length -= size
                if not received.length:
                    break
            permit(self.inbox.buffers + index * RECEIVE_ROOM, RECEIVE_ROOM)
        self.waited_ns = 0
        return reads

    # Opening, and checking the source

    cdef Drop from_local(
        self, Zone zone, Multicast multicast, LocalPort port, uint32_t size, virtio_net_hdr* offload
    ) noexcept nogil:
        cdef uint32_t start = port.link_length
        cdef Segments segments
        cdef Packet packet
        cdef Drop reason
        cdef bint is_ip
        if port is multicast.lan:
            reason = multicast.lan.accept(self.frame, size, offload, self.now_ns, &is_ip)
            if not is_ip:
                return reason
        reason = open_segments(&segments, self.frame + start, size - start, offload)
        if reason:
            return reason
        zone.take_in(&segments.whole)
        if port is multicast.lan:
            if is_multicast(destination_of(&segments.whole)):
                return multicast.from_lan(&segments, self.directory, self.now_ns)
            if zone.tap is None:
                return STAYS_ON_LAN
        reason = self.check_sender(zone, &segments.whole)
        if reason:
            return reason
        if zone.hosts is not None and zone.rules.is_for_guests:
            if not zone.tap.hears(source_of(&segments.whole), self.frame + MAC_LENGTH, self.now_ns):
                return zone.refuses(SPOOFED_SOURCE)
        while next_segment(&segments, &packet):
            zone.port.show(INBOUND, &packet)
            count_in(&zone.counts, &packet)
            self.refuse(&packet, self.from_host(zone, &packet))
        return PASS

    cdef inline Drop check_sender(self, Zone zone, const Packet* packet) noexcept nogil:
        cdef uint32_t source = source_of(packet), destination = destination_of(packet)
        cdef bint may_be_beyond = False
        if self.directory is None:
            if zone is self.main:  # the kernel has routed it
                return PASS
            may_be_beyond = zone.tap.next_hop and is_unicast(source) and not (
                zone.rules.is_for_guests and self.leads_to_train(zone, source)
            )
        if protocol_of(packet) == IGMP:
            return STAYS_ON_LAN
        if not (zone.is_on_lan(source) or may_be_beyond) or source == zone.gateway:
            return zone.refuses(SPOOFED_SOURCE)
        if zone.is_on_lan(destination) and destination != zone.gateway:
            return WRONG_WAY
        return PASS

    cdef inline Drop from_host(self, Zone zone, Packet* packet) noexcept nogil:
        cdef uint32_t offset = source_of(packet) - zone.lan
        if zone.hosts is not None:
            zone.hosts.hear(offset, HERE, self.now_ns)
            if zone.hosts.charge(offset, FROM_HOST, packet.length, self.now_ns):
                return OVER_LIMIT
        return self.enter(zone, packet)

    cdef Drop from_name_service(self, uint32_t size, virtio_net_hdr* offload) noexcept nogil:
        cdef Segments segments
        cdef Packet packet
        cdef PyObject* zone
        cdef Drop reason = open_segments(&segments, self.frame, size, offload)
        while not reason and next_segment(&segments, &packet):
            zone = self.names.takes_back(self.zones, &packet, self.now_ns)
            if zone == NULL:
                return NOT_ALLOWED
            self.answer(<Zone>zone, &packet)
        return reason

    cdef Drop from_cable(self, CablePort cable, uint32_t size, Received* received) noexcept nogil:
        cdef Cursor datagram = cursor_over(received.data, size)
        cdef uint8_t version = read8(&datagram)
        cdef uint8_t kind = read8(&datagram)
        cdef PyObject* port = <PyObject*>self.low if cable.side == LOW else <PyObject*>self.high
        cdef Packet packet
        cdef Journey journey
        cdef Drop reason
        if self.directory is None or not is_link_local(&received.sender.address):
            return SPOOFED_SOURCE
        if not is_valid(&datagram):
            return MALFORMED
        if kind == CAR_HELLO:  # of any version, so that Python can report it
            return cable.hand_over(self.events, received, size)
        if version != CAR_VERSION:
            return UNKNOWN_VERSION
        reason = (<CarPort>port).unwrap(
            cable, received, kind, &datagram, &packet, &journey, self.now_ns
        )
        if reason or packet.ip == NULL:
            return reason
        if is_carrier(&packet):
            reason = self.carriers.open(&packet, self.directory.reach)
            if reason:
                return reason
        if not self.directory.is_between_routers(&packet):
            self.zone_table.give_rules(&packet)
        (<CarPort>port).show(INBOUND, &packet)
        return self.from_car(<CarPort>port, &packet, &journey)

    cdef inline Drop from_car(self, CarPort port, Packet* packet, Journey* journey) noexcept nogil:
        cdef Drop reason
        if self.directory.is_stray:
            return self.pass_on(-port.side, packet, journey)
        if port.coupling is not None and not self.lies_beyond(port, source_of(packet)):
            return SPOOFED_SOURCE
        if self.zone_table.is_configured or is_zoned(packet):
            reason = self.check_zone(port, packet, journey)
            if reason:
                return reason
        if is_multicast(destination_of(packet)):
            return (<Multicast>self.multicast_of[packet.rules.number]).from_train(
                packet, journey, self.directory, self.now_ns
            )
        if self.directory.is_between_routers(packet):
            if is_lending(packet, self.directory):
                return self.from_lending(packet)
            if self.directory.is_from_another_router(packet):
                return self.car_notes.add(
                    self.events, car_of(source_of(packet)), payload_of(packet),
                    payload_length(packet),
                )
        if self.directory.on_board(destination_of(packet)):
            reason = self.along_train(packet, journey)
        elif port.coupling is None:
            reason = self.off_board(packet, journey)
        else:
            return MISADDRESSED
        self.refuse(packet, reason)
        return PASS

    cdef inline bint lies_beyond(self, CarPort coupling, uint32_t address) noexcept nogil:
        return 0 < coupling.side * self.directory.relative(address) <= self.directory.reach

    cdef Drop check_zone(self, CarPort port, Packet* packet, Journey* journey) noexcept nogil:
        """Every car judges what another formation sends, since the end car may not know zones."""
        cdef PyObject* zone = self.zones.by_number[packet.rules.number]
        cdef uint32_t source = source_of(packet), destination = destination_of(packet)
        if not self.directory.is_coupled(source):
            if zone != NULL and (<Zone>zone).hosts is not None:
                (<Zone>zone).hosts.hear(source - packet.rules.shared, port.side, self.now_ns)
            return PASS
        if self.directory.is_between_routers(packet):  # `lend` decides
            hold_to(packet, self.main.rules.coupled_priority)
            return PASS
        if not (self.directory.on_board(destination) or is_multicast(destination)):
            return MISADDRESSED
        if packet.rules.ends_at_couplings or packet.zone != packet.source_zone:
            return NOT_ALLOWED if zone == NULL else (<Zone>zone).refuses(NOT_ALLOWED)
        hold_to(packet, packet.rules.coupled_priority)
        if journey.priority != UNCLASSIFIED:  # it gets no more than our own classes would give
            journey.priority = max(journey.priority, port.priority_of(packet))
        return PASS

    cdef inline Drop from_lending(self, const Packet* packet) noexcept nogil:
        cdef Frame frame
        cdef PyObject* port
        cdef Drop reason = self.lending.receive(packet, &frame, &port)
        if port == NULL:
            return reason
        return self.from_medium(<UdpPort>port, frame.datagram.length, &frame.datagram)

    cdef Drop from_medium(self, UdpPort port, uint32_t size, Received* received) noexcept nogil:
        cdef Cursor datagram = cursor_over(received.data, size)
        cdef uint8_t version = read8(&datagram)
        cdef uint8_t kind = read8(&datagram)
        cdef PyObject* session
        cdef Sealed sealed
        if not is_valid(&datagram):
            return MALFORMED
        if kind == LINK_HANDSHAKE:  # of any version, as above
            return port.hand_over(self.events, received, size)
        if version != LINK_VERSION:
            return UNKNOWN_VERSION
        if kind != LINK_SEALED or not read_sealed(&datagram, &sealed):
            return MALFORMED
        session = self.sessions.find(sealed.session)
        if session == NULL or (<Session>session).port is not port:
            return UNKNOWN_SESSION
        return self.from_session(<Session>session, &sealed, received)

    cdef inline Drop from_session(
        self, Session session, Sealed* sealed, Received* received
    ) noexcept nogil:
        cdef Drop reason = session.open(received, sealed, self.events, self.now_ns)
        cdef Cursor message = rest_of(&sealed.text), whole
        if reason:
            return reason
        forbid(message.data + message.length, TAG_LENGTH)
        session.link.note_life(self.now_ns)
        if peek8(&message) != PART:
            return self.from_message(
                session, message.data, message.length, sealed.counter, received.stamp_ns
            )
        reason = reassemble(&session.reassembly, sealed.counter, message, &whole, self.drops)
        if whole.data != NULL:
            reason = self.from_message(
                session, whole.data, whole.length, sealed.counter, received.stamp_ns
            )
            free(whole.data)
        return reason

    cdef inline Drop from_message(
        self, Session session, uint8_t* data, uint32_t length, uint64_t counter, int64_t stamp_ns
    ) noexcept nogil:
        cdef Cursor message = cursor_over(data, length)
        cdef uint8_t kind = read8(&message)
        cdef Packet packet
        cdef bint ours
        cdef Drop reason
        if kind == FEEDBACK:
            return session.link.hear_feedback(rest_of(&message), self.now_ns)
        if kind < RITP_PACKET and kind not in (WAY_PACKET, POLL):
            return session.hand_over(self.events, data, length, stamp_ns)
        session.link.note_arrival(session, counter, ECHO_LENGTH + length, self.now_ns)
        if kind == POLL:
            return PASS
        session.packets_received += 1
        session.note_traffic(self.events)
        if self.ritp is None:
            return MISADDRESSED
        reason = self.ritp.receive(
            session.link, data, length, &packet, &ours, self.waited_ns, self.now_ns
        )
        if ours:
            reason = self.from_ritp(&packet)
        self.deliver_ordered()
        return reason

    cdef inline void deliver_ordered(self) noexcept nogil:
        cdef Ring* ready = &self.ritp.reordering.ready
        cdef Packet packet
        cdef bint ours
        while not is_alone(ready):
            packet = (<Held*>ready.after).packet
            self.drops.note(self.ritp.accept(&packet, True, &ours, self.now_ns))
            if ours:
                self.drops.note(self.from_ritp(&packet))
            let_go(<Held*>ready.after)

    cdef inline Drop from_ritp(self, Packet* packet) noexcept nogil:
        if self.directory is None:
            return self.from_train(packet)
        if self.directory.on_board(source_of(packet)):
            return SPOOFED_SOURCE
        self.refuse(packet, self.route(packet, UNCLASSIFIED))
        return PASS
