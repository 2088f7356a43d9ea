"""A token bucket for each of many parties. No I/O, and no clock."""

from collections.abc import Hashable

LEAST_PRUNED = 1024


class Allowances:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s, self._burst = per_s, burst
        self._full_at: dict[Hashable, float] = {}  # a party whose bucket is full needs no row
        self._prune_at = LEAST_PRUNED

    def take(self, party: Hashable, amount: float, now: float, *, leaving: float = 0) -> bool:
        """All of the amount or none, and only if `leaving` would be left."""
        spent = max(0.0, self._full_at.get(party, now) - now) * self._per_s + amount
        if spent + leaving > self._burst:
            return False
        self._full_at[party] = now + spent / self._per_s
        if len(self._full_at) > self._prune_at:
            self._full_at = {each: at for each, at in self._full_at.items() if at > now}
            self._prune_at = max(LEAST_PRUNED, 2 * len(self._full_at))
        return True
