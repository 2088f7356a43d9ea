"""What lies ahead for each link, from the section table and from earlier runs. No I/O, no clock."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from trainrouterd.config.models import Section, Stretch
from trainrouterd.config.railway import Direction, spell_post
from trainrouterd.ritp.choice.holding import Row
from trainrouterd.ritp.link.candidate import Key

# A moving train leaves a link this long before trouble, and keeps this far from a section's ends.
AHEAD_S = 0.7
MARGIN_M = 10.0
TABLE_ERROR_M = 50.0  # the margin for an end that no earlier run has passed
# A section is near, for calling its router and bringing its medium up, from this far away.
NEAR_S = 20.0
NEAR_M = 100.0

BIN_M = 5
MAX_STEP_M = 100  # rows further apart than this are not of one run
RUNS_KEPT = 2
BAD_LOSS = 0.03
BAD_DATAGRAMS = 2

Span = tuple[float, float]


class Place(NamedTuple):
    """Where an antenna is, and how it moves."""

    line: str
    post_m: float
    direction: Direction | None
    speed_mps: float | None


Locate = Callable[[str], Place | None]
"""Gives the place of a medium's antenna."""


def span_ahead(place: Place, seconds: float, margin_m: float) -> Span:
    """The posts that the train covers in this time (both ways, if unknown), and a margin."""
    run_m, way = (place.speed_mps or 0) * seconds, place.direction or 0
    return (
        place.post_m - margin_m - run_m * (way <= 0),
        place.post_m + margin_m + run_m * (way >= 0),
    )


def covers(parts: Iterable[Section | Stretch], low_m: float, high_m: float) -> bool:
    """`parts` are of one line, in the order of their starts. Neighbouring ones join up."""
    for part in parts:
        if part.start <= low_m <= part.end:
            if high_m <= part.end:
                return True
            low_m = part.end
    return False


class Sections:
    def __init__(self, sections: Iterable[Section]) -> None:
        self._of_link: dict[Key, list[Section]] = defaultdict(list)
        for section in sorted(sections, key=lambda section: section.start):
            self._of_link[Key(section.router, section.medium)].append(section)

    def has(self, medium: str) -> bool:
        return any(key.medium == medium for key in self._of_link)

    def _on_line(self, key: Key, place: Place) -> list[Section]:
        return [s for s in self._of_link[key] if s.line in (None, place.line)]

    def warning(self, key: Key, place: Place | None) -> str | None:
        if not place or key not in self._of_link:
            return None
        low_m, high_m = span_ahead(place, AHEAD_S, MARGIN_M if place.speed_mps else 0)
        sections = self._on_line(key, place)
        if covers(sections, low_m, high_m):
            return None
        for section in sections:
            if section.start <= place.post_m <= section.end:
                leaving = (high_m > section.end) == (place.direction is not Direction.UP)
                return f"section {section.name} {'ends' if leaving else 'has only just begun'}"
        return "the train is outside its sections"

    def end_ahead(self, key: Key, place: Place | None) -> tuple[str, float] | None:
        """A section's name and its end, if an error in the table could put that end here."""
        if not place or not place.speed_mps or not place.direction or key not in self._of_link:
            return None
        sections, way = self._on_line(key, place), place.direction
        for section in sections:
            end_m = section.start if way is Direction.UP else section.end
            is_close = (
                0 <= (end_m - place.post_m) * way <= TABLE_ERROR_M + AHEAD_S * place.speed_mps
            )
            if is_close and not any(s.start <= end_m + way / 100 <= s.end for s in sections):
                return section.name, end_m
        return None

    def is_near(self, key: Key, place: Place | None, slack: float = 1) -> bool:
        """Also true wherever the table or the position cannot say otherwise."""
        if not place or key not in self._of_link:
            return True
        low_m, high_m = span_ahead(place, NEAR_S * slack, NEAR_M * slack)
        return any(s.start <= high_m and low_m <= s.end for s in self._on_line(key, place))

    def is_inside(self, key: Key, place: Place | None) -> bool:
        if not place or key not in self._of_link:
            return False
        return any(s.start <= place.post_m <= s.end for s in self._on_line(key, place))

    def is_outside(self, router: str | None, medium: str, place: Place | None) -> bool:
        """Whether the table expects no link here: to that router, or to any on the medium."""
        keys = [
            key for key in self._of_link if key.medium == medium and router in (None, key.router)
        ]
        return bool(place and keys) and not any(self.is_inside(key, place) for key in keys)

    def ahead(self, locate: Locate) -> list[tuple[Key, float, float]]:
        """In how many seconds each antenna enters and leaves its sections, if it goes on so."""
        places, found = {m: locate(m) for m in {key.medium for key in self._of_link}}, []
        for key in self._of_link:
            place = places[key.medium]
            if not place or not place.speed_mps or not place.direction:
                continue
            velocity_mps = place.speed_mps * place.direction
            for section in self._on_line(key, place):
                ends_m = section.start, section.end
                start_s, end_s = sorted((end_m - place.post_m) / velocity_mps for end_m in ends_m)
                if end_s > 0:
                    found.append((key, round(max(0, start_s), 1), round(end_s, 1)))
        return sorted(found, key=lambda each: each[1])

    def need(self, medium: str, place: Place | None, slack: float) -> bool:
        """Whether any of its sections is near. With no place, or no section, it is needed."""
        links = [key for key in self._of_link if key.medium == medium]
        return not links or any(self.is_near(key, place, slack) for key in links)


