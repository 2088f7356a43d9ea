"""Which way the train is going, and how fast, from measured distances along one track.

Only measurements count, never an estimate: a correction at a tunnel's end is not a reversal.
"""

from collections import deque

from trainrouterd.config.railway import Direction
from trainrouterd.position.track import Track

STANDING_MPS = 0.5
# A standing receiver wanders. So a turn must be this long, and seen this many times running.
TURN_M = 10.0
TURN_WITHOUT_SPEED_M = 30.0
TURN_FIXES = 3
# With no speed from the source, it is taken over some seconds, and small moves are noise.
BASELINE_S = 4.0
MIN_BASELINE_S = 1.0
NOISE_M = 4.0


class Motion:
    def __init__(self, track: Track, distance_m: float) -> None:
        self._track = track
        self.direction: Direction | None = None
        self.speed_mps: float | None = None
        self._furthest_m = distance_m
        self._against = 0
        self._trail: deque[tuple[float, float]] = deque(maxlen=200)

    @property
    def velocity_mps(self) -> float | None:
        if self.speed_mps == 0:
            return 0.0
        return self.direction * self.speed_mps if self.direction and self.speed_mps else None

    def set_speed(self, speed_mps: float) -> None:
        self.speed_mps = 0.0 if speed_mps < STANDING_MPS else speed_mps

    def measure(self, distance_m: float, speed_mps: float | None, now: float, exact: bool) -> None:
        """An `exact` distance comes from the train's own systems, and does not wander."""
        moved_m = self._track.travel(self._furthest_m, distance_m)
        turn_m = 1 if exact else TURN_WITHOUT_SPEED_M if speed_mps is None else TURN_M
        standing = not exact and speed_mps is not None and speed_mps < STANDING_MPS
        if standing or (self.direction and moved_m * self.direction >= 0):
            self._furthest_m, self._against = distance_m, 0
        elif abs(moved_m) < turn_m:
            self._against = 0
        else:
            self._against += 1
            if exact or not self.direction or self._against >= TURN_FIXES:
                self.direction = Direction.DOWN if moved_m > 0 else Direction.UP
                self._furthest_m, self._against = distance_m, 0

        self._trail.append((now, distance_m))
        while len(self._trail) > 2 and now - self._trail[1][0] >= BASELINE_S:
            self._trail.popleft()
        if speed_mps is not None:
            self.set_speed(speed_mps)
        elif (span_s := now - self._trail[0][0]) >= MIN_BASELINE_S:
            run_m = self._track.travel(self._trail[0][1], distance_m)
            run_m = run_m * self.direction if self.direction else abs(run_m)
            self.set_speed(run_m / span_s if run_m > NOISE_M else 0)
