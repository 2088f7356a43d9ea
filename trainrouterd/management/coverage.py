"""Each medium's coverage along the line, from all the trains that have passed."""

import asyncio
import json
from itertools import groupby
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import TypeAdapter

from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.management.passes import SOUNDING_BINS
from trainrouterd.management.wire import Run, Sounding, Tile
from trainrouterd.ritp.choice.fleet_map import BIN_M, NO_LINK, TILE_BINS, UNKNOWN, rate_of
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.system.records import Records

RECENT_PASSES = 20  # older ones fade, so that a spot which is mended clears
DEAD_SHARE = 0.5  # of the passes; from there on, trains are warned
MAX_STRETCHES = 2000
SAVE_S = 300.0

T = TypeVar("T")


class Cell(NamedTuple):
    passes: int = 0
    dead_share: float = 0
    grade: float | None = None
    """The mean of the passes that had a link."""

    def after(self, grade: int) -> "Cell":
        weight = 1 / min(self.passes + 1, RECENT_PASSES)
        dead_share = self.dead_share + weight * ((grade == NO_LINK) - self.dead_share)
        mean = self.grade
        if grade != NO_LINK:
            mean = grade if mean is None else mean + weight / (1 - dead_share) * (grade - mean)
        return Cell(self.passes + 1, dead_share, mean)

    def look(self) -> tuple[float, float | None]:
        """Bins that look alike are listed as one."""
        return round(self.dead_share, 1), self.grade and float(f"{rate_of(round(self.grade)):.0e}")

    def letter(self) -> str:
        is_dead = self.dead_share >= DEAD_SHARE or self.grade is None
        return str(NO_LINK if is_dead else min(9, max(1, round(self.grade or 0))))


class Layer(Generic[T]):
    """Something for each bin of each line and medium. A record holds one tile's."""

    def __init__(self, path: Path, kind: TypeAdapter[tuple[str, str, int, dict[int, T]]]) -> None:
        self._store = Records(path, kind)
        self.tiles: dict[tuple[str, str, int], dict[int, T]] = {}
        self._unsaved: set[tuple[str, str, int]] = set()

    def close(self) -> None:
        self.save()
        self._store.close()

    def to_change(self, line: str, medium: str, number: int) -> dict[int, T] | None:
        """The tile that has that bin, if there is room for it."""
        if (key := (line, medium, number // TILE_BINS)) not in self.tiles:
            if len(self.tiles) >= MAX_STRETCHES:
                return None
            self.tiles[key] = {}
        self._unsaved.add(key)
        return self.tiles[key]

    def recall(self) -> None:
        for line, medium, number, earlier in self._store.newly_recalled().values():
            self.tiles[line, medium, number] = earlier | self.tiles.get((line, medium, number), {})

    def save(self) -> None:
        while self._unsaved:
            key = self._unsaved.pop()
            self._store.put(json.dumps(key), (*key, dict(self.tiles[key])))


class Coverage:
    def __init__(self, folder: Path) -> None:
        cells = TypeAdapter(tuple[str, str, int, dict[int, Cell]])
        signals = TypeAdapter(tuple[str, str, int, dict[int, Signal]])
        self._cells = Layer(folder / "coverage.sqlite", cells)
        self._signals = Layer(folder / "signals.sqlite", signals)
        self._saved_at = 0.0

    def close(self) -> None:
        self._cells.close()
        self._signals.close()

    def add(self, run: Run) -> None:
        for number, grade in enumerate(run.grades, start=run.first_bin):
            if (cells := self._cells.to_change(run.line, run.medium, number)) is not None:
                cells[number] = cells.get(number, Cell()).after(int(grade))

    def add_sounding(self, sounding: Sounding) -> None:
        """It takes the place of the last one from about there."""
        line, medium, number, signal = sounding
        if (signals := self._signals.to_change(line, medium, number)) is not None:
            first = number - number % SOUNDING_BINS
            for each in range(first, first + SOUNDING_BINS):
                signals.pop(each, None)
            signals[number] = signal

    def tick(self, now: float) -> None:
        is_due = now >= self._saved_at + SAVE_S
        self._saved_at = now if is_due else self._saved_at
        for layer in (self._cells, self._signals):
            layer.recall()
            if is_due:
                layer.save()

    def tile(self, line: str, number: int) -> Tile:
        """For trains. Of too many media, it has those that are best known there."""
        tiles = self._cells.tiles
        media = {key[1]: cells for key, cells in tiles.items() if key[::2] == (line, number)}
        bins = range(number * TILE_BINS, (number + 1) * TILE_BINS)
        grades = {
            name: "".join(cells[n].letter() if n in cells else UNKNOWN for n in bins)
            for name, cells in sorted(media.items(), key=lambda each: -len(each[1]))[:MAX_MEDIA]
        }
        return Tile(line, number, grades)

    async def describe(self, request: dict[str, Any]) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for (line, medium, tile), cells in sorted(self._cells.tiles.items()):
            signals = self._signals.tiles.get((line, medium, tile), {})
            numbered = enumerate(sorted(cells.items()))
            for (_, look), group in groupby(numbered, lambda e: (e[1][0] - e[0], e[1][1].look())):
                bins = [each for _, each in group]
                row = {"line": line, "medium": medium, "start_m": bins[0][0] * BIN_M}
                row |= {"end_m": (bins[-1][0] + 1) * BIN_M, "dead_share": look[0]}
                row |= {"rate_bps": look[1], "passes": min(cell.passes for _, cell in bins)}
                heard = [signals[number] for number, _ in bins if number in signals]
                _append(rows, row | min(heard, key=_strength, default=Signal())._asdict())
            await asyncio.sleep(0)
        return rows


def _strength(signal: Signal) -> float:
    return (signal.strength_dbm or 0) + (signal == Signal())


def _append(rows: list[dict[str, Any]], row: dict[str, Any]) -> None:
    same = "line", "medium", "dead_share", "rate_bps"
    if rows and rows[-1]["end_m"] == row["start_m"] and all(rows[-1][k] == row[k] for k in same):
        rows[-1] |= {"end_m": row["end_m"], "passes": min(rows[-1]["passes"], row["passes"])}
        both = (Signal(*(each[key] for key in Signal._fields)) for each in (rows[-1], row))
        rows[-1] |= min(both, key=_strength)._asdict()
    else:
        rows.append(row)
