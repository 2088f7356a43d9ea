"""How well each medium worked along the way, until it is reported. No I/O, and no clock."""

from collections import deque
from dataclasses import dataclass

from trainrouterd.management.wire import MAX_BINS, MAX_SOUNDINGS, Run, Sounding
from trainrouterd.ritp.choice.fleet_map import BIN_M
from trainrouterd.ritp.media.signal import Signal

MAX_WAITING_RUNS = 400  # about 2,000 km of one antenna; the oldest go first
RUN_BINS = 100
MAX_RUNS = 12  # in one report
MAX_STEP_BINS = 3
SOUNDING_BINS = 10  # a modem's signal is noted once in so many
MAX_WAITING_SOUNDINGS = 2000


@dataclass
class Pass:
    line: str
    medium: str
    last_bin: int
    grades: dict[int, int]

    def run(self, but: int | None = None) -> Run | None:
        bins = sorted(self.grades.keys() - {but})
        grades = "".join(str(self.grades[each]) for each in bins)
        return Run(self.line, self.medium, bins[0], grades) if bins else None


class Passes:
    def __init__(self) -> None:
        self._open: dict[str, Pass] = {}  # by antenna
        self._waiting: deque[Run] = deque(maxlen=MAX_WAITING_RUNS)
        self._soundings: deque[Sounding] = deque(maxlen=MAX_WAITING_SOUNDINGS)
        self._sounded: dict[str, tuple[str, int]] = {}

    @property
    def bins_waiting(self) -> int:
        begun = sum(len(going.grades) - 1 for going in self._open.values())
        return begun + sum(len(run.grades) for run in self._waiting)

    def note(self, antenna: str, medium: str, line: str, post_m: float, grade: int) -> None:
        """A bin gets the worst grade that was seen in it."""
        number, going = int(post_m // BIN_M), self._open.get(antenna)
        if not going or going.line != line or abs(number - going.last_bin) > MAX_STEP_BINS:
            self.end(antenna)
            going = self._open[antenna] = Pass(line, medium, number, {})
        low, high = sorted((going.last_bin, number))
        for each in (number, *range(low + 1, high)):
            going.grades[each] = min(grade, going.grades.get(each, grade))
        going.last_bin = number
        if len(going.grades) > RUN_BINS:
            self._cut(going)

    def sound(self, antenna: str, medium: str, line: str, post_m: float, signal: Signal) -> None:
        number = int(post_m // BIN_M)
        if self._sounded.get(antenna) != (place := (line, number // SOUNDING_BINS)):
            self._sounded[antenna] = place
            self._soundings.append(Sounding(line, medium, number, signal))

    def take_soundings(self) -> tuple[Sounding, ...]:
        count = min(MAX_SOUNDINGS, len(self._soundings))
        return tuple(self._soundings.popleft() for _ in range(count))

    def end(self, antenna: str) -> None:
        if (going := self._open.pop(antenna, None)) and (run := going.run()):
            self._waiting.append(run)

    def _cut(self, going: Pass) -> None:
        """The bin that the antenna is in stays open. After a reversal it lies inside the run."""
        is_inside = min(going.grades) < going.last_bin < max(going.grades)
        if run := going.run(but=None if is_inside else going.last_bin):
            self._waiting.append(run)
        going.grades = {going.last_bin: going.grades[going.last_bin]}

    def take(self) -> tuple[Run, ...]:
        for going in self._open.values():
            self._cut(going)
        runs: list[Run] = []
        while self._waiting and len(runs) < MAX_RUNS:
            if sum(len(run.grades) for run in (*runs, self._waiting[0])) > MAX_BINS:
                break
            runs.append(self._waiting.popleft())
        return tuple(runs)
