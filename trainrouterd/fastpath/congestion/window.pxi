# The congestion window: how many bytes may be in flight, so that the queue stays in the router.
#
# - For each byte confirmed, it moves by how far the queueing delay is from its target.
# - It changes only while in use. It grows faster for each round trip in which the queue is short.
# - Bulk is paced over the round trip and the wait for feedback, or a burst would look like a queue.
# - Small flows have a window of the same size to themselves, so they do not wait for bulk.
# - If a whole period has shown no empty queue, it drains ours, to see the least delay again.
# - Where others keep a queue (others.pxi), we may queue as much as they do.

cdef double MIN_WINDOW = FULL_DATAGRAM
cdef double FIRST_WINDOW = 16 * FULL_DATAGRAM
cdef double MAX_WINDOW = 16 << 20
cdef double LIGHT_LOAD = 0.25  # of the window
cdef double COLLAPSED = 0.65  # of what it was; a test is then due early
cdef double ALIKE = 0.15  # two links' delays that differ by less may be one queue's
cdef double GAIN = 0.5
cdef double MAX_GROWTH = 1
cdef double MAX_SHRINK = 0.5
cdef double FIRST_ROUND_TRIP = 0.05
cdef double MAX_LAG = 0.1
cdef double PACING = 2
cdef double FULL_PACING = 1.5  # once there is a queue
cdef double PACING_AHEAD = 0.002
cdef double POLICED_BURST = 0.025  # a policer has saved up tokens during a lull
cdef double SMALL_AHEAD = 0.05
cdef double RATE_ROUND = 0.1
cdef double PEAK_MEMORY = 4
cdef double STALL = 0.4  # so long a silence says nothing of the rate
cdef int MAX_CALM_ROUNDS = 8


cdef struct Congestion:
    Delay delay
    Others others
    Forecast forecast
    Policer policer
    double window
    double unshrunk  # the most of it that has been in use since the last test
    double paced_until
    double used_at, blocked_at
    double round_end
    int calm_rounds
    double draining_until  # 0 unless it is
    double lag  # what feedback adds to a round trip, by waiting and by queueing on its way back
    double rate, peak_rate  # bytes a second, as they are confirmed
    double rate_start, rate_bytes
    # Totals, from which Python learns the link's capacity
    double delivered_bytes, busy_time, full_time


cdef void start_congestion(Congestion* congestion) noexcept nogil:
    memset(congestion, 0, sizeof(Congestion))
    congestion.window, congestion.calm_rounds = FIRST_WINDOW, MAX_CALM_ROUNDS
    congestion.delay.round_trip = FIRST_ROUND_TRIP
    congestion.forecast.probed_rate = FIRST_WINDOW / FIRST_ROUND_TRIP


cdef inline double loop_time(const Congestion* congestion) noexcept nogil:
    """From sending a datagram to hearing of it."""
    return congestion.delay.round_trip + congestion.delay.queued + congestion.lag


cdef inline double least_window(const Congestion* congestion) noexcept nogil:
    """A full datagram, unless so many bytes of short ones would be a queue. One may always go."""
    return min(MIN_WINDOW, congestion.forecast.probed_rate * congestion.delay.round_trip + 1)


cdef inline double usable_window(const Congestion* congestion) noexcept nogil:
    cdef double share = congestion.delay.round_trip / loop_time(congestion)
    if congestion.draining_until:
        return max(least_window(congestion), 0.75 * share * congestion.window)
    return congestion.window


cdef inline double least_small_window(const Congestion* congestion) noexcept nogil:
    """Three full datagrams, unless those would be a queue."""
    cdef double time = congestion.delay.round_trip + congestion.lag
    return min(3 * FULL_DATAGRAM, congestion.forecast.probed_rate * time)


