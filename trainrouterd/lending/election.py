"""Which of a formation's cars with a certificate calls the ground. No I/O, and no clock.

- A car that is connected leads. If two are, as when a cut is mended, the lower number stays.
  A car that wakes from a pause is not connected until it has proved a link again.
- While none is connected, the one that is calling goes on. It has all the formation's media, so
  another could do no better, and its messages and feeds stay where they are.
- A car that is refused, or too old to borrow, does not count. Another then calls as well.
- Boxes that are switched on together do not start together. So a car that has only just started
  hands over to a lower one when it first hears it, and a formation usually has the same lead.
- While the lead changes hands, the ground may still hear the last one. That is no sign of a cut.
"""

from collections.abc import Mapping

from trainrouterd.formation.hello import Radio
from trainrouterd.lending.wire import Role

STARTING_S = 30.0
HANDOVER_S = 2.0


class Election:
    def __init__(self, car: int, now: float) -> None:
        self._car, self._started_at = car, now
        self._met: set[int] = set()
        self._active_at: dict[int, float] = {}  # when each other car in sight last called

    def should_call(
        self, role: Role, radios: Mapping[int, Radio], others: Mapping[int, Role], now: float
    ) -> bool:
        """`radios` are as the hellos give them, and `others` as those cars have told us."""
        calling = {car for car in others if others[car] is Role.CALLING}
        waiting = {car for car in others if others[car] is Role.STANDING_BY}
        newcomers, self._met = (calling | waiting) - self._met, self._met | others.keys()
        connected = {car for car, radio in radios.items() if radio is Radio.CONNECTED}
        self._active_at |= dict.fromkeys((calling | connected) - {self._car}, now)
        self._active_at = {car: at for car, at in self._active_at.items() if car in radios}
        if now < self._started_at + STARTING_S and not self._is_lowest(newcomers):
            return False
        if connected:
            return min(connected) == self._car
        if role is Role.STANDING_BY:
            return not calling and self._is_lowest(waiting)
        return role is Role.REFUSED or self._is_lowest(calling)

    def sees_a_lead(self, now: float) -> bool:
        """Whether the car that a router takes for our lead may be one that we can reach."""
        return any(now < at + HANDOVER_S for at in self._active_at.values())

    def _is_lowest(self, others: set[int]) -> bool:
        return all(self._car < car for car in others)
