"""A line, read from GeoJSON: its track, its posts and its beacons. See docs/position.md."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from trainrouterd.config import railway
from trainrouterd.config.textfile import UNREADABLE, read_text, refuse_deep
from trainrouterd.config.values import plain
from trainrouterd.errors import SettingError, UserError
from trainrouterd.position.posts import Mark, Posts
from trainrouterd.position.track import MAX_GAP_M, Point, Track, chain, point_at

MAX_MIB = 32
MARK_REACH_M = 100.0


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    track: Track
    posts: Posts
    beacons: dict[str, float]
    """The distance of each along the track."""


class Sign(NamedTuple):
    """A Point feature that gives a post, a beacon, or both."""

    where: str
    place: Point
    posts_m: tuple[float, float] | None
    beacon: str | None


def load_lines(paths: Sequence[Path]) -> list[Line]:
    """The lines of a config."""
    try:
        lines = [load_line(path) for path in paths]
    except UserError as error:
        raise SettingError(("position", "lines"), str(error)) from None
    for one, other in pairwise(sorted(line.name for line in lines)):
        if one == other:
            raise SettingError(("position", "lines"), f"two lines are named {one}; rename one")
    return lines


def load_line(path: Path) -> Line:
    try:
        refuse_deep(text := read_text(path, MAX_MIB), path)
        data = json.loads(text)
        name = data.get("name") if isinstance(data, dict) else None
        return _line(_label(name or path.stem, "the line's name"), data)
    except json.JSONDecodeError as error:
        fix = "save it as UTF-8" if UNREADABLE in text else "export it again as GeoJSON"
        raise UserError(f"{path}:{error.lineno}: not JSON: {error.msg}; {fix}") from None
    except RecursionError:
        raise UserError(f"{path}: nested too deeply; is this the right file?") from None
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None


def _label(value: object, what: str) -> str:
    text = plain(value)
    if UNREADABLE in text:
        raise ValueError(f"{what} is not UTF-8; save the file as UTF-8")
    if not text.isprintable() or not 0 < len(text) <= 64:
        raise ValueError(f"{what} must be 1 to 64 printable characters")
    return text


def _line(name: str, data: object) -> Line:
    segments: list[tuple[str, list[Point]]] = []
    signs = []
    for where, kind, coordinates, properties in _geometries(data, "the geometry", {}):
        try:
            if kind in ("LineString", "MultiLineString"):
                parts = [coordinates] if kind == "LineString" else _list(coordinates, 1)
                segments += [(where, [_point(each) for each in _list(part, 2)]) for part in parts]
            elif kind == "Point":
                signs.append(_sign(where, _point(coordinates), properties))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    if not segments:
        raise ValueError("it holds no LineString; export the track as lines, in GeoJSON")

    points, left_over = chain([points for _, points in segments])
    if left_over:
        raise ValueError(
            f"{segments[left_over[0]][0]} does not continue the line; close any gap of over"
            f" {MAX_GAP_M:g} m, and put each branch or second track in a file of its own"
        )
    signs = [sign for sign in signs if sign.posts_m or sign.beacon]
    track = Track(points)
    if _runs_backward(_marks(track, signs)):
        track = Track(points[::-1])
    beacons: dict[str, float] = {}
    for sign in signs:
        if sign.beacon in beacons:
            raise ValueError(f"{sign.where}: beacon {sign.beacon} is given twice; remove one")
        if sign.beacon:
            beacons[sign.beacon] = _distance(track, sign)
    return Line(name, track, Posts(_marks(track, signs), track.length_m), beacons)


def _geometries(
    data: object, where: str, properties: object
) -> Iterator[tuple[str, str, object, dict[str, Any]]]:
    match data:
        case {"features": list(features)}:
            for number, feature in enumerate(features, start=1):
                yield from _geometries(feature, f"feature {number}", {})
        case {"geometry": geometry}:
            assert isinstance(data, dict)
            yield from _geometries(geometry, where, data.get("properties"))
        case {"geometries": list(geometries)}:
            for geometry in geometries:
                yield from _geometries(geometry, where, properties)
        case {
            "type": "Point" | "LineString" | "MultiLineString" as kind,
            "coordinates": coordinates,
        }:
            given = properties.items() if isinstance(properties, dict) else ()
            tidy = {key.strip().lower(): value for key, value in given if value not in (None, "")}
            yield where, kind, coordinates, tidy
        case None | {"type": "Polygon" | "MultiPolygon" | "MultiPoint"}:
            pass
        case _:
            raise ValueError(f"{where} is not GeoJSON; it needs a known type, and coordinates")


def _list(value: object, least: int) -> list[Any]:
    if not isinstance(value, list) or len(value) < least:
        raise ValueError("its coordinates are incomplete")
    return value


def _point(value: object) -> Point:
    longitude, latitude, *_ = _list(value, 2)
    if type(longitude) not in (int, float) or type(latitude) not in (int, float):
        raise ValueError(f"{value} is not a pair of numbers; take any quotes off")
    if not (abs(longitude) <= 180 and abs(latitude) <= 90):
        raise ValueError(f"{value} is not [longitude, latitude]; export it in WGS 84 (EPSG:4326)")
    return point_at(latitude, longitude)


def _sign(where: str, place: Point, properties: dict[str, Any]) -> Sign:
    posts_m = None
    if "post" in properties:
        leaving = properties.get("restarts_at", properties["post"])
        posts_m = railway.post(properties["post"]), railway.post(leaving)
    elif "restarts_at" in properties:
        raise ValueError("restarts_at needs post, the value at which the old posts end")
    beacon = _label(properties["beacon"], "a beacon") if "beacon" in properties else None
    return Sign(where, place, posts_m, beacon)


def _distance(track: Track, sign: Sign) -> float:
    if feet := track.feet(sign.place, MARK_REACH_M):
        return feet[0].distance_m
    raise ValueError(f"{sign.where} is over {MARK_REACH_M:g} m from the track; move it")


def _marks(track: Track, signs: list[Sign]) -> list[Mark]:
    return sorted(Mark(_distance(track, sign), *sign.posts_m) for sign in signs if sign.posts_m)


def _runs_backward(marks: list[Mark]) -> bool:
    """Whether the posts fit better with the track reversed. Geometry has no origin of its own."""
    forward_m = backward_m = 0.0
    for one, other in pairwise(marks):
        apart_m = other.distance_m - one.distance_m
        forward_m += abs(other.arriving_m - one.leaving_m - apart_m)
        backward_m += abs(one.arriving_m - other.leaving_m - apart_m)
    return backward_m < forward_m
