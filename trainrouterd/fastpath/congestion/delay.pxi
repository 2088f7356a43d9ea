# How long our datagrams queue on their way: their one-way delay, less the least that it can be.
#
# The two clocks have any offset, which the subtraction takes out. The least delay must be able to
# rise, though:
#
# - Clocks drift, so after each period it may rise by what drift could explain.
# - A router that reboots has another clock. No queue is longer than the whole round trip.
# - A route may lengthen. others.pxi finds that on a radio. On a cable, or a link that gives way, it
#   is a delay that stays when we have next to nothing in flight.
#
# On a slow link a full datagram takes longer than a short one, so each has its own least delay.
#
# Times here are in seconds, except where they are named otherwise.

cdef enum:
    FULL_FROM_BYTES = 700

cdef double FULL_DATAGRAM = 1500
cdef double DELAY_PERIOD = 10
cdef double MAX_DRIFT = 500e-6
cdef double UNLOADED_TIME = 0.4
cdef int UNLOADED_SAMPLES = 5
cdef double FULL_LAG = 0.05  # at most, unless the link is known to be slow
cdef double EMPTY = 0.0015  # a queue that is no longer than this

# A steady link needs next to no queue. One whose rate jumps about would idle at each jump.
cdef double MIN_TARGET = 0.004
cdef double MAX_TARGET = 0.035
cdef double DEVIATIONS = 3
cdef double MEAN_MEMORY = 0.3
cdef double DEVIATION_MEMORY = 2

# Under load, jitter holds up the datagrams behind it, and looks much like a steady queue. But the
# delay still jumps from one sample to the next. We follow the median step, and remember its peak,
# since the steps get smaller as the load grows.
cdef double JITTER_STEPS = 7
cdef double JITTER_SHARE = 0.7
cdef double MIN_STEP = 0.0005
cdef double STEP_CHANGE = 1.05
cdef double JITTER_MEMORY = 20

# A link that gives way aims at a shorter queue than the others on its medium, so it backs off
# before they do. If it began while they kept a queue, it has taken that for the least delay. So it
# drains its own often, whatever it has seen. A delay that stays when it backs off is their queue,
# and no longer route, until it has outlasted their period.
cdef double YIELDING_SHARE = 0.5
cdef double YIELDING_PERIOD = 2
cdef double YIELDING_SHRINK = 12


cdef struct Delay:
    bint known
    bint knows_full
    bint yields
    uint32_t least_us[2]  # of short datagrams, and of full ones
    double round_trip  # with no queue on the way there
    double queued, sampled_at
    double mean, deviation
    double step, jitter
    double period_start, period_low
    double unloaded_start, unloaded_low
    int unloaded_samples


cdef struct Sample:
    uint32_t one_way_us
    double round_trip
    bint is_full
    double load  # the bytes that were in flight before it
    bint unloaded
    # On a radio, also of the report that named it:
    double full_lag  # how much longer a full datagram may take, by the probes
    double size, first_sent  # what that confirms
    double in_flight, small_load  # what it leaves, and how much of that is of small flows


cdef inline double seconds(int64_t time_ns) noexcept nogil:
    return time_ns * 1e-9


cdef inline int64_t nanoseconds(double time) noexcept nogil:
    return <int64_t>(time * 1e9)


cdef inline double delay_target(const Delay* delay) noexcept nogil:
    cdef double target = max(MIN_TARGET + DEVIATIONS * delay.deviation, delay.round_trip / 16)
    return min(max(target, delay.jitter), MAX_TARGET) * (YIELDING_SHARE if delay.yields else 1)


cdef inline double full_lag(const Delay* delay) noexcept nogil:
    """How much longer a full datagram takes to leave."""
    return max(0, <int32_t>(delay.least_us[True] - delay.least_us[False])) * 1e-6


cdef inline double notable_delay(const Delay* delay) noexcept nogil:
    return max(delay_target(delay) / 2, JITTER_SHARE * delay.jitter)


cdef inline bint shows_a_queue(const Delay* delay) noexcept nogil:
    return delay.queued > notable_delay(delay)


