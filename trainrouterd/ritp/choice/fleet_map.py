"""What the whole fleet has found along the line, as a train holds it. No I/O, and no clock.

A line is cut into tiles, and a tile into bins. For each medium, a tile has a letter for each bin:
a grade, or `UNKNOWN`.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from trainrouterd.config.railway import spell_post
from trainrouterd.ritp.choice.outlook import AHEAD_S, Place, span_ahead

BIN_M, TILE_BINS = 50, 200
NO_LINK, UNKNOWN = 0, "."
LATE_S = 1.0  # by which a train may have noticed a dead spot after it began
TILES_AHEAD = 6


def grade_of(rate_bps: float) -> int:
    """1 is 30 kbit/s or less, and each two more are ten times that."""
    return min(9, max(1, round(2 * math.log10(max(1, rate_bps)) - 8)))


def rate_of(grade: float) -> float:
    return float(10 ** (grade / 2 + 4))


def tile_at(post_m: float) -> int:
    return int(post_m // BIN_M) // TILE_BINS


class Reach(NamedTuple):
    """When a medium is expected to work, if the train goes on as it does."""

    start_s: float
    end_s: float
    rate_bps: float
    ends_in_dead_spot: bool


class FleetMap:
    def __init__(self) -> None:
        self.tiles: dict[tuple[str, int], Mapping[str, str]] = {}

    def _grades(self, line: str, tile: int, medium: str) -> str:
        return self.tiles.get((line, tile), {}).get(medium, "").ljust(TILE_BINS, UNKNOWN)

    def dead_spot(self, medium: str, place: Place | None) -> float | None:
        """The post of one that a moving antenna is in, or is about to enter."""
        if not self.tiles or not place or not place.speed_mps:
            return None
        low_m, high_m = span_ahead(place, AHEAD_S + LATE_S, 0)
        for number in range(int(low_m // BIN_M), int(high_m // BIN_M) + 1):
            tile, offset = divmod(number, TILE_BINS)
            if self._grades(place.line, tile, medium)[offset] == str(NO_LINK):
                return number * BIN_M
        return None

    def _ahead(self, medium: str, place: Place | None) -> str:
        """The bins in the order in which they come, from the antenna's own."""
        if not self.tiles or not place or not place.speed_mps or not place.direction:
            return ""
        tile, offset = divmod(int(place.post_m // BIN_M), TILE_BINS)
        way = int(place.direction)
        tiles = (self._grades(place.line, tile + way * n, medium) for n in range(TILES_AHEAD))
        return "".join(each[::way] for each in tiles)[
            offset if way > 0 else TILE_BINS - 1 - offset :
        ]

    def reach_ahead(self, medium: str, place: Place | None) -> Iterator[Reach]:
        bins = self._ahead(medium, place)
        for found in re.finditer("[1-9]+", bins):
            rate_bps = sum(rate_of(int(g)) * found[0].count(g) for g in set(found[0])) / len(
                found[0]
            )
            yield Reach(*_times(found, place), rate_bps, bins.startswith("0", found.end()))

    def gaps_ahead(self, media: Iterable[str], place: Place | None) -> list[tuple[float, float]]:
        """When none of these is expected to work."""
        ahead = [self._ahead(medium, place) for medium in media]
        if not ahead or not all("0" in each for each in ahead):
            return []
        worst = "".join("0" if set(each) == {"0"} else UNKNOWN for each in zip(*ahead, strict=True))
        return [_times(found, place) for found in re.finditer("0+", worst)]


def _times(bins: re.Match[str], place: Place | None) -> tuple[float, float]:
    assert place and place.speed_mps
    bin_s = BIN_M / place.speed_mps
    return round(bins.start() * bin_s, 1), round(bins.end() * bin_s, 1)


def spell_spot(post_m: float) -> str:
    return f"other trains found no link at {spell_post(post_m)}"
