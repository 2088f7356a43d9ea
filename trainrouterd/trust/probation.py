"""Which of its certificates a router shows, until the newest has made a link. No I/O, and no clock.

A refusal may be a stranger's doing, or one peer's own fault. So it never costs us a pair: we only
turn to the next, and come back to the newest from time to time.
"""

import math
from collections.abc import Sequence

from cryptography import x509

from trainrouterd.trust.renewed import Pair

FIRST_WAIT_S, MAX_WAIT_S = 3.0, 60.0  # after a refusal, in which another peer may still accept it
RETRY_S = 3600.0


class Probation:
    def __init__(self, pairs: Sequence[Pair], working: Pair | None = None) -> None:
        self.pairs, self.in_use = pairs, pairs[0]
        self.working = working if working in pairs[1:] else None
        """An earlier pair that has made a link, when the newest has not."""
        self._wait_s = FIRST_WAIT_S
        self._turn_at = self._retry_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._turn_at, self._retry_at)

    def note_refusal(self, shown: x509.Certificate, now: float) -> None:
        if len(self.pairs) > 1 and shown == self.in_use.certificate:
            has_better = self.working not in (None, self.in_use)
            self._turn_at = min(self._turn_at, now + (FIRST_WAIT_S if has_better else self._wait_s))

    def note_link(self, shown: x509.Certificate) -> Sequence[Pair]:
        """Returns the pairs that are no longer needed."""
        if shown == self.pairs[0].certificate:
            needless, self.pairs = self.pairs[1:], self.pairs[:1]
            self.in_use, self.working = self.pairs[0], None
            self._turn_at = self._retry_at = math.inf
            return needless
        if shown == self.in_use.certificate:
            self.working, self._turn_at = self.in_use, math.inf
        return ()

    def tick(self, now: float) -> None:
        if now < self.deadline:
            return
        following = self.pairs.index(self.in_use) + 1 if now >= self._turn_at else 0
        self.in_use = self.pairs[following % len(self.pairs)]
        self._wait_s, self._turn_at = min(2 * self._wait_s, MAX_WAIT_S), math.inf
        self._retry_at = math.inf if self.in_use == self.pairs[0] else now + RETRY_S
