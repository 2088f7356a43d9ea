# What the stages decide in a dry run, which takes a packet through them and leaves all as it was.
#
# While `trace` is set, a stage sends, counts and spends nothing. One that decides by a state which
# it would change works on a copy of it. A dry run happens between cycles, on their thread.

cdef enum:
    MAX_TRIED = 16


cdef struct TriedWay:
    PyObject* link
    uint32_t exit_router, exit_medium
    bint is_spare
    Drop refusal


cdef struct Trace:
    Drop refusal  # that its sender would be told of
    PyObject* port  # the local port or an inter-car port, if it came as far as one
    int traffic_class, policy  # each is NOWHERE until a stage has chosen it
    uint32_t toward  # the router or train that RITP takes it to
    bint is_relayed
    int priority, crossed_into  # likewise; the second is a zone's number
    TriedWay ways[MAX_TRIED]
    uint32_t way_count


cdef Trace* trace = NULL


cdef void trace_way(TriedWay way) noexcept nogil:
    if trace.way_count < MAX_TRIED:
        trace.ways[trace.way_count] = way
        trace.way_count += 1
