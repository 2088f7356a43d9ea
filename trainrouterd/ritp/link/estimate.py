"""One direction's rate, from bursts and from traffic. No I/O, and no clock.

- On a steady link it is what traffic gets while it fills the link, or else the median of the last
  three bursts. A change shows within seconds.
- On a cellular link one sample may be three times out, and says little about the next second. When
  samples scatter like that, the rate is their geometric mean over about ten seconds.
- A policer lets a burst pass at full speed. So when traffic gets less than steady bursts promised,
  we take as much off later bursts, for a while.
- A modem that delivers in batches may hand over a whole burst at once. So a burst that seems to
  have taken no time counts for no more than the last long one.
- A burst on a full medium is mostly lost, and counts as a rate of 0. That is right if others fill
  the medium. If we do, our own traffic shows the truth.
"""

import math
from collections import deque
from statistics import median_high

SAMPLES = 3
TRAFFIC_WINDOW_S = 0.5
LEAST_BPS = 10_000
AT_ONCE_BPS = 50e6

# A scatter is the mean step between samples, in natural logarithms.
STEADY_SCATTER = 0.25
BURST_WEIGHT, TRAFFIC_WEIGHT = 0.15, 0.07
MAX_STEP = 2.0

CAPACITY_LIFE_S = 2.5
CAPACITY_WEIGHT, FALLING_WEIGHT = 0.3, 0.7
JUDGING_S = 3.0
BIAS_HALF_LIFE_S = 60.0


class Mean:
    """The geometric mean of recent samples, and how they scatter."""

    def __init__(self) -> None:
        self._log = self._last = self.scatter = 0.0
        self._count = 0

    @property
    def rate_bps(self) -> float:
        return math.exp(self._log)

    def add(self, rate_bps: float, weight: float) -> None:
        sample, self._count = math.log(max(rate_bps, LEAST_BPS)), self._count + 1
        if self._count == 1:
            self._log = sample
        else:
            step = max(-MAX_STEP, min(sample - self._log, MAX_STEP))
            self._log += step * max(weight, 1 / self._count)
            self.scatter += (min(1, abs(sample - self._last)) - self.scatter) * max(
                weight, 1 / (self._count + 1)
            )
        self._last = sample


class Estimate:
    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=SAMPLES)
        self._mean = Mean()
        self._traffic_bps = 0
        self._long_bps = math.inf
        self._counted: tuple[int, float] | None = None
        self._capacity_bps = self._promised_bps = 0.0
        self._bias = self._bias_now = 1.0
        self._filled_since = self._filled_until = self._judged_at = -math.inf

    @property
    def is_steady(self) -> bool:
        return self._mean.scatter < STEADY_SCATTER

    @property
    def rate_bps(self) -> int | None:
        if not self._samples:
            return None
        if self._capacity_bps:
            return round(self._capacity_bps if self.is_steady else self._mean.rate_bps)
        by_bursts = median_high(self._samples) * self._bias_now
        return max(round(by_bursts if self.is_steady else self._mean.rate_bps), self._traffic_bps)

    @property
    def is_settled(self) -> bool:
        return len(self._samples) == SAMPLES

    @property
    def traffic_bps(self) -> int:
        return self._traffic_bps

    @property
    def is_full(self) -> bool:
        return bool(self._capacity_bps)

    def add(self, sample_bps: float, is_long: bool = False) -> None:
        """Take a burst's rate."""
        if is_long:
            self._long_bps = sample_bps
            if sample_bps < AT_ONCE_BPS < max(self._samples, default=0):
                self._samples.extend([sample_bps] * len(self._samples))
                self._mean = Mean()
        elif sample_bps > AT_ONCE_BPS:
            sample_bps = min(sample_bps, self._long_bps)
        self._samples.append(max(sample_bps, self._traffic_bps))
        self._mean.add(max(sample_bps * self._bias_now, self._traffic_bps), BURST_WEIGHT)

    def count(self, total_bytes: int, now: float) -> None:
        """Take the running total of bytes that have arrived. It may wrap, or restart."""
        before_bytes, before = self._counted = self._counted or (total_bytes, now)
        if now >= before + TRAFFIC_WINDOW_S:
            self._traffic_bps = round(8 * max(0, total_bytes - before_bytes) / (now - before))
            self._counted = total_bytes, now

    def fill(self, rate_bps: float, now: float) -> None:
        """Take what traffic has got from a link that it filled."""
        if now > self._filled_until:
            self._filled_since, self._capacity_bps = now, rate_bps
            self._promised_bps = median_high(self._samples or [0]) * self.is_steady
        weight = FALLING_WEIGHT if 2 * rate_bps < self._capacity_bps else CAPACITY_WEIGHT
        self._capacity_bps += (rate_bps - self._capacity_bps) * weight
        self._filled_until = now + CAPACITY_LIFE_S
        if now < self._filled_since + JUDGING_S and self._promised_bps:
            self._bias = self._bias_now = max(0.01, min(1, self._capacity_bps / self._promised_bps))
            self._judged_at = now
        self._samples.extend([self._capacity_bps / self._bias_now] * SAMPLES)
        self._mean.add(rate_bps, TRAFFIC_WEIGHT)

    def age(self, now: float) -> None:
        if now > self._filled_until:
            self._capacity_bps = 0
            self._bias_now = self._bias**0.5 ** ((now - self._judged_at) / BIAS_HALF_LIFE_S)
