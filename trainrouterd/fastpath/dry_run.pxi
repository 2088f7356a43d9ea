# Asks the pipeline what it would do with a packet. base/trace.pxi has the rules for the stages.
#
# Nothing is decided here, except by which port such a packet would come in. It then enters the
# stages where a real one does, once that is open.


def dry_run(Pipeline pipeline not None, bytes data not None, bint from_lan=False, Zone zone=None):
    """The packet comes by the port that its addresses suggest, unless it is `from_lan`.

    They are as the devices of its zone know them, which is main unless one is given.
    """
    global trace
    cdef bytearray copy = bytearray(data)
    cdef Packet packet
    cdef Trace found
    cdef Drop reason
    if parse(&packet, copy, len(copy), False) or is_fragment(&packet):
        raise ValueError("that is no whole IPv4 packet")
    if is_multicast(destination_of(&packet)):
        raise ValueError("a group's packet has no dry run")
    memset(&found, 0, sizeof(found))
    found.traffic_class = found.policy = found.priority = found.crossed_into = NOWHERE
    zone = zone or pipeline.main
    zone.take_in(&packet)
    pipeline.now_ns, trace = monotonic_ns(), &found
    try:
        if from_lan:
            reason = try_from_lan(pipeline, zone, &packet)
        elif pipeline.directory is None:
            reason = try_by_the_line(pipeline, zone, &packet)
        else:
            reason = try_on_board(pipeline, zone, &packet)
    finally:
        trace = NULL
    return to_verdict(&found, reason or found.refusal, bytes(copy))


cdef Drop try_from_lan(Pipeline pipeline, Zone zone, Packet* packet) except *:
    cdef Drop reason = NO_ZONE if zone.port is None else pipeline.check_sender(zone, packet)
    return reason if reason else pipeline.from_host(zone, packet)


cdef Drop try_on_board(Pipeline pipeline, Zone zone, Packet* packet) except *:
    cdef Directory directory = pipeline.directory
    cdef Ritp ritp = pipeline.ritp
    cdef uint32_t source = source_of(packet), destination = destination_of(packet), unused
    cdef int32_t side = directory.side_of_radio()
    cdef int into
    if zone.is_on_lan(source) and (zone.hosts is None or zone.port is not None):
        return try_from_lan(pipeline, zone, packet)
    source = zone.as_shared(source)
    if directory.on_board(source):  # as the car where it sets out does
        into = pipeline.leave(zone, packet)
        if into == NOWHERE:
            return NOT_ALLOWED
        rewrite_ends(packet, zone.inward, (<Zone>pipeline.zones.by_number[into]).inward)
        if zone.hosts is not None and not directory.relative(source):
            side = zone.hosts.side_of(source - zone.rules.shared, pipeline.now_ns)
            return try_from_car(pipeline, side if side in (LOW, HIGH) else HERE, packet)
        if directory.look_up(source, &unused) not in (PASS, NO_CAR if zone.rules.tag else PASS):
            return SPOOFED_SOURCE
        return try_from_car(pipeline, directory.side_toward(source), packet)
    if ritp is not None and ritp.inward is not None and ritp.inward.covers(destination):
        return try_from_ritp(pipeline, packet)
    if directory.relative(zone.as_shared(destination)):
        return try_from_lan(pipeline, zone, packet)
    rewrite(packet, zone.inward)  # it is from the ground, and its block has been rewritten
    return pipeline.from_ritp(packet) if side == HERE else try_from_car(pipeline, side, packet)


cdef Drop try_from_car(Pipeline pipeline, int32_t side, Packet* packet) except *:
    cdef Directory directory = pipeline.directory
    cdef Journey journey = Journey(side, MAX_CAR_HOPS, 0, UNCLASSIFIED)
    cdef Drop reason = PASS
    if is_lending(packet, directory) or directory.is_from_another_router(packet):
        raise ValueError("one router's word to another has no dry run")
    if side == HERE:  # it is not known where its source is
        return pipeline.route(packet, UNCLASSIFIED)
    if directory.on_board(destination_of(packet)):  # as the car where it sets out does
        reason = pipeline.look_up(packet, &journey)
    if reason:
        return reason
    return pipeline.from_car(pipeline.low if side == LOW else pipeline.high, packet, &journey)


cdef Drop try_by_the_line(Pipeline pipeline, Zone zone, Packet* packet) except *:
    cdef PyObject* tunnel
    if pipeline.ritp is not None:
        tunnel = pipeline.ritp.by_address.find(zone.as_shared(source_of(packet)))
        if tunnel != NULL and (<Tunnel>tunnel).to_train:
            rewrite_ends(packet, zone.inward, pipeline.main.inward)
            return try_from_train(pipeline, (<Tunnel>tunnel).to.id, packet)
        tunnel = pipeline.ritp.by_address.find(destination_of(packet))
        if tunnel != NULL and (<Tunnel>tunnel).to.id == pipeline.ritp.own_id and not packet.zone:
            return try_from_ritp(pipeline, packet)
    return try_from_lan(pipeline, zone, packet)


cdef Drop try_from_train(Pipeline pipeline, uint32_t train, Packet* packet) except *:
    """The train is taken to have our classes, and to name no ground router."""
    cdef Ritp ritp = pipeline.ritp
    cdef Link link = Link(pipeline, train, 0, (source_of(packet), source_of(packet)))
    cdef uint8_t traffic_class = ritp.classifier.class_of(packet)
    cdef Treatment* treatment = &ritp.classifier.treatments[traffic_class]
    cdef Envelope envelope
    cdef bint ends_here
    cdef Drop reason
    address(&envelope, train, 0, unbonded(treatment.prefers.policy), treatment.priority)
    treat(&envelope, traffic_class, treatment, pipeline.now_ns)
    envelope.policy = <Policy>wire_policy(&envelope)
    reason = ritp.steer(link, &envelope, packet, &ends_here, pipeline.now_ns)
    if ends_here:
        return try_from_ritp(pipeline, packet)
    trace.traffic_class = traffic_class
    return reason


cdef Drop try_from_ritp(Pipeline pipeline, Packet* packet) except *:
    cdef bint ours
    cdef Drop reason = pipeline.ritp.accept(packet, False, &ours, pipeline.now_ns)
    return pipeline.from_ritp(packet) if ours else reason


cdef object to_verdict(const Trace* found, Drop reason, bytes packet):
    cdef const TriedWay* way
    cdef uint32_t index
    tried = []
    for index in range(found.way_count):
        way = &found.ways[index]
        tried.append(tables.TriedWay(
            tables.Way(<Link>way.link, way.exit_router, way.exit_medium),
            way.is_spare,
            Drop(way.refusal),
        ))
    if not reason and tried and all([each.refusal for each in tried]):
        reason = found.ways[0].refusal
    return tables.Verdict(
        dropped=Drop(reason),
        packet=packet,
        port=None if found.port == NULL else <Port>found.port,
        traffic_class=None if found.traffic_class == NOWHERE else found.traffic_class,
        policy=None if found.policy == NOWHERE else Policy(found.policy),
        toward=found.toward,
        is_relayed=found.is_relayed,
        priority=None if found.priority == NOWHERE else found.priority,
        crossed_into=None if found.crossed_into == NOWHERE else found.crossed_into,
        ways=tried,
    )
