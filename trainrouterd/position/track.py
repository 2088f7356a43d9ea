"""A line's geometry: one chain of points, and how far along it a place lies.

The earth is taken as a sphere, as most GIS tools take it. That makes lengths up to 0.5% wrong,
which a table of posts corrects. Points are in three dimensions, so no map projection is needed.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import NamedTuple

from trainrouterd.config.checks import MAX_OFFSET_M

EARTH_RADIUS_M = 6_371_008.8
MAX_GAP_M = 10.0
MAX_LENGTH_M = 5_000_000
PIECE_M = 100.0
CELL_M = MAX_OFFSET_M + PIECE_M  # so a piece within reach starts in a place's cell, or the next

Point = tuple[float, ...]
Cell = tuple[int, ...]


class Foot(NamedTuple):
    """The point of the track that is nearest to a place."""

    offset_m: float
    distance_m: float


def point_at(latitude: float, longitude: float) -> Point:
    north, east = math.radians(latitude), math.radians(longitude)
    ring_m = EARTH_RADIUS_M * math.cos(north)
    return ring_m * math.cos(east), ring_m * math.sin(east), EARTH_RADIUS_M * math.sin(north)


def _cell(point: Point) -> Cell:
    return tuple(math.floor(axis / CELL_M) for axis in point)


def _cells_round(point: Point) -> Iterator[Cell]:
    return product(*((axis - 1, axis, axis + 1) for axis in _cell(point)))


def _between(one: Point, other: Point, share: float) -> Point:
    point = [a + share * (b - a) for a, b in zip(one, other, strict=True)]
    scale = EARTH_RADIUS_M / math.hypot(*point)
    return tuple(axis * scale for axis in point)


def chain(segments: Sequence[Sequence[Point]]) -> tuple[list[Point], list[int]]:
    """Join segments end to end, keeping the first one's direction. Also list those left over."""
    ends: dict[Cell, list[tuple[int, int]]] = defaultdict(list)
    for index, segment in enumerate(segments):
        for end in (0, -1):
            ends[_cell(segment[end])].append((index, end))
    points, unused = list(segments[0]), set(range(1, len(segments)))
    for _ in range(2):
        while near := [
            (gap_m, index, end)
            for cell in _cells_round(points[-1])
            for index, end in ends.get(cell, ())
            if index in unused
            and (gap_m := math.dist(points[-1], segments[index][end])) <= MAX_GAP_M
        ]:
            _, index, end = min(near)
            unused.remove(index)
            points += segments[index][:: -1 if end else 1]
        points.reverse()
    return points, sorted(unused)


class Track:
    """Raises ValueError if the points make no usable track."""

    def __init__(self, points: Sequence[Point]) -> None:
        if sum(map(math.dist, points, points[1:])) > MAX_LENGTH_M:
            raise ValueError("it is over 5,000 km long; look for a stray point")
        self._points = [points[0]]
        for one, other in pairwise(points):
            if (length_m := math.dist(one, other)) > 0.001:
                count = math.ceil(length_m / PIECE_M)
                self._points += [_between(one, other, (n + 1) / count) for n in range(count)]
        self._distances = [0.0, *accumulate(map(math.dist, self._points, self._points[1:]))]
        self.length_m = self._distances[-1]
        if self.length_m < 1:
            raise ValueError("it has no length")
        self.is_ring = self.length_m > 10 * MAX_GAP_M > 10 * math.dist(points[0], points[-1])
        self._pieces: dict[Cell, list[int]] = defaultdict(list)
        for index, point in enumerate(self._points[:-1]):
            self._pieces[_cell(point)].append(index)

    def feet(self, place: Point, reach_m: float) -> list[Foot]:
        """Each pass of the track within reach, nearest first. A spiral passes a place twice."""
        near = sorted(i for cell in _cells_round(place) for i in self._pieces.get(cell, ()))
        passes: list[Foot] = []
        previous = -2
        for index in near:
            foot = self._foot(index, place)
            if foot.offset_m > reach_m:
                continue
            passes.append(min(foot, passes.pop()) if index == previous + 1 else foot)
            previous = index
        return sorted(passes)

    def _foot(self, index: int, place: Point) -> Foot:
        start, end = self._points[index], self._points[index + 1]
        length_m = self._distances[index + 1] - self._distances[index]
        along = sum((p - a) * (b - a) for p, a, b in zip(place, start, end, strict=True))
        share = min(1.0, max(0.0, along / length_m**2))
        offset_m = math.dist(place, _between(start, end, share))
        return Foot(offset_m, self._distances[index] + share * length_m)

    def place(self, distance_m: float) -> Point:
        distance_m = self.onto(distance_m)
        index = min(bisect_right(self._distances, distance_m), len(self._points) - 1)
        start_m, end_m = self._distances[index - 1], self._distances[index]
        share = (distance_m - start_m) / (end_m - start_m)
        return _between(self._points[index - 1], self._points[index], share)

    def onto(self, distance_m: float) -> float:
        """Bring a distance onto the track: round a ring, or up to a buffer stop."""
        if self.is_ring:
            return distance_m % self.length_m
        return min(self.length_m, max(0.0, distance_m))

    def travel(self, from_m: float, to_m: float) -> float:
        """The signed way from one distance to another; on a ring, the shorter way."""
        return math.remainder(to_m - from_m, self.length_m) if self.is_ring else to_m - from_m
