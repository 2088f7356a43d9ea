# A path to a destination: a link, or a chain through relays.
#
# It knows when a packet that is sent now should arrive, and the risk that it will not. Python gives
# its price, and the risk that Python knows of. Silence raises the risk, and removes no path.

cdef double WILL_NOT_DO = 0.5  # a risk
cdef double EVEN_SILENCE = 0.13  # seconds; so long a silence is that risk
cdef double STALL_GOES_ON = 2  # for this many times as long as it has lasted


cdef struct Path:
    PyObject* link
    Exit exit
    uint32_t media[2]  # the tags that a class may name it by
    uint8_t cost, rank  # its price
    double risk
    PyObject* relayed  # NULL unless it is followed from end to end
    PyObject* in_flight


cdef struct Paths:
    Path each[MAX_PATHS]  # the cheapest first
    uint32_t count


cdef Paths to_paths(list ways) except *:
    cdef Paths paths
    cdef Path* path
    memset(&paths, 0, sizeof(paths))
    for way in ways[:MAX_PATHS]:
        if not isinstance(way.link, Link):
            raise TypeError("a way starts with a Link")
        path, paths.count = &paths.each[paths.count], paths.count + 1
        path.link, path.in_flight = <PyObject*>way.link, <PyObject*>(<Link>way.link).in_flight
        path.exit = Exit(way.exit_router, way.exit_medium)
        path.media[0], path.media[1] = way.media
        path.cost, path.rank, path.risk = min(way.cost, MAX_PATHS - 1), way.rank, way.risk
    return paths


cdef inline uint32_t number_of(const Path* path) noexcept nogil:
    """Tells one radio from another, and stays valid when the path itself has gone."""
    if path.exit.router:
        return path.exit.router ^ path.exit.medium
    return (<Link>path.link).peer_id ^ (<Link>path.link).medium_id


cdef inline uint32_t working(const Paths* paths) noexcept nogil:
    """A bit for each that will do or, if none will, for each of the least risky."""
    cdef double least = INFINITY
    cdef uint32_t index, found = 0
    for index in range(paths.count):
        least = min(least, paths.each[index].risk)
    for index in range(paths.count):
        found |= (paths.each[index].risk < WILL_NOT_DO or paths.each[index].risk == least) << index
    return found


cdef inline bint is_named_by(const Path* path, const Preference* prefers) noexcept nogil:
    cdef int index
    for index in range(MAX_PATHS):
        if prefers.media[index] and prefers.media[index] in (path.media[0], path.media[1]):
            return True
    return not prefers.media[0]


cdef inline double route_delay(const Path* path) noexcept nogil:
    return (<InFlight>path.in_flight).congestion.delay.round_trip / 2


cdef inline double delay_by(const Path* path, int64_t now_ns) noexcept nogil:
    return (
        route_delay(path)
        + (<InFlight>path.in_flight).queueing(now_ns)
        + STALL_GOES_ON * (<InFlight>path.in_flight).silence(now_ns)
    )


cdef inline double risk_of(const Path* path, int64_t now_ns) noexcept nogil:
    cdef double silence = (<InFlight>path.in_flight).silence(now_ns)
    return max(path.risk, 0.9 * silence / (silence + 0.8 * EVEN_SILENCE))


cdef inline double rate_of(const Path* path) noexcept nogil:
    """In bytes a second, as far as its window now lets it."""
    cdef Congestion* congestion = &(<InFlight>path.in_flight).congestion
    return min(service_rate(&congestion.forecast), congestion.window / loop_time(congestion))


cdef inline int64_t opens_ns(
    const Path* path, uint32_t precedence, bint is_bonded, int64_t now_ns
) noexcept nogil:
    """A bond obeys a window even where `shape` is off, or it could not share out its packets."""
    cdef bint steered = (<Link>path.link).is_steered or is_bonded and path.relayed == NULL
    cdef int64_t time_ns = (<Link>path.link).opens_ns(precedence, steered, now_ns)
    if path.relayed == NULL:
        return time_ns
    if (<RelayedWay>path.relayed).is_claimed(precedence):
        return NEVER
    return max(time_ns, (<InFlight>path.in_flight).sending_time_ns(is_bulk(precedence), now_ns))


cdef inline void claim_path(const Path* path, uint32_t precedence, int64_t now_ns) noexcept nogil:
    """What waits for a relayed way's window leaves its first hop to other destinations."""
    if path.relayed != NULL:
        (<RelayedWay>path.relayed).take_claim(precedence)
        if (<InFlight>path.in_flight).sending_time_ns(is_bulk(precedence), now_ns) > now_ns:
            return
    (<Link>path.link).take_claim(precedence)


cdef inline bint passes_by(const Path* path, Drop refusal, bint is_spare) noexcept nogil:
    """Count a path's refusal of a packet, if it is one."""
    if trace != NULL:
        trace_way(TriedWay(path.link, path.exit.router, path.exit.medium, is_spare, refusal))
    else:
        (<Link>path.link).drops.note(refusal)
    return not refusal


cdef inline bint admits(
    const Path* path, const Envelope* envelope, bint is_spare, int64_t now_ns
) noexcept nogil:
    """Whether to send it by that path."""
    return passes_by(path, (<Link>path.link).admit(envelope, now_ns), is_spare) and trace == NULL


cdef inline void queue_for(
    const Path* path, Envelope envelope, const Packet* packet, int64_t now_ns
) noexcept nogil:
    """Leave it to that path's first link."""
    if path.exit.router:
        envelope.exit = path.exit
    (<Link>path.link).send(&envelope, packet, now_ns)


cdef inline void send_by(
    const Path* path, Envelope* envelope, const Packet* packet, Held* held, int64_t now_ns
) noexcept nogil:
    """At once. `held` is NULL, or holds the packet and is taken over."""
    if held != NULL:
        envelope_of(held)[0] = envelope[0]
    if path.relayed != NULL and envelope.is_bonded:
        (<RelayedWay>path.relayed).send(envelope, packet, held, number_of(path), now_ns)
    else:
        envelope.exit = path.exit
        (<Link>path.link).transmit(envelope, packet, held, now_ns)


cdef inline uint64_t carried_by(const Path* path) noexcept nogil:
    """A running total of bytes."""
    return (<Link>path.link).carried if path.relayed == NULL else (<RelayedWay>path.relayed).carried
