# Feedback: what has arrived by one link or way, and when. docs/wire-formats.md gives the layout.

cdef enum:
    FEEDBACK_HEADER = 13
    FEEDBACK_SPAN = 256  # the numbers that it speaks for, from the newest down
    MAX_FEEDBACK = FEEDBACK_HEADER + 32

    # Feedback waits longer for light traffic, of which it would be a large share.
    LIGHT_WAIT_NS = 25000000
    BULK_WAIT_NS = 8000000
    MIN_WAIT_NS = 2000000
    BULK_BYTES = 1000
    PROMPT_BYTES = 8000
    RECENT_NS = 1000000000
    MAX_WAIT_NS = 100000000  # however narrow the way back is


cdef struct Arrivals:
    uint64_t newest, reported
    int64_t arrived_ns
    int64_t since_ns  # when the oldest unreported one arrived
    int64_t due_ns  # 0 if all are reported
    uint32_t unreported_bytes
    bint has_gap


cdef struct Feedback:
    uint32_t subject, newest, arrived_us
    const uint8_t* arrived  # a bit for each number; the rest of the span has arrived too
    uint32_t length


cdef inline void note_arrival(
    Arrivals* arrivals, uint64_t number, uint32_t size, bint after_gap, int64_t now_ns
) noexcept nogil:
    cdef int64_t wait_ns = LIGHT_WAIT_NS
    if number > arrivals.newest:
        arrivals.newest, arrivals.arrived_ns = number, now_ns
    if not arrivals.due_ns:
        arrivals.since_ns = now_ns
    arrivals.unreported_bytes += size
    arrivals.has_gap |= after_gap
    if arrivals.has_gap and arrivals.newest - arrivals.reported > FEEDBACK_SPAN // 4:
        wait_ns = 0
    elif arrivals.has_gap or arrivals.unreported_bytes >= PROMPT_BYTES:
        wait_ns = MIN_WAIT_NS
    elif arrivals.unreported_bytes >= BULK_BYTES:
        wait_ns = BULK_WAIT_NS
    arrivals.due_ns = arrivals.since_ns + wait_ns


cdef inline bint is_recent(const Arrivals* arrivals, int64_t now_ns) noexcept nogil:
    return arrivals.due_ns or arrivals.newest and now_ns < arrivals.arrived_ns + RECENT_NS


cdef inline void mark_reported(Arrivals* arrivals) noexcept nogil:
    arrivals.due_ns = arrivals.unreported_bytes = arrivals.has_gap = 0
    arrivals.reported = arrivals.newest


cdef uint32_t write_feedback(
    uint8_t* at, uint32_t subject, const Arrivals* arrivals, const Window* seen
) noexcept nogil:
    """Returns its length, which is at most MAX_FEEDBACK."""
    cdef uint8_t* arrived = at + FEEDBACK_HEADER
    cdef uint32_t back, length = 0
    memset(arrived, 0xff, FEEDBACK_SPAN // 8)
    for back in range(min(arrivals.newest, <uint64_t>FEEDBACK_SPAN)):
        if not was_seen(seen, arrivals.newest - back):
            arrived[back // 8] &= ~(0x80 >> back % 8)
            length = back // 8 + 1
    at = put32(at, subject)
    at = put32(at, <uint32_t>arrivals.newest)
    at = put32(at, <uint32_t>(arrivals.arrived_ns // 1000))
    put8(at, length)
    return FEEDBACK_HEADER + length


cdef inline bint read_feedback(Cursor* cursor, Feedback* feedback) noexcept nogil:
    """Take the next one, if it is whole."""
    feedback.subject = read32(cursor)
    feedback.newest = read32(cursor)
    feedback.arrived_us = read32(cursor)
    feedback.length = read8(cursor)
    feedback.arrived = read_bytes(cursor, feedback.length)
    return is_valid(cursor)


cdef inline uint32_t nearest_listed(uint32_t back) noexcept nogil:
    """A run of loss that reaches the end of the span most likely goes on beyond it."""
    return min(back, <uint32_t>FEEDBACK_SPAN - 1)


cdef inline bint lists_as_missing(const Feedback* feedback, uint32_t back) noexcept nogil:
    return back < 8 * feedback.length and not feedback.arrived[back // 8] & 0x80 >> back % 8
