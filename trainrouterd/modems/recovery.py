"""When to do what to a modem that carries nothing. No I/O, and no clock.

- Only time in which nothing else explains the silence counts, and it must be unbroken.
- Each remedy is harsher than the last. After a round of them all, the wait doubles.
- It starts from the mildest again once the modem has worked for a good while.
"""

from collections.abc import Sequence
from enum import StrEnum

SETTLED_S = 600.0
MAX_WAIT_S = 3600.0


class Remedy(StrEnum):
    RECONNECT = "reconnect"
    RESET = "reset"
    COMMAND = "command"


class Recovery:
    def __init__(self, now: float) -> None:
        self._suspected_since = self._acted_at = now
        self._tried: list[Remedy] = []
        self._rounds = 0

    def review(
        self, now: float, heard_at: float, hung_after_s: float, remedies: Sequence[Remedy]
    ) -> Remedy | None:
        """`remedies` are those that can be tried now: none, if the modem is not suspected."""
        if heard_at > self._acted_at + SETTLED_S:
            self._tried, self._rounds = [], 0
        if not remedies:
            self._suspected_since = now
            return None
        untried = [each for each in remedies if each not in self._tried]
        rounds = self._rounds + (not untried)
        wait_s = max(hung_after_s, min(hung_after_s * 2 ** min(rounds, 20), MAX_WAIT_S))
        if now < max(heard_at, self._suspected_since, self._acted_at) + wait_s:
            return None
        remedy = (untried or remedies)[0]
        self._tried = [*self._tried, remedy] if untried else [remedy]
        self._rounds, self._acted_at = rounds, now
        return remedy
