"""Whether a sensor's feed is to be sent. No I/O, and no clock."""

import math


def exceeds(value: float | None, threshold: float | None) -> bool:
    return value is not None and threshold is not None and value > threshold


class Gate:
    """Open while a trigger is on, or while the value has been above the threshold long enough."""

    def __init__(self, above: float | None, hold_s: float, release_s: float) -> None:
        self._above, self._waits_s = above, {True: hold_s, False: release_s}
        self._exceeded = False
        self.triggers: set[str] = set()
        self.deadline = math.inf
        """When the value, if it stays as it is, will have held long enough to count."""

    def set_trigger(self, name: str, on: bool) -> None:
        (self.triggers.add if on else self.triggers.discard)(name)

    def take_value(self, value: float, now: float) -> None:
        self._settle(now)
        is_over = exceeds(value, self._above)
        if is_over == self._exceeded:
            self.deadline = math.inf
        else:
            self.deadline = min(self.deadline, now + self._waits_s[is_over])

    def is_open(self, now: float) -> bool:
        self._settle(now)
        return self._exceeded or bool(self.triggers)

    def _settle(self, now: float) -> None:
        if now >= self.deadline:
            self._exceeded, self.deadline = not self._exceeded, math.inf
