# TCP's congestion control, after Linux: cubic with HyStart (RFC 9438), and a paced sender like BBR.
#
# Windows are in segments, and times in seconds.

cdef enum:
    FIRST_WINDOW = 10
    HYSTART_WINDOW = 16
    HYSTART_SAMPLES = 8
    BBR_ROUNDS = 10

cdef double CUBIC_C = 0.4, CUBIC_BETA = 0.7
cdef double BBR_STARTUP_GAIN = 2.885, BBR_MEMORY_S = 10, BBR_DIP_S = 0.2


cdef struct Sample:  # what one acknowledgement has told
    double now, round_trip  # that is 0 if it has told none
    double rate  # segments a second, or 0
    int64_t delivered, in_flight
    bint ends_round, is_limited, is_recovering


cdef class Congestion:
    cdef double window, threshold
    cdef double pacing  # segments a second, or 0 for none
    cdef bint heeds_loss

    def __cinit__(self):
        self.window, self.threshold = FIRST_WINDOW, INFINITY

    cdef void hear(self, const Sample* sample) noexcept:
        pass

    cdef void lose(self, bint timed_out) noexcept:
        pass


@cython.final
cdef class Cubic(Congestion):
    cdef double last_peak, epoch, origin, k, reno, least_trip
    cdef double round_began, last_ack, round_trip
    cdef int samples

    def __cinit__(self):
        self.heeds_loss, self.least_trip = True, INFINITY

    cdef void hear(self, const Sample* sample) noexcept:
        cdef double left = sample.delivered, grown
        if sample.round_trip:
            self.least_trip = min(self.least_trip, sample.round_trip)
        if sample.is_recovering:
            return
        if self.window < self.threshold:
            self.look_for_exit(sample)
        if not sample.is_limited:
            return
        if self.window < self.threshold:
            grown = min(left, self.threshold - self.window)
            self.window, left = self.window + grown, left - grown
        if left:
            self.window += left * self.growth(left, sample.now)

    cdef void look_for_exit(self, const Sample* sample) noexcept:
        cdef double rise = min(max(self.least_trip / 8, 0.004), 0.016)
        if sample.ends_round:
            self.round_began = self.last_ack = sample.now
            self.round_trip, self.samples = INFINITY, 0
        if self.window < HYSTART_WINDOW or not sample.round_trip:
            return
        if sample.now - self.last_ack <= 0.002:
            self.last_ack = sample.now
            if sample.now - self.round_began > (self.least_trip + 0.001) / 2:
                self.threshold = self.window
        self.round_trip, self.samples = min(self.round_trip, sample.round_trip), self.samples + 1
        if self.samples > HYSTART_SAMPLES and self.round_trip > self.least_trip + rise:
            self.threshold = self.window

    cdef double growth(self, double delivered, double now) noexcept:
        """For each segment that is delivered."""
        cdef double since, growth
        if not self.epoch:
            self.epoch, self.reno, self.origin = now, self.window, max(self.window, self.last_peak)
            self.k = cbrt((self.origin - self.window) / CUBIC_C)
        since = now - self.epoch + min(self.least_trip, 60.0) - self.k
        self.reno += 3 * (1 - CUBIC_BETA) / (1 + CUBIC_BETA) * delivered / self.window
        growth = max(self.origin + CUBIC_C * since * since * since, self.reno) - self.window
        growth = max(growth, 0.01) / self.window
        return min(growth if self.last_peak else max(growth, 0.05), 0.5)

    cdef void lose(self, bint timed_out) noexcept:
        self.epoch = 0
        self.last_peak = self.window * ((1 + CUBIC_BETA) / 2 if self.window < self.last_peak else 1)
        self.threshold = max(floor(self.window * CUBIC_BETA), 2.0)
        if timed_out:
            self.last_peak, self.least_trip = 0, INFINITY


cdef enum Phase:
    STARTUP
    DRAIN
    CRUISE
    DIP


