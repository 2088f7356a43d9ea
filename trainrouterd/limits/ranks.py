"""Puts sensors in order, for each train whose position is known and for everyone else. No I/O.

The priority comes first. Within one priority:

- For a train with a known position, the nearer ahead of it, the higher. What counts is a sensor's
  place among those that are sending to that train. So two trains on one radio each get their next
  crossing before either gets its second.
- For others, sensors that have been given a priority are equal. The rest go by their distance from
  this router.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from trainrouterd.config.railway import Direction
from trainrouterd.config.wayside import USUAL_PRIORITY, Sensor
from trainrouterd.fastpath.core import REMOVED_RANK, UNLISTED_RANK

MAX_PLACE = 16  # sensors further down the order than this are equal
BEHIND_M = 1e9

Key = tuple[int, int]


class Place(NamedTuple):
    line: str | None
    direction: Direction | None
    post_m: float


class Receiver(NamedTuple):
    place: Place
    sending: Collection[int] = ()
    """The indexes of the sensors that are sending to it."""


def ranks(
    sensors: Sequence[Sensor | None], site: Place | None, trains: Mapping[int, Receiver]
) -> tuple[bytes, dict[int, bytes]]:
    """The usual rank of each sensor, and each train's. None stands for a removed sensor."""
    listed = {index: sensor for index, sensor in enumerate(sensors) if sensor}
    unranked = {
        index: _distance_m(sensor, site) if sensor.priority is None else 0
        for index, sensor in listed.items()
    }
    # Where a train is matters only once something sends to it, so all the others share one row.
    rows: dict[int | str, dict[int, Key]] = {"usual": _keys(listed, unranked, listed)}
    for train, (place, sending) in trains.items():
        if (row := train if sending else "silent") not in rows:
            distances = {index: _distance_m(sensor, place) for index, sensor in listed.items()}
            rows[row] = _keys(listed, distances, sending)
    order = sorted({key for keys in rows.values() for key in keys.values()})
    rank_of = {key: min(rank, UNLISTED_RANK - 1) for rank, key in enumerate(order)}
    packed = {
        row: bytes(rank_of[keys[n]] if n in keys else REMOVED_RANK for n in range(len(sensors)))
        for row, keys in rows.items()
    }
    return packed["usual"], {t: packed[t if t in packed else "silent"] for t in trains}


def _distance_m(sensor: Sensor, place: Place | None) -> float:
    if not place or sensor.post is None:
        return math.inf
    if sensor.line and place.line and sensor.line != place.line:
        return math.inf
    ahead_m = sensor.post - place.post_m
    return abs(ahead_m) + BEHIND_M * (ahead_m * (place.direction or 0) < 0)


def _keys(
    sensors: Mapping[int, Sensor], distances: Mapping[int, float], sending: Collection[int]
) -> dict[int, Key]:
    """A silent sensor stands just before the next one that sends, ready for its first packet."""

    def standing(index: int) -> tuple[int, float]:
        priority = sensors[index].priority
        return USUAL_PRIORITY if priority is None else priority, distances[index]

    keys: dict[int, Key] = {}
    places: dict[int, int] = {}
    for (priority, _), group in groupby(sorted(sensors, key=standing), standing):
        equals, place = list(group), places.get(priority, 0)
        sends = any(index in sending for index in equals)
        keys |= dict.fromkeys(equals, (priority, 2 * place + sends))
        places[priority] = min(place + sends, MAX_PLACE)
    return keys
