# Which of the neighbour's numbers have come, by either cable. Only a packet's first copy goes on.

cdef enum:
    LAGGING_NS = 50000000


cdef struct Receipts:
    Window seen
    Arrivals arrivals  # its `due_ns` only says that feedback is owed
    int64_t stamp_ns  # the kernel's, for the newest
    void* leader  # the cable that brought the newest
    uint64_t marked  # a number whose second copy we wait for, or 0
    int64_t marked_ns
    bint has_lagged  # a copy has come long after the first


cdef inline Drop note_number(
    Receipts* receipts, uint32_t low_bits, void* cable, int64_t stamp_ns
) noexcept nogil:
    cdef uint64_t newest = receipts.arrivals.newest
    cdef uint64_t number = newest + <int32_t>(low_bits - <uint32_t>newest)
    cdef Drop reason
    # A cable may lag behind the other, but not behind itself: the neighbour has begun anew.
    if not newest or number + WINDOW_SPAN <= newest and cable == receipts.leader:
        memset(receipts, 0, sizeof(Receipts))
        newest, number = 0, <uint64_t>1 << 32 | low_bits
    reason = admit(&receipts.seen, number)
    if number > newest and not receipts.marked:
        receipts.marked, receipts.marked_ns = number, stamp_ns
    elif reason and cable != receipts.leader and receipts.marked:
        receipts.has_lagged = (
            number < receipts.marked and stamp_ns > receipts.marked_ns + LAGGING_NS
        )
        if receipts.has_lagged or number >= receipts.marked:
            receipts.marked = 0
    if number > newest:
        receipts.arrivals.newest, receipts.stamp_ns, receipts.leader = number, stamp_ns, cable
        if number > newest + 1:
            receipts.arrivals.has_gap = receipts.arrivals.due_ns = True
    return reason


cdef inline bint gap_is_passing(const Receipts* receipts) noexcept nogil:
    """Whether feedback must go now, while it still reaches back to what is missing."""
    cdef const Arrivals* arrivals = &receipts.arrivals
    return arrivals.has_gap and arrivals.newest - arrivals.reported > FEEDBACK_SPAN // 2


cdef uint32_t write_receipts(uint8_t* datagram, Receipts* receipts) noexcept nogil:
    """The time is when the kernel had the packet, so that our own lateness looks like no queue."""
    cdef int64_t age_ns = wall_clock_ns() - receipts.stamp_ns
    receipts.arrivals.arrived_ns = monotonic_ns() - (age_ns if 0 < age_ns < NS_PER_S else 0)
    mark_reported(&receipts.arrivals)
    return CAR_PREFIX + write_feedback(
        put_car_prefix(datagram, CAR_FEEDBACK), 0, &receipts.arrivals, &receipts.seen
    )
