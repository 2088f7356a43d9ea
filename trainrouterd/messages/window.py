"""How many pieces may be on their way. No I/O, and no clock.

It goes by delay, as LEDBAT does (RFC 6817): it grows while the round trip is near the least seen,
and shrinks once a queue forms. So a message gives way to other traffic even where the queue is the
modem's. Loss alone shrinks it only a little, because radios lose packets when they are not full.
"""

import math
from collections import deque

TARGET_S = 0.005
LEAST, FIRST, MOST = 2, 4, 768
LIGHT = 16  # delay that comes with so few on their way is jitter, and is added to the target
JITTER_SHARE = 0.7  # of the least round trip, at most
GAIN = 1 / 8  # for each round trip
LOSS_FACTOR = 0.85
SAMPLES = 8  # the least of these is free of jitter
PINNED_S = 2.0  # at its least for this long, the delay is none of our making
MIN_PATIENCE_S, FIRST_PATIENCE_S, MAX_PATIENCE_S = 0.1, 0.4, 4.0


class Window:
    def __init__(self) -> None:
        self.size: float = FIRST
        self.patience_s = FIRST_PATIENCE_S
        self._recent: deque[float] = deque(maxlen=SAMPLES)
        self._base_s = math.inf
        self._jitter_s = 0.0
        self._doubling = True
        self._pinned_at = math.inf
        self._shrunk_at = -math.inf

    def confirm(self, pieces: int, round_trip_s: float, in_flight: int, now: float) -> None:
        self._recent.append(round_trip_s)
        self._base_s = min(self._base_s, round_trip_s)
        self.patience_s = min(MAX_PATIENCE_S, max(MIN_PATIENCE_S, 3 * max(self._recent)))
        if self.size <= LIGHT:
            self._jitter_s = max(self._jitter_s, round_trip_s - self._base_s)
        target_s = TARGET_S + min(self._jitter_s, JITTER_SHARE * self._base_s)
        room = 1 - (min(self._recent) - self._base_s) / target_s
        self._doubling &= room > 0.5
        if room < 0 or 2 * (in_flight + pieces) >= self.size:
            step = 1 if self._doubling else max(GAIN, 1 / self.size) * max(room, -4)
            self.size = min(MOST, max(LEAST, self.size + step * pieces))
        self._pinned_at = min(self._pinned_at, now) if self.size == LEAST else math.inf
        if now > self._pinned_at + PINNED_S:
            self._base_s, self._pinned_at = min(self._recent), math.inf

    def lose(self, sent_at: float, now: float) -> None:
        if sent_at > self._shrunk_at:
            self.size, self._shrunk_at = max(LEAST, LOSS_FACTOR * self.size), now
            self._doubling = False

    def time_out(self) -> None:
        self.size, self._doubling = FIRST, True
        self.patience_s = min(MAX_PATIENCE_S, 2 * self.patience_s)