cdef inline double sending_time(
    Congestion* congestion, double in_flight, bint is_bulk, double now
) noexcept nogil:
    """When a datagram may go: now or before, later, or infinity if it must wait for feedback.

    For a small flow, `in_flight` leaves out bulk.
    """
    cdef double time = congestion.paced_until - (PACING_AHEAD if is_bulk else SMALL_AHEAD)
    cdef double window = usable_window(congestion)
    if not is_bulk:
        window = max(congestion.window, least_small_window(congestion))
    if is_bulk or congestion.others.pauses_all:
        time = max(time, congestion.others.resumes_at, congestion.others.joins_until)
    if in_flight >= window:
        time = INFINITY
    if time > now:
        if time == INFINITY or congestion.policer.ceiling:
            congestion.blocked_at = now
        if time == INFINITY or not congestion.policer.ceiling:
            congestion.used_at = now
    return time


cdef inline void note_sending(
    Congestion* congestion, uint32_t size, double in_flight, double now
) noexcept nogil:
    cdef double pacing = PACING if congestion.calm_rounds else FULL_PACING
    cdef double longest = congestion.delay.round_trip + 2 * MAX_TARGET + congestion.others.delay
    cdef double loop = min(loop_time(congestion), longest + congestion.lag)
    cdef double rate = pacing * congestion.window / loop
    cdef double saved = POLICED_BURST if congestion.policer.confirmations else PACING_AHEAD
    if congestion.policer.ceiling:
        rate = min(rate, congestion.policer.ceiling)
    # A link that is not steered sends without asking, and must run up no debt.
    congestion.paced_until = min(congestion.paced_until, now + SMALL_AHEAD)
    congestion.paced_until = max(congestion.paced_until, now - saved) + size / rate
    forecast_sending(&congestion.forecast, size, now)
    if 2 * in_flight > congestion.window:
        congestion.used_at = now


cdef void note_delivery(Congestion* congestion, Sample* sample, double now) noexcept nogil:
    cdef Delay* delay = &congestion.delay
    cdef double elapsed = now - delay.sampled_at
    sample.unloaded = delay.yields and min(sample.load, congestion.window) <= 2 * MIN_WINDOW
    sample.full_lag = 1.1 * FULL_DATAGRAM / congestion.forecast.probed_rate
    sample_delay(delay, sample, now)
    note_lag(congestion, now - sample.first_sent)
    forecast_delivery(&congestion.forecast, sample, delay.queued, now)
    if not delay.yields:
        test_for_others(congestion, sample, now)
    measure_rate(congestion, sample.size, elapsed, now)
    review_loss(&congestion.policer, now)
    if not drain_if_due(congestion, now):
        steer(congestion, sample, now)


cdef inline void note_lag(Congestion* congestion, double waited) noexcept nogil:
    """`waited` is from the sending of the oldest datagram that a report confirms."""
    waited -= congestion.delay.round_trip + congestion.delay.queued
    congestion.lag += (max(0.0, min(waited, MAX_LAG)) - congestion.lag) / 16


cdef inline double allowed_delay(const Congestion* congestion) noexcept nogil:
    """A short queue may be of routers like us. Were they to match each other, it would grow."""
    cdef double others = congestion.others.delay, target = delay_target(&congestion.delay)
    return others + max(target, others * (others > MAX_TARGET / 2))


cdef inline bint wants_test(
    const Congestion* congestion, const Sample* sample, double now
) noexcept nogil:
    """Short datagrams are reported too seldom to time a pause by. A finding is kept up to date."""
    if congestion.others.delay:
        return sample.load > LIGHT_LOAD * congestion.window or (
            sample.is_full and now > congestion.others.due_at + 2 * TEST_INTERVAL
        )
    if not (sample.is_full and shows_a_queue(&congestion.delay)):
        return False
    return now < congestion.blocked_at + loop_time(congestion)


cdef inline double known_rate(const Congestion* congestion) noexcept nogil:
    return max(congestion.forecast.probed_rate, congestion.peak_rate)


