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
from trainrouterd.position.direction import STANDING_MPS, Reading
from trainrouterd.position.fixes import Fix
from trainrouterd.position.line import Line
from trainrouterd.position.motion import Motion
from trainrouterd.position.route.chain import MAX_STUB_M
from trainrouterd.position.track import cosine, degrees_of, point_at

FIX_ERROR_M = 25.0
MAX_ERROR_M = 200.0  # a fix that owns to more is void
LATENESS_S = 0.3  # how much a fix's way to us may vary
SPEED_ERROR_MPS = 3.0
MAX_ACCELERATION_MPS2 = 2.0  # more than an emergency brake
AGREEING_FIXES = 5
FRESH_S = 2.5
ODOMETER_SILENCE_S = 5.0
SET_BACK_M = 8.0  # in a switchback's stub; less than it takes to turn the direction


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

    @property
    def degrees(self) -> tuple[float, float]:
        """Latitude and longitude, on the line."""
        return degrees_of(self.line.track.place(self.distance_m))

    @property
    def course_deg(self) -> float | None:
        if not self.direction:
            return None
        down_deg = self.line.track.course_deg(self.distance_m)
        return round(down_deg + 180 * (self.direction is Direction.UP), 1) % 360


class Sighting(NamedTuple):
    line: Line
    distance_m: float
    time: float
    aside_m: float = 0.0


@dataclass
class Run:
    """What we believe, while the train stays on one line."""

    measured: Sighting
    source: str
    motion: Motion
    carried: Sighting
    """The measurement, moved on by the odometer."""

    def distance_at(self, now: float) -> float:
        line, distance_m, time, _ = self.carried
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

    def redraw(self, lines: Sequence[Line], now: float) -> None:
        """Take new lines. The train stays at its spot on the ground, if one of them goes there."""
        run, self.lines, self._rivals = self._run, lines, []
        if not run or run.measured.line in lines:
            return
        old, self._run = run.measured.line, None
        place, along = old.track.place(at_m := run.distance_at(now)), old.track.heading(at_m)
        feet = [
            (ln, foot) for ln in lines for foot in ln.layout.feet(place, self._rules.max_offset)
        ]
        if not feet:
            return
        line, (_, at_m) = min(
            feet, key=lambda e: (e[0].name != old.name, e[1].offset_m + abs(e[1][1] - at_m) / 1000)
        )
        sign = 1 if cosine(along, line.track.heading(at_m)) > 0 else -1
        direction = run.motion.direction and Direction(sign * run.motion.direction)
        motion = run.motion.moved_to(line.track, direction, now)
        carried_m = sign * old.track.travel(run.measured.distance_m, run.distance_at(now))
        measured = Sighting(line, line.track.onto(at_m - carried_m), run.measured.time)
        self._run = Run(measured, run.source, motion, Sighting(line, at_m, now))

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
        if not fix.degrees or (fix.error_m or 0) > MAX_ERROR_M:
            return Verdict.VOID
        sightings = list(self._sightings(fix.degrees, now))
        if not sightings:
            return Verdict.OFF_LINE
        speed_mps = fix.speed_mps if (fix.speed_mps or 0) <= self._rules.max_speed else None
        reading = Reading(speed_mps, fix.course_deg, fix.error_m, fix.reckoned)
        self._change_leg(sightings, speed_mps)
        return self._consider(sightings, source, reading)

    def report(self, sighting: Sighting, source: str, speed_mps: float | None) -> Verdict:
        """A post from the train's own systems. It too must be within the train's reach."""
        return self._consider([sighting], source, Reading(speed_mps, exact=True))

    def place(
        self, sighting: Sighting, source: str, speed_mps: float | None, *, afresh: bool
    ) -> None:
        """Take a position without question. `afresh` forgets the way that the train came."""
        if afresh:
            self._run = None
        self._take(sighting, source, Reading(speed_mps, exact=True))

    def steer(self, direction: Direction, now: float) -> None:
        """The train's own systems know which way it is going, even at a stand."""
        if run := self._run:
            run.carry(now)
            run.motion.finder.tell(direction, now)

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
        """Where on our lines a fix could be: our own line and leg first, then by nearness."""
        place = point_at(*degrees)
        feet = [
            (foot, line)
            for line in self.lines
            for foot in line.layout.feet(place, self._rules.max_offset)
        ]
        feet.sort(key=lambda each: (self._turns_to(each[1], each[0].distance_m), each[0]))
        for (offset_m, at_m), line in feet:
            side = 1 if line.track.is_on_left(place, at_m) else -1
            yield Sighting(line, at_m, now, side * offset_m)

    def _turns_to(self, line: Line, distance_m: float) -> float:
        """How many switchbacks lie between the train and a place."""
        if not self._run or line is not self._run.measured.line:
            return math.inf
        low_m, high_m = sorted((self._run.measured.distance_m, distance_m))
        return sum(low_m < turn_m <= high_m for turn_m in line.track.turns_m)

    def _change_leg(self, sightings: list[Sighting], speed_mps: float | None) -> None:
        """A train that sets back in a switchback's stub is on the next leg, and has not turned."""
        run, own = self._run, sightings[0]
        if not run or not (direction := run.motion.direction):
            return
        if self._turns_to(own.line, own.distance_m) or not self._can_follow(run.measured, own):
            return
        is_standing = speed_mps is not None and speed_mps < STANDING_MPS
        least_m = SET_BACK_M * (3 if speed_mps is None else 1)
        if is_standing or run.motion.finder.back_m(own.distance_m) < least_m:
            return
        for other in sightings:
            if (
                self._turns_to(other.line, other.distance_m) == 1
                and 0 < (other.distance_m - own.distance_m) * direction <= 2 * MAX_STUB_M
                and abs(other.aside_m) <= abs(own.aside_m) + SET_BACK_M
            ):
                motion = run.motion.moved_to(other.line.track, direction, other.time)
                self._run = Run(other, run.source, motion, other)
                sightings[:] = [other]
                return

    def _consider(self, sightings: list[Sighting], source: str, reading: Reading) -> Verdict:
        sighting = next(filter(self._is_possible, sightings), None)
        if not sighting:
            sighting = sightings[0]
            if not self._outvotes_us(sighting):
                return Verdict.JUMP
            self._run = Run(sighting, source, Motion(sighting.line.track, wary=True), sighting)
        self._take(sighting, source, reading)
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
        if velocity_mps and not run.motion.finder.is_proved:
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

    def _take(self, sighting: Sighting, source: str, reading: Reading) -> None:
        same_line = self._run and self._run.measured.line is sighting.line
        motion = self._run.motion if self._run and same_line else Motion(sighting.line.track)
        if motion.finder.back_m(sighting.distance_m) > FIX_ERROR_M and not self.at(sighting.time):
            motion.finder.doubt(sighting.time)  # it may have turned while it was lost
        reading = reading._replace(aside_m=sighting.aside_m)
        motion.measure(sighting.distance_m, reading, sighting.time)
        self._run = Run(sighting, source, motion, sighting)
        self._rivals.clear()


def _apart_m(one: Sighting, other: Sighting) -> float:
    if one.line is other.line:
        return abs(one.line.track.travel(one.distance_m, other.distance_m))
    return math.dist(*(each.line.track.place(each.distance_m) for each in (one, other)))
