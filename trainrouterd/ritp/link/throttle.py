"""Notices a carrier that slows one long UDP flow. No I/O, and no clock.

From here that looks just like a radio that has faded: the link is full, and gives a fraction of
what it gave. So we try a new source port, which costs nothing. If that does not help, we wait
longer before trying again. If it does, we take the next ports before they have carried as much.
"""

import math

SLOWED = 0.2  # of the best rate
SLOWED_FOR_S = 0.9
LEAST_BEST_BPS = 200e3  # no carrier slows a flow that is lighter
HELPS_WITHIN_S = 3.0
BEST_HALF_LIFE_S = 30.0
FIRST_REST_S, MAX_REST_S = 30.0, 600.0
EARLY = 0.6  # of the bytes after which a port was slowed
EARLY_FOR_S = 300.0
MIN_PORT_S = 2.0


class Throttle:
    """One direction of one link."""

    def __init__(self) -> None:
        self._best_bps = self._slow_bps = self._rest_s = 0.0
        self._bytes = self._slowed_after = 0.0  # on this port, and on the one that was slowed
        self._slow_since = math.inf
        self._seen_at = self._tried_at = self._helped_at = self._changed_at = -math.inf

    def wants_new_port(self, rate_bps: float, is_full: bool, now: float) -> bool:
        elapsed_s, self._seen_at = min(now - self._seen_at, SLOWED_FOR_S), now
        self._best_bps = max(self._best_bps * 0.5 ** (elapsed_s / BEST_HALF_LIFE_S), rate_bps)
        self._bytes += rate_bps / 8 * elapsed_s
        if now < self._tried_at + HELPS_WITHIN_S and rate_bps > self._slow_bps / SLOWED:
            self._rest_s, self._tried_at, self._helped_at = 0, -math.inf, now
        is_slow = is_full and max(rate_bps / SLOWED, LEAST_BEST_BPS) < self._best_bps
        self._slow_since = min(self._slow_since, now) if is_slow else math.inf
        if now >= max(self._slow_since + SLOWED_FOR_S, self._tried_at + self._rest_s):
            self._rest_s = min(max(FIRST_REST_S, 2 * self._rest_s), MAX_REST_S)
            self._slow_bps, self._slowed_after = rate_bps, self._bytes
            self._tried_at, self._helped_at = now, -math.inf
            return True
        is_early = self._changed_at + MIN_PORT_S < now < self._helped_at + EARLY_FOR_S
        return is_early and self._bytes > EARLY * self._slowed_after

    def note_new_port(self, now: float) -> None:
        self._bytes, self._changed_at = 0, now
