"""Tells how old data is from times on another's clock. No I/O, and no clock of ours."""

import math
from collections import deque

from trainrouterd.crossing.wire import Mark

DRIFT = 0.001  # allowed between two routers' clocks
MAX_MARKS = 64
MAX_MARKED_FRAMES = 1 << 20


class PeerClock:
    """A wayside router's clock, as a train knows it: ours, plus an offset between two bounds.

    Whatever the router has stamped shows that its clock has come at least that far. The train
    echoes that guess, and the router answers how far it lagged. That gives the upper bound, by
    which a time is never taken for later than it was.
    """

    def __init__(self) -> None:
        self.epoch: int | None = None
        self._least_s, self._most_s, self._at = -math.inf, math.inf, 0.0

    def hear(self, epoch: int, clock_s: float, lag_s: float | None, now: float) -> None:
        doubt_s = DRIFT * (now - self._at)
        least_s, most_s = max(self._least_s - doubt_s, clock_s - now), self._most_s + doubt_s
        if epoch != self.epoch or least_s > most_s or (lag_s or 0) < 0:  # its clock has jumped
            least_s, most_s = clock_s - now, math.inf
        elif lag_s is not None:
            most_s = min(most_s, least_s + lag_s + DRIFT * lag_s)
        self.epoch, self._least_s, self._most_s, self._at = epoch, least_s, most_s, now

    def echo(self, now: float) -> tuple[int, float] | None:
        if self.epoch is None:
            return None
        return self.epoch, round(now + self._least_s - DRIFT * (now - self._at), 4)

    def earliest(self, epoch: int, clock_s: float) -> float:
        """On our clock. It is minus infinity until a round trip has been timed."""
        return clock_s - self._most_s if epoch == self.epoch else -math.inf


class Marks:
    """When one feed's frames reached the wayside router."""

    def __init__(self) -> None:
        self._marks: deque[Mark] = deque(maxlen=MAX_MARKS)

    def add(self, mark: Mark) -> None:
        self._marks.appendleft(mark)

    def taken_at(self, serial: int, clock: PeerClock) -> float:
        """A mark that was lost leaves an earlier one, so the frame only seems older."""
        for mark in self._marks:
            if (serial - mark.serial) % (1 << 32) < MAX_MARKED_FRAMES:
                return clock.earliest(mark.epoch, mark.clock_s)
        return -math.inf


class Backlog:
    """How long stamped data has waited on its way, beyond the least that any has.

    Cameras keep poor time. Some run slow, and some stop their clock while they pause. So a wait
    that grows slowly is forgiven, and so is one that stays the same after a gap: data that had
    really been held up would come faster than it was made.
    """

    SLOWEST = 0.25  # how much of each second a clock may lose
    GAP_S = 0.5
    RESTART_S = 1.0  # B frames go back by less
    STEADY_S, STEADY_FOR_S = 0.25, 1.0

    def __init__(self, wrap_s: float = 2**32) -> None:
        self._wrap_s = wrap_s
        self._last: tuple[float, float] | None = None
        self._waited_s = 0.0
        self._trial: tuple[float, float] | None = None  # after a gap: a wait, and since when

    def waited_s(self, stamp_s: float, now: float) -> float:
        before_s, then = self._last or (stamp_s, now)
        step_s = (stamp_s - before_s + self._wrap_s / 2) % self._wrap_s - self._wrap_s / 2
        pause_s, self._last = now - then, (stamp_s, now)
        if not step_s:  # a clock that stands still tells nothing
            return self._waited_s
        forgiven_s = self.SLOWEST * min(pause_s, self.GAP_S)
        waited_s = max(0.0, self._waited_s + pause_s - step_s - forgiven_s)
        if step_s < -self.RESTART_S:
            waited_s = 0.0
        self._waited_s = waited_s
        if not waited_s:
            self._trial = None
        elif self._trial:
            self._follow_trial(self._trial, forgiven_s, now)
        elif pause_s > self.GAP_S:
            self._trial = waited_s, now
        return self._waited_s

    def _follow_trial(self, trial: tuple[float, float], forgiven_s: float, now: float) -> None:
        expected_s, since = trial[0] - forgiven_s, trial[1]
        if abs(self._waited_s - expected_s) > self.STEADY_S:
            self._trial = self._waited_s, now
        elif now < since + self.STEADY_FOR_S:
            self._trial = expected_s, since
        else:
            self._waited_s, self._trial = 0.0, None