class History:
    """The stretches on which a link did badly, in either of its last two runs through them."""

    def __init__(self) -> None:
        self._runs: dict[tuple[Key, str, int], tuple[bool, ...]] = {}  # only where one was bad
        self._last: dict[Key, tuple[str, float, Sequence[int]]] = {}
        self._passed: dict[tuple[Key, str, int], int] = defaultdict(int)  # a bit for each bin

    def end_run(self) -> None:
        self._last.clear()

    def add(self, row: Row) -> None:
        """Take rows in order. Each speaks for the stretch since the link's row before it."""
        if row.line is None or row.post_m is None:
            return
        key = Key(row.peer, row.medium)
        line, from_m, this_run = self._last.get(key, (row.line, row.post_m, ()))
        if line != row.line or abs(row.post_m - from_m) > MAX_STEP_M:
            from_m, this_run = row.post_m, ()
        bins = _bins((min(from_m, row.post_m), max(from_m, row.post_m)))
        loss = max(row.loss, row.loss_in)
        bad = loss == 1 or (loss >= BAD_LOSS and loss * row.datagrams >= BAD_DATAGRAMS - 0.5)
        for number in bins:
            self._passed[key, row.line, number >> 8] |= 1 << number % 256
            runs = self._runs.pop((key, row.line, number), ())
            if runs and number in this_run:
                runs = (*runs[:-1], runs[-1] or bad)
            else:
                runs = (*runs, bad)[-RUNS_KEPT:]
            if any(runs):
                self._runs[key, row.line, number] = runs
        self._last[key] = row.line, row.post_m, bins

    def has_passed(self, key: Key, line: str, post_m: float) -> bool:
        number = int(post_m // BIN_M)
        return bool(self._passed.get((key, line, number >> 8), 0) >> number % 256 & 1)

    def knows(self, key: Key, place: Place, start_m: float) -> bool:
        """Whether a link has been through a bin of the fleet's map. Our own runs are finer."""
        return all(self.has_passed(key, place.line, start_m + each) for each in (0, 49))

    def warning(self, key: Key, place: Place | None) -> str | None:
        if not place or not place.speed_mps:  # at a stand, the probes know best
            return None
        this_run = self._last[key][2] if key in self._last else ()
        for number in _bins(span_ahead(place, AHEAD_S, 0)):
            runs = self._runs.get((key, place.line, number), ())
            if any(runs[:-1] if number in this_run else runs):
                return f"earlier runs lost packets at {spell_post(number * BIN_M)}"
        return None


def warning(
    sections: Sections, history: History, key: Key, place: Place | None, *, is_up: bool
) -> str | None:
    """Why to leave a link now."""
    if said := sections.warning(key, place) or (history.warning(key, place) if is_up else None):
        return said
    end = sections.end_ahead(key, place)
    if place and end and not history.has_passed(key, place.line, end[1]):
        return f"section {end[0]} ends soon, and no earlier run shows just where"
    return None


def _bins(span: Span) -> range:
    return range(int(span[0] // BIN_M), int(span[1] // BIN_M) + 1)