cdef void sample_delay(Delay* delay, const Sample* sample, double now) noexcept nogil:
    cdef double elapsed = min(now - delay.sampled_at, MEAN_MEMORY / 4), bounded, round_trip
    cdef double before = delay.queued, lag
    cdef uint32_t* least_us = &delay.least_us[sample.is_full]
    if <int32_t>(sample.one_way_us - least_us[0]) * 1e-6 > sample.round_trip + MAX_TARGET:
        delay.known = delay.knows_full = False
    if not delay.known:
        delay.round_trip, delay.period_start = sample.round_trip, now
    if not delay.known or <int32_t>(sample.one_way_us - delay.least_us[False]) < 0:
        delay.least_us[True] -= delay.least_us[False] - sample.one_way_us
        delay.known, delay.least_us[False] = True, sample.one_way_us
    if not delay.knows_full:
        lag = max(FULL_LAG, sample.full_lag)
        delay.least_us[True] = delay.least_us[False] + <uint32_t>(1e6 * lag)
    if sample.is_full:
        delay.knows_full = True
        least_us[0] += min(0, <int32_t>(sample.one_way_us - least_us[0]))
    delay.queued = <int32_t>(sample.one_way_us - least_us[0]) * 1e-6
    delay.sampled_at, delay.period_low = now, min(delay.period_low, delay.queued)
    round_trip = max(0.0, sample.round_trip - delay.queued)
    delay.round_trip = min(round_trip, delay.round_trip + (round_trip - delay.round_trip) / 256)

    bounded = min(delay.queued, 2 * MAX_TARGET)
    delay.mean += (bounded - delay.mean) * elapsed / MEAN_MEMORY
    delay.deviation += (fabs(bounded - delay.mean) - delay.deviation) * elapsed / DEVIATION_MEMORY
    watch_jitter(delay, fabs(delay.queued - before), elapsed)
    watch_unloaded(delay, sample.unloaded, now)


cdef inline void watch_jitter(Delay* delay, double step, double elapsed) noexcept nogil:
    delay.step *= STEP_CHANGE if step > delay.step else 1 / STEP_CHANGE
    delay.step = max(MIN_STEP, min(delay.step, MAX_TARGET / JITTER_STEPS))
    delay.jitter = max(delay.jitter * (1 - elapsed / JITTER_MEMORY), JITTER_STEPS * delay.step)


cdef inline void watch_unloaded(Delay* delay, bint unloaded, double now) noexcept nogil:
    cdef double patience = 1.2 * DELAY_PERIOD if delay.yields else UNLOADED_TIME
    if not unloaded or delay.queued < MIN_TARGET / 2:
        delay.unloaded_samples = 0
        return
    if not delay.unloaded_samples:
        delay.unloaded_start, delay.unloaded_low = now, delay.queued
    delay.unloaded_low = min(delay.unloaded_low, delay.queued)
    delay.unloaded_samples += 1
    if delay.unloaded_samples >= UNLOADED_SAMPLES and now > delay.unloaded_start + patience:
        lengthen_route(delay, delay.unloaded_low, now)


cdef inline void lengthen_route(Delay* delay, double by, double now) noexcept nogil:
    delay.round_trip += by
    raise_least(delay, by, now)


cdef inline bint period_is_over(const Delay* delay, double now) noexcept nogil:
    return now > delay.period_start + (YIELDING_PERIOD if delay.yields else DELAY_PERIOD)


cdef inline void end_period(Delay* delay, double now) noexcept nogil:
    raise_least(delay, min(delay.period_low, MAX_DRIFT * (now - delay.period_start)), now)


cdef inline void raise_least(Delay* delay, double by, double now) noexcept nogil:
    """It begins a new period."""
    delay.least_us[False] += <uint32_t>(by * 1e6)
    delay.least_us[True] += <uint32_t>(by * 1e6)
    delay.queued -= by
    delay.period_start, delay.period_low, delay.unloaded_samples = now, INFINITY, 0
