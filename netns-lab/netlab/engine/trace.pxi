# A trace: how many bytes a link can carry one way, over time. It repeats at its end.


@cython.final
cdef class Trace:
    """The corners of a rising line, from (0, 0). Two corners at one time make a step.

    `totals` are the bytes that may have crossed by each time.
    """

    cdef readonly object times_s, totals
    cdef double[::1] xs, ys

    def __init__(self, times_s, totals):
        self.xs = self.times_s = array("d", times_s)
        self.ys = self.totals = array("d", totals)

    def __reduce__(self):
        return Trace, (self.times_s, self.totals)

    def __eq__(self, other):
        return isinstance(other, Trace) and self.__reduce__() == other.__reduce__()

    @staticmethod
    def of_rates(rates_bps, double step_s=1):
        totals = list(accumulate([rate / 8 * step_s for rate in rates_bps], initial=0.0))
        return Trace([n * step_s for n in range(len(totals))], totals)

    cpdef double bytes_before(self, double time_s) noexcept:
        return across(&self.xs[0], &self.ys[0], self.xs.shape[0], time_s)

    cpdef double time_of(self, double total) noexcept:
        """When that many bytes can first have crossed."""
        return across(&self.ys[0], &self.xs[0], self.xs.shape[0], total)

    def rates_bps(self, double start_s, int seconds):
        totals = [self.bytes_before(start_s + second) for second in range(seconds + 1)]
        return [8 * (totals[second + 1] - totals[second]) for second in range(seconds)]


cdef double across(const double* xs, const double* ys, size_t count, double x) noexcept:
    """The lowest y at which the line, repeated, reaches x."""
    cdef size_t low = 1, high = count - 1, middle
    cdef double laps
    if x <= 0:
        return 0
    laps = ceil(x / xs[high]) - 1
    x = min(x - laps * xs[high], xs[high])
    if x <= 0:
        laps, x = laps - 1, xs[high]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if xs[middle] < x else (low, middle)
    return (
        laps * ys[count - 1] + ys[low]
        - (ys[low] - ys[low - 1]) * (xs[low] - x) / (xs[low] - xs[low - 1])
    )
