"""A line's geometry: one chain of points, and how far along it a place lies.

The earth is taken as a sphere, as most GIS tools take it. That makes lengths up to 0.5% wrong,
which a table of posts corrects. Points are in three dimensions, so no map projection is needed.
"""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise, product
from typing import NamedTuple

EARTH_RADIUS_M = 6_371_008.8
MAX_GAP_M = 10.0
MAX_LENGTH_M = 5_000_000
PIECE_M = 100.0
LEAST_PIECE_M = 0.5  # so that placing a fix takes little time, however finely a line is drawn
CELL_M = 300.0
TURN_CHORD_M = 40.0
PARALLEL = 0.87  # the cosine of 30 degrees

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


def degrees_of(point: Point) -> tuple[float, float]:
    x, y, z = point
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


def spell_place(point: Point) -> str:
    """Latitude first, as a map's search box takes it."""
    return "{:.5f}, {:.5f}".format(*degrees_of(point))


def heading(start: Point, end: Point) -> Point:
    """A unit vector, or nothing but zeros if the two are one."""
    length_m = math.dist(start, end) or 1
    return tuple((b - a) / length_m for a, b in zip(start, end, strict=True))


def cosine(one: Point, other: Point) -> float:
    """Of the angle between two headings."""
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]


def cell_of(point: Point) -> Cell:
    return tuple(math.floor(axis / CELL_M) for axis in point)


def cells_round(point: Point, reach_m: float) -> Iterator[Cell]:
    spans = (
        (math.floor((x - reach_m) / CELL_M), math.floor((x + reach_m) / CELL_M)) for x in point
    )
    return product(*(range(low, high + 1) for low, high in spans))


def _between(one: Point, other: Point, share: float) -> Point:
    point = [a + share * (b - a) for a, b in zip(one, other, strict=True)]
    scale = EARTH_RADIUS_M / math.hypot(*point)
    return tuple(axis * scale for axis in point)


def _thinned(points: Sequence[Point]) -> list[Point]:
    kept = [points[0]]
    for point in points[1:-1]:
        if math.dist(kept[-1], point) >= LEAST_PIECE_M:
            kept.append(point)
    return [*kept, points[-1]]


