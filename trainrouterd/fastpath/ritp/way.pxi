# The first hop toward a destination, and lists of them.

cdef enum:
    MAX_WAYS = 8


cdef struct Way:
    PyObject* link
    Exit exit


cdef struct Ways:
    Way ways[MAX_WAYS]
    uint32_t count
    uint32_t firm  # the rest get spare copies, as far as the allowance goes


cdef Ways to_ways(list ways, uint32_t firm) except *:
    cdef Ways result
    result.count, result.firm = len(ways), firm
    for index, (link, exit_router, exit_medium) in enumerate(ways):
        if not isinstance(link, Link):
            raise TypeError("a way starts with a Link")
        result.ways[index] = Way(<PyObject*>link, Exit(exit_router, exit_medium))
    return result


cdef inline uint32_t way_number(const Way* way) noexcept nogil:
    """Tells one radio from another, and stays valid when the way itself has gone."""
    if way.exit.router:
        return way.exit.router ^ way.exit.medium
    return (<Link>way.link).peer_id ^ (<Link>way.link).medium_id


cdef inline bint passes_by(const Way* way, Drop refusal, bint is_spare) noexcept nogil:
    """Count a way's refusal of a packet, if it is one."""
    if trace != NULL:
        trace_way(TriedWay(way.link, way.exit.router, way.exit.medium, is_spare, refusal))
    else:
        (<Link>way.link).drops.note(refusal)
    return not refusal


cdef inline bint admits(
    const Way* way, const Envelope* envelope, bint is_spare, int64_t now_ns
) noexcept nogil:
    return passes_by(way, (<Link>way.link).admit(envelope, now_ns), is_spare)


cdef inline void send_by(
    const Way* way, Envelope* envelope, const Packet* packet, int64_t now_ns
) noexcept nogil:
    if way.exit.router:
        envelope.exit = way.exit
        (<Link>way.link).send(envelope, packet, now_ns)
        envelope.exit.router = 0
    else:
        (<Link>way.link).send(envelope, packet, now_ns)