cdef inline void test_for_others(
    Congestion* congestion, const Sample* sample, double now
) noexcept nogil:
    cdef Others* others = &congestion.others
    cdef Delay* delay = &congestion.delay
    cdef double before = max(others.delay, delay_target(delay) / 2), due_at = others.due_at
    if congestion.window < COLLAPSED * congestion.unshrunk and not others.delay:
        due_at -= 0.9 * others.interval
    if others.resumes_at:
        if follow_test(others, delay, sample, now):
            if delay.queued < allowed_delay(congestion) and others.delay > 2 * before:
                congestion.window = max(congestion.window, congestion.unshrunk)
            congestion.unshrunk = congestion.window
    elif due_at < now and wants_test(congestion, sample, now):
        begin_test(others, sample, delay, congestion.lag, known_rate(congestion), now)
    congestion.unshrunk = max(congestion.unshrunk, min(congestion.window, sample.load))


cdef inline void join_test(Congestion* congestion, const Congestion* tested) noexcept nogil:
    """Pause for another link's test, if what that finds could be our queue in the same cell."""
    cdef const Others* test = &tested.others
    cdef bint is_alike = fabs(congestion.delay.mean - tested.delay.mean) < ALIKE * tested.delay.mean
    if test.found > MAX_TARGET / 2 or test.delay and is_alike:
        if congestion.delay.queued > test.found / 2:
            congestion.others.joins_until = max(congestion.others.joins_until, test.resumes_at)


cdef void steer(Congestion* congestion, const Sample* sample, double now) noexcept nogil:
    cdef double room = allowed_delay(congestion) - congestion.delay.queued
    cdef double gain = GAIN * room / loop_time(congestion)
    cdef double load = sample.load + sample.size
    cdef bint in_use = now < congestion.used_at + loop_time(congestion)
    if shows_a_queue(&congestion.delay):
        congestion.calm_rounds, congestion.round_end = 0, now + loop_time(congestion)
    elif in_use and now > congestion.round_end:
        congestion.calm_rounds = min(congestion.calm_rounds + 1, MAX_CALM_ROUNDS)
        congestion.round_end = now + loop_time(congestion)
    if gain > 0:
        in_use &= congestion.calm_rounds > 0 or 2 * load >= LIGHT_LOAD * congestion.window
        gain *= in_use << congestion.calm_rounds
    elif congestion.delay.yields:
        gain *= YIELDING_SHRINK
    elif sample.load < LIGHT_LOAD * congestion.window:
        gain = 0
    congestion.window += sample.size * max(-MAX_SHRINK, min(gain, MAX_GROWTH))
    congestion.window = max(least_window(congestion), min(congestion.window, MAX_WINDOW))


cdef inline void note_loss(Congestion* congestion, uint32_t size, uint32_t load) noexcept nogil:
    """With a queue, it is a buffer that overflows, and then the delay can rise no further."""
    if congestion.delay.queued > delay_target(&congestion.delay) / 2:
        congestion.window = min(congestion.window, load / LIGHT_LOAD) - size
        congestion.window = max(least_window(congestion), congestion.window)
        congestion.calm_rounds = 0


cdef inline bint drain_if_due(Congestion* congestion, double now) noexcept nogil:
    cdef Delay* delay = &congestion.delay
    if period_is_over(delay, now):
        congestion.draining_until = congestion.draining_until or now + 2 * loop_time(congestion)
        if now < congestion.draining_until and not congestion.others.delay:
            if delay.period_low >= EMPTY or delay.yields:
                return True
        end_period(delay, now)
    congestion.draining_until = 0
    return False


cdef inline void measure_rate(
    Congestion* congestion, double size, double elapsed, double now
) noexcept nogil:
    cdef double span = now - congestion.rate_start
    congestion.delivered_bytes += size
    if congestion.blocked_at > now - elapsed - loop_time(congestion) and elapsed < STALL:
        congestion.busy_time += elapsed
        if shows_a_queue(&congestion.delay) or congestion.policer.confirmations:
            congestion.full_time += elapsed
    congestion.rate_bytes += size
    if span >= RATE_ROUND:
        congestion.rate = congestion.rate_bytes / span
        congestion.peak_rate *= 1 - min(span, RATE_ROUND) / PEAK_MEMORY
        congestion.peak_rate = max(congestion.peak_rate, congestion.rate)
        congestion.rate_start, congestion.rate_bytes = now, 0