@cython.final
cdef class Bbr(Congestion):
    cdef Phase phase
    cdef double rates[BBR_ROUNDS]
    cdef double extras[2]  # segments that came in a bunch, beyond what the rate explains
    cdef double least_trip, least_at, full_rate, turned_at, bunch_began, bunch, window_before
    cdef int64_t rounds, turn
    cdef int flat_rounds

    def __cinit__(self):
        self.least_trip = INFINITY

    cdef void hear(self, const Sample* sample) noexcept:
        cdef bint is_old = sample.now > self.least_at + BBR_MEMORY_S and self.least_trip < INFINITY
        cdef double rate = self.measure(sample), gain, target
        if sample.round_trip and (sample.round_trip < self.least_trip or is_old):
            self.least_trip, self.least_at = sample.round_trip, sample.now
        if not rate or self.least_trip == INFINITY:
            return
        if is_old and self.phase == CRUISE:
            self.phase, self.turned_at, self.window_before = DIP, INFINITY, self.window
        gain = self.steer(sample, rate, rate * self.least_trip)
        target = rate * self.least_trip * (2 if self.phase == CRUISE else BBR_STARTUP_GAIN) + 6
        if self.phase == STARTUP:
            self.window += sample.delivered * (self.window < target)
            self.pacing = max(self.pacing, gain * FIRST_WINDOW / self.least_trip, gain * rate)
            return
        target += min(max(self.extras[0], self.extras[1]), rate / 10)
        self.window = 4 if self.phase == DIP else min(self.window + sample.delivered, target)
        self.pacing = 0.99 * gain * rate

    cdef double measure(self, const Sample* sample) noexcept:
        cdef double rate = 0, expected
        cdef int index
        if sample.ends_round:
            self.rounds += 1
            self.rates[self.rounds % BBR_ROUNDS] = 0
            if not self.rounds % (BBR_ROUNDS // 2):
                self.extras[self.rounds // (BBR_ROUNDS // 2) % 2] = 0
        index = self.rounds % BBR_ROUNDS
        self.rates[index] = max(self.rates[index], sample.rate)
        for index in range(BBR_ROUNDS):
            rate = max(rate, self.rates[index])
        expected = rate * (sample.now - self.bunch_began)
        if self.bunch <= expected:
            self.bunch, self.bunch_began, expected = 0, sample.now, 0
        self.bunch += sample.delivered
        index = self.rounds // (BBR_ROUNDS // 2) % 2
        self.extras[index] = max(self.extras[index], min(self.bunch - expected, self.window))
        return rate

    cdef double steer(self, const Sample* sample, double rate, double pipe) noexcept:
        """Moves on to the next phase if that is due, and gives the gain to pace with."""
        cdef bint is_over = sample.now > self.turned_at + self.least_trip
        if self.phase == STARTUP:
            if sample.ends_round:
                self.flat_rounds = 0 if rate > 1.25 * self.full_rate else self.flat_rounds + 1
                self.full_rate = self.full_rate if self.flat_rounds else rate
            if self.flat_rounds < 3:
                return BBR_STARTUP_GAIN
            self.phase = DRAIN
        if self.phase == DRAIN:
            if sample.in_flight > pipe + 6:
                return 1 / BBR_STARTUP_GAIN
            self.phase, self.turn, self.turned_at = CRUISE, 2, sample.now
        elif self.phase == DIP:
            if sample.in_flight <= 4:
                self.turned_at = min(self.turned_at, sample.now)
            if sample.now > self.turned_at + max(BBR_DIP_S, self.least_trip):
                self.phase, self.turn, self.window = CRUISE, 2, self.window_before
                self.turned_at = self.least_at = sample.now
        elif (
            is_over and (self.turn or sample.is_recovering or sample.in_flight >= 1.25 * pipe)
            or self.turn == 1 and sample.in_flight <= pipe
        ):
            self.turn, self.turned_at = (self.turn + 1) % 8, sample.now
        return 1 if self.phase == DIP or self.turn > 1 else 0.75 if self.turn else 1.25
