"""How a host adapts the fast procedure to the air that it finds. No I/O, and no clock.

- The furthest of its own cars that the host overhears shows how far a frame carries. If cars are
  missed, the reach is raised to suit that, which puts cars that share a slot further apart.
- If no reach is enough, it takes the stepwise procedure, in which only one car sends at a time.
- It begins no attempt while another train is being heard, unless that goes on and on.
- A round tries again when cars are missed for such a cause. One dead relay is no such cause.
"""

import math
from collections import deque
from random import Random

from trainrouterd.sensornet.frames import ENDED, Beat, Call, Frame, Kind
from trainrouterd.sensornet.node import Timing

MAX_REACH = 7
MAX_ATTEMPTS = 6
BLIND_RETRIES = 3  # with no cause in sight: two hosts that begin together hear nothing at all
MAX_NEIGHBOURS = 32
NEIGHBOURS_PAUSE_CYCLES = 4
MAX_WAITING_CYCLES = 150


class Tactics:
    def __init__(self, timing: Timing, chance: Random) -> None:
        self._timing, self._chance = timing, chance
        self._adapts = timing.rounds.procedure == "fast"
        self.reach, self.is_stepwise = timing.rounds.reach, not self._adapts
        self._furthest = self._attempts = self._blind_retries = 0
        self._silent: set[int] = set()  # the cars that the last round missed
        self._busy: dict[int | None, float] = {}  # until when, by each neighbour's edition
        self._ended: deque[Call] = deque(maxlen=MAX_NEIGHBOURS)
        self._has_heard_neighbour = False

    def hear_own(self, place: int) -> None:
        self._furthest = max(self._furthest, place)

    def hear_neighbour(self, frame: Frame, now: float) -> None:
        """Its round may be going on out of earshot, so silence alone proves little."""
        if not self._adapts:
            return
        call, is_over = None, False
        quiet_s = NEIGHBOURS_PAUSE_CYCLES * self._timing.cycle_s(self.reach)
        if frame.kind is Kind.BEAT:
            call, _, flags, *_ = Beat.decode(frame.body)
            if call in self._ended:
                return
            if is_over := bool(flags & ENDED):
                self._ended.append(call)
            quiet_s = (
                quiet_s * self._chance.uniform(0.5, 1) if is_over else self._timing.quiet_s(call)
            )
        self._has_heard_neighbour |= not is_over
        self._busy = {train: until for train, until in self._busy.items() if now < until}
        if len(self._busy) < MAX_NEIGHBOURS:
            self._busy[call.edition if call else None] = now + quiet_s

    def start_at(self, due: float) -> float:
        patience_s = MAX_WAITING_CYCLES * self._timing.cycle_s(self.reach)
        return max(due, min(max(self._busy.values(), default=due), due + patience_s))

    def begin_round(self, *, is_new_list: bool) -> None:
        self._attempts = self._blind_retries = 0
        if is_new_list:
            self._silent, self._furthest = set(), 0
            if self._adapts and self.is_stepwise:
                self.reach, self.is_stepwise = MAX_REACH, False

    def begin_attempt(self) -> None:
        self._attempts += 1
        self._has_heard_neighbour = False

    def should_try_again(self, missing: set[int], length: int) -> bool:
        """It may also change `reach` and `is_stepwise`."""
        if (
            missing
            and self._adapts
            and self._attempts < MAX_ATTEMPTS
            and self._adapt(missing, length)
        ):
            return True
        self._silent = missing
        return False

    def _adapt(self, missing: set[int], length: int) -> bool:
        needed = math.ceil(self._furthest / 2)
        shares_slots = not self.is_stepwise and length > self._timing.spacing(self.reach)
        if shares_slots and self.reach < min(needed, MAX_REACH):
            self.reach = min(needed, MAX_REACH)
            return True
        if shares_slots and needed > MAX_REACH and not self._has_heard_neighbour:
            self.reach, self.is_stepwise = self._timing.rounds.reach, True
            return True
        newly = missing - self._silent
        if self._has_heard_neighbour:
            return bool(newly)
        self._blind_retries += 1
        return len(newly) > 1 and self._blind_retries <= BLIND_RETRIES
