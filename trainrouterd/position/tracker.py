"""The train's position, from whatever sources there are. No I/O, and no clock.

- A fix is taken only if it is on a line, and the train could have got there.
- With no fixes, the position is carried on from speed or odometer for a set time. Then it is
  unknown.
- Only then can the train be somewhere that it could not have reached: several fixes in a row must
  agree on it. That is the way back from a first fix that was wrong.
- A beacon is always right.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from trainrouterd.config.models import Tracking
from trainrouterd.config.railway import Direction
from trainrouterd.position.fixes import Fix
from trainrouterd.position.line import Line
from trainrouterd.position.motion import Motion
from trainrouterd.position.track import point_at

FIX_ERROR_M = 25.0
LATENESS_S = 0.3  # how much a fix's way to us may vary
SPEED_ERROR_MPS = 3.0
MAX_ACCELERATION_MPS2 = 2.0  # more than an emergency brake
AGREEING_FIXES = 5
FRESH_S = 2.5
ODOMETER_SILENCE_S = 5.0


class Verdict(StrEnum):
    TAKEN = "taken"
    VOID = "void"
    OFF_LINE = "off_line"
    JUMP = "jump"


class Position(NamedTuple):
    line: Line
    distance_m: float
    post_m: float
    direction: Direction | None
    speed_mps: float | None
    age_s: float
    """Since it was last measured."""
    source: str
    estimated: bool


class Sighting(NamedTuple):
    line: Line
    distance_m: float
    time: float


@dataclass
class Run:
    """What we believe, while the train stays on one line."""

    measured: Sighting
    source: str
    motion: Motion
    carried: Sighting
    """The measurement, moved on by the odometer."""

    def distance_at(self, now: float) -> float:
        line, distance_m, time = self.carried
        return line.track.onto(distance_m + (self.motion.velocity_mps or 0) * (now - time))

    def carry(self, now: float) -> None:
        self.carried = self.carried._replace(distance_m=self.distance_at(now), time=now)


class Tracker:
    def __init__(self, lines: Sequence[Line], rules: Tracking) -> None:
        self.lines = lines
        self._rules = rules
        self._run: Run | None = None
        self._odometer: tuple[float, float] | None = None
        self._rivals: list[Sighting] = []

    def at(self, now: float) -> Position | None:
        run = self._run
        if not run:
            return None
        age_s = now - run.measured.time
        by_odometer = self._odometer and now - self._odometer[1] <= ODOMETER_SILENCE_S
        if by_odometer and run.motion.velocity_mps is not None:
            limit_s = max(self._rules.odometer_coast, self._rules.coast)
        else:  # moving, but we cannot say which way: there is nothing to carry on from
            limit_s = 0 if run.motion.speed_mps and not run.motion.direction else self._rules.coast
        if age_s > max(limit_s, FRESH_S):
            return None
        line, distance_m = run.measured.line, run.distance_at(now)
        return Position(
            line=line,
            distance_m=distance_m,
            post_m=line.posts.post_at(distance_m),
            direction=run.motion.direction,
            speed_mps=run.motion.speed_mps,
            age_s=age_s,
            source=run.source,
            estimated=age_s > FRESH_S,
        )

    def fix(self, fix: Fix, source: str, now: float) -> Verdict:
        if not fix.degrees:
            return Verdict.VOID
        sightings = list(self._sightings(fix.degrees, now))
        if not sightings:
            return Verdict.OFF_LINE
        speed_mps = fix.speed_mps if (fix.speed_mps or 0) <= self._rules.max_speed else None
        return self._consider(sightings, source, speed_mps, exact=False)

    def report(self, sighting: Sighting, source: str, speed_mps: float | None) -> Verdict:
        """A post from the train's own systems. It too must be within the train's reach."""
        return self._consider([sighting], source, speed_mps, exact=True)

    def place(
        self, sighting: Sighting, source: str, speed_mps: float | None, *, afresh: bool
    ) -> None:
        """Take a position without question. `afresh` forgets the way that the train came."""
        if afresh:
            self._run = None
        self._take(sighting, source, speed_mps, exact=True)

    def steer(self, direction: Direction, now: float) -> None:
        """The train's own systems know which way it is going, even at a stand."""
        if run := self._run:
            run.carry(now)
            run.motion.direction = direction

    def odometer(self, total_m: float, now: float) -> None:
        """A running total that grows whichever way the train moves. It may restart."""
        before, self._odometer = self._odometer, (total_m, now)
        if not (run := self._run):
            return
        run_m, seconds = (total_m - before[0], now - before[1]) if before else (0.0, 0.0)
        counts = seconds > 0 and 0 <= run_m <= self._reach_m(seconds)
        if counts:  # at this speed, carrying on to now covers just what the odometer has counted
            run.motion.speed_mps = run_m / seconds
        run.carry(now)
        if counts:
            run.motion.speed_mps = min(run_m / seconds, self._rules.max_speed)

    def _sightings(self, degrees: tuple[float, float], now: float) -> Iterator[Sighting]:
        """Where on our lines a fix could be: the line that we are on first, then by nearness."""
        place, ours = point_at(*degrees), self._run and self._run.measured.line
        feet = [
            (foot, line)
            for line in self.lines
            for foot in line.track.feet(place, self._rules.max_offset)
        ]
        for foot, line in sorted(feet, key=lambda each: (each[1] is not ours, each[0])):
            yield Sighting(line, foot.distance_m, now)

    def _consider(
        self, sightings: list[Sighting], source: str, speed_mps: float | None, *, exact: bool
    ) -> Verdict:
        sighting = next(filter(self._is_possible, sightings), None)
        if not sighting:
            sighting = sightings[0]
            if not self._outvotes_us(sighting):
                return Verdict.JUMP
            self._run = None
        self._take(sighting, source, speed_mps, exact=exact)
        return Verdict.TAKEN

    def _reach_m(self, seconds: float) -> float:
        return FIX_ERROR_M + self._rules.max_speed * seconds

    def _can_follow(self, earlier: Sighting, later: Sighting) -> bool:
        return _apart_m(earlier, later) <= self._reach_m(later.time - earlier.time)

    def _is_possible(self, sighting: Sighting) -> bool:
        run = self._run
        if not run:
            return True
        if not self._can_follow(run.measured, sighting):
            return False
        velocity_mps = run.motion.velocity_mps
        if velocity_mps is None or sighting.line is not run.measured.line:
            return True
        seconds = sighting.time - run.measured.time
        doubt_m = FIX_ERROR_M + abs(velocity_mps) * LATENESS_S + SPEED_ERROR_MPS * seconds
        doubt_m += MAX_ACCELERATION_MPS2 * seconds**2 / 2
        expected = sighting._replace(distance_m=run.distance_at(sighting.time))
        return _apart_m(expected, sighting) <= doubt_m

    def _outvotes_us(self, sighting: Sighting) -> bool:
        if self._rivals and not self._can_follow(self._rivals[-1], sighting):
            self._rivals.clear()
        self._rivals = [*self._rivals[1 - AGREEING_FIXES :], sighting]
        return len(self._rivals) == AGREEING_FIXES and not self.at(sighting.time)

    def _take(
        self, sighting: Sighting, source: str, speed_mps: float | None, *, exact: bool
    ) -> None:
        same_line = self._run and self._run.measured.line is sighting.line
        track, distance_m = sighting.line.track, sighting.distance_m
        motion = self._run.motion if self._run and same_line else Motion(track, distance_m)
        motion.measure(distance_m, speed_mps, sighting.time, exact)
        self._run = Run(sighting, source, motion, sighting)
        self._rivals.clear()


def _apart_m(one: Sighting, other: Sighting) -> float:
    if one.line is other.line:
        return abs(one.line.track.travel(one.distance_m, other.distance_m))
    return math.dist(*(each.line.track.place(each.distance_m) for each in (one, other)))
