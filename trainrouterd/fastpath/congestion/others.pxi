# The delay that is not our own queue: other users', a longer route's, or the link's own.
#
# Backing off does not shorten that delay, and only gives the link away. So while traffic waits for
# the window and a queue shows, we make tests. Bulk pauses for as long as the delay, which lets our
# own queue leave. What the next datagram still meets is not ours.
#
# - A pause finds no more delay than its own length. It starts short, which costs next to nothing.
# - A stall may spoil one test, so a new finding is checked at once. Finding none puts the next off.
# - A delay that stays just the same is the route's. Other users' queues rise and fall.

cdef double TEST_INTERVAL = 0.5
cdef double MAX_TEST_INTERVAL = 4
cdef double FIRST_PAUSE = 0.03
cdef double PAUSE_SHARE = 0.1  # of the time, at most
cdef double MAX_RISE = 1.5  # that is believed at once, from one test to the next
cdef double STILL_NOTABLE = 0.4  # of what began a finding; a neighbour's bursts can miss a pause
cdef double RISE_WEIGHT = 0.4
cdef double FALL_WEIGHT = 0.15
cdef double ROUTE_AFTER = 4
cdef double ROUNDING = 1e-6


cdef struct Others:
    double delay
    double found  # by the last test
    double interval, due_at
    uint32_t tests
    double resumes_at  # 0 unless a test is under way
    double joins_until  # it pauses for a sibling's test
    bint pauses_all  # since small flows are most of the load
    double unpaused  # delay that is still ours: small flows, and a wait for the link's next turn
    double left_at  # when the last datagram before the pause left the queue
    double round_trip  # when the test began
    double same_since, same_low, same_high


cdef inline void begin_test(
    Others* others, const Sample* sample, const Delay* delay, double lag, double rate, double now
) noexcept nogil:
    """Where feedback comes in bunches, so does our traffic. The pause varies, to break step."""
    cdef double pause = FIRST_PAUSE + 2 * max(others.found, others.delay)
    others.pauses_all = 2 * sample.small_load > sample.load
    others.unpaused = (FULL_DATAGRAM + (0 if others.pauses_all else sample.small_load)) / rate
    pause = min(delay.queued, pause + others.unpaused)
    others.resumes_at, others.left_at = now + pause + lag * (others.tests % 3), 0
    others.round_trip, others.tests = delay.round_trip, others.tests + 1


cdef inline bint follow_test(
    Others* others, Delay* delay, const Sample* sample, double now
) noexcept nogil:
    """True if this sample ends it."""
    cdef double sent = now - sample.round_trip, found, weight
    cdef double notable = notable_delay(delay) * (STILL_NOTABLE if others.delay else 1)
    if sent + ROUNDING < others.resumes_at:
        if sample.is_full or others.pauses_all:
            others.left_at = sent + delay.queued + sample.is_full * full_lag(delay)
        return False
    found = max(0.0, delay.queued - max(0.0, others.left_at - sent) - others.unpaused)
    weight = RISE_WEIGHT if found > others.delay else FALL_WEIGHT
    others.delay += (found - others.delay) * weight
    others.delay = max(others.delay, min(MAX_RISE * others.found, found))
    if max(found, others.delay) < notable:
        others.delay = 0
        others.interval = min(max(2 * others.interval, TEST_INTERVAL), MAX_TEST_INTERVAL)
    elif found > 2 * max(others.found, others.delay):
        others.interval = 0
    else:
        others.interval = max(TEST_INTERVAL, others.delay / PAUSE_SHARE)
    if delay.round_trip < others.round_trip - MIN_TARGET:  # a longer pause might have shown less
        others.interval = 0
    others.found, others.resumes_at, others.due_at = found, 0, now + others.interval
    watch_route(others, delay, now)
    return True


cdef inline void watch_route(Others* others, Delay* delay, double now) noexcept nogil:
    cdef double met = others.found + others.unpaused
    others.same_low, others.same_high = min(others.same_low, met), max(others.same_high, met)
    if not others.delay or others.same_high - others.same_low > MIN_TARGET + delay.jitter:
        others.same_since, others.same_low, others.same_high = now, met, met
    elif now > others.same_since + ROUTE_AFTER:
        lengthen_route(delay, min(others.same_low, delay.queued), now)
        others.delay = others.found = 0