class Track:
    """Raises ValueError if the points make no usable track."""

    def __init__(self, points: Sequence[Point], *, may_close: bool = True) -> None:
        if sum(map(math.dist, points, points[1:])) > MAX_LENGTH_M:
            raise ValueError("it is over 5,000 km long; look for a stray point")
        dense = [points[0]]
        for one, other in pairwise(_thinned(points)):
            if (length_m := math.dist(one, other)) > 0.001:
                count = math.ceil(length_m / PIECE_M)
                dense += [_between(one, other, (n + 1) / count) for n in range(count)]
        # Arrays take a sixth of the memory, and pin none of what reading the file has used.
        self._axes = array("d", chain.from_iterable(dense))
        self._distances = array("d", accumulate(map(math.dist, dense, dense[1:]), initial=0))
        self.length_m = self._distances[-1]
        if not self.length_m:
            raise ValueError("it has no length")
        gap_m = math.dist(points[0], points[-1])
        self.is_ring = may_close and self.length_m > 10 * MAX_GAP_M > 10 * gap_m
        self._pieces: dict[Cell, array[int]] = defaultdict(partial(array, "I"))
        for index, point in enumerate(dense[:-1]):
            self._pieces[cell_of(point)].append(index)

    @property
    def cells(self) -> Iterable[Cell]:
        return self._pieces.keys()

    def _point(self, index: int) -> Point:
        return tuple(self._axes[3 * index : 3 * index + 3])

    def feet(self, place: Point, reach_m: float) -> list[Foot]:
        """Each pass of the track within reach, nearest first. A spiral passes a place twice."""
        cells = cells_round(place, reach_m + PIECE_M)
        passes: list[Foot] = []
        first = previous = -2
        for index in sorted(i for cell in cells for i in self._pieces.get(cell, ())):
            length_m = self._distances[index + 1] - self._distances[index]
            if math.dist(place, self._point(index)) > reach_m + length_m:
                continue
            foot = self._foot(index, place)
            if foot.offset_m > reach_m:
                continue
            if index == previous + 1 and cosine(self._heading(first), self._heading(index)) > -0.5:
                foot = min(foot, passes.pop())
            else:
                first = index
            passes.append(foot)
            previous = index
        return sorted(passes)

    def _foot(self, index: int, place: Point) -> Foot:
        start, end = self._point(index), self._point(index + 1)
        length_m = self._distances[index + 1] - self._distances[index]
        along = sum((p - a) * (b - a) for p, a, b in zip(place, start, end, strict=True))
        share = min(1.0, max(0.0, along / length_m**2))
        offset_m = math.dist(place, _between(start, end, share))
        return Foot(offset_m, self._distances[index] + share * length_m)

    def place(self, distance_m: float) -> Point:
        distance_m = self.onto(distance_m)
        index = min(bisect_right(self._distances, distance_m), len(self._distances) - 1)
        start_m, end_m = self._distances[index - 1], self._distances[index]
        share = (distance_m - start_m) / (end_m - start_m)
        return _between(self._point(index - 1), self._point(index), share)

    def points(self, from_m: float, to_m: float) -> list[Point]:
        """The track between two distances, in their order."""
        low_m, high_m = sorted((from_m, to_m))
        start, end = bisect_right(self._distances, low_m), bisect_left(self._distances, high_m)
        points = [self.place(low_m), *map(self._point, range(start, end)), self.place(high_m)]
        return points if from_m <= to_m else points[::-1]

    def _heading(self, index: int) -> Point:
        return heading(self._point(index), self._point(index + 1))

    def heading(self, distance_m: float) -> Point:
        index = min(bisect_right(self._distances, self.onto(distance_m)), len(self._distances) - 1)
        return self._heading(index - 1)

    def course_deg(self, distance_m: float) -> float:
        """The way down, clockwise from north."""
        (x, y, z), along = self.place(distance_m), self.heading(distance_m)
        north = tuple(axis / EARTH_RADIUS_M for axis in (-z * x, -z * y, x * x + y * y))
        return math.degrees(math.atan2(cosine(along, (-y, x, 0)), cosine(along, north)))

    def is_on_left(self, place: Point, distance_m: float) -> bool:
        """Facing down."""
        (x, y, z), (a, b, c) = self.place(distance_m), self.heading(distance_m)
        return cosine((y * c - z * b, z * a - x * c, x * b - y * a), place) > 0

    def corners(self) -> list[float]:
        """Where it bends by over 30 degrees at one point."""
        headings = pairwise(map(self._heading, range(len(self._distances) - 1)))
        return [self._distances[n] for n, two in enumerate(headings, 1) if cosine(*two) < PARALLEL]

    @cached_property
    def turns_m(self) -> list[float]:
        """Where it doubles back, as at a switchback."""
        turns: list[tuple[float, float]] = []
        for at_m in self.corners():
            before, here, after = (self.place(at_m + n * TURN_CHORD_M) for n in (-1, 0, 1))
            turn = cosine(heading(before, here), heading(here, after)), at_m
            if turn[0] < -PARALLEL:
                same = turns and at_m - turns[-1][1] < TURN_CHORD_M / 2
                turns.append(min(turn, turns.pop()) if same else turn)
        return [at_m for _, at_m in turns]

    def onto(self, distance_m: float) -> float:
        """Bring a distance onto the track: round a ring, or up to a buffer stop."""
        if self.is_ring:
            return distance_m % self.length_m
        return min(self.length_m, max(0.0, distance_m))

    def travel(self, from_m: float, to_m: float) -> float:
        """The signed way from one distance to another; on a ring, the shorter way."""
        return math.remainder(to_m - from_m, self.length_m) if self.is_ring else to_m - from_m
