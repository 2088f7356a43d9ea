"""Joins the tracker to its sources, the API and the clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from trainrouterd.config import models, zone_plan
from trainrouterd.config.railway import spell_post
from trainrouterd.config.zones import MAIN
from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.position import reports, sharing, sources
from trainrouterd.position.fixes import Fix
from trainrouterd.position.line import Line
from trainrouterd.position.tracker import Position, Tracker, Verdict
from trainrouterd.system import streams
from trainrouterd.system.edges import monotonic, wall_time
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

LOGGED_WARNINGS = 10
YEARS = range(2025, 2100)
REFUSALS = {
    Verdict.VOID: "0, 0 is no position",
    Verdict.OFF_LINE: "that is too far from every line",
    Verdict.JUMP: "the train could not have got there; if it is right, send a post with force",
}


class PositionService:
    def __init__(self, settings: models.Position, lines: Sequence[Line]) -> None:
        self._tracker = Tracker([], settings)
        self.redraw(lines)
        self._verdicts: Counter[Verdict] = Counter()
        self._receivers_clock: tuple[datetime, float] | None = None
        ways: dict[str, tuple[object, Callable[..., streams.Chunks]]] = {
            "gpsd": (settings.gpsd, sources.from_gpsd),
            "serial": (settings.serial, partial(streams.from_serial, baud=settings.baud)),
            "udp": (settings.udp, sources.from_udp),
        }
        self._sources = [
            sources.Source(name, str(where), partial(chunks, where), self._take_fix)
            for name, (where, chunks) in ways.items()
            if where
        ]
        self._tasks = [in_background(source.run()) for source in self._sources]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def redraw(self, lines: Sequence[Line]) -> None:
        for line in (each for each in lines if each not in self._tracker.lines):
            for warning in line.notes.warnings[:LOGGED_WARNINGS]:
                log.warning("line %s: %s", line.name, warning)
        self._tracker.redraw(lines, monotonic())

    def now(self) -> Position | None:
        return self._tracker.at(monotonic())

    def _take_fix(self, fix: Fix, source: str) -> None:
        self._verdicts[verdict := self._tracker.fix(fix, source, monotonic())] += 1
        if verdict is Verdict.TAKEN and fix.time and fix.time.year in YEARS:
            self._receivers_clock = fix.time, monotonic()

    def with_time(self) -> tuple[Position | None, datetime]:
        """By the receiver's clock, if it has given a date, since the box's may not be set."""
        time, at = self._receivers_clock or (datetime.fromtimestamp(wall_time(), UTC), monotonic())
        return self.now(), time.astimezone(UTC) + timedelta(seconds=monotonic() - at)

    def take_report(self, body: object) -> dict[str, Any]:
        if verdict := reports.take(self._tracker, body, monotonic()):
            self._verdicts[verdict] += 1
            if verdict in REFUSALS:
                raise UserError(REFUSALS[verdict])
        return self.describe()

    def describe(self) -> dict[str, Any]:
        return describe(self.now()) | {
            "fixes": {str(verdict): self._verdicts[verdict] for verdict in Verdict},
            "sources": [
                {"name": s.name, "at": s.where, "problem": s.problem, "unreadable": s.unreadable}
                for s in self._sources
            ],
        }


def describe(position: Position | None) -> dict[str, Any]:
    if not position:
        unknown = ("line", "post_m", "post", "direction", "speed_kmh", "age_s", "source")
        return {"state": "unknown"} | dict.fromkeys(
            (*unknown, "latitude", "longitude", "course_deg")
        )
    latitude, longitude = position.degrees
    return {
        "state": "estimated" if position.estimated else "measured",
        "line": position.line.name,
        "post_m": round(position.post_m, 2) + 0.0,
        "post": spell_post(position.post_m),
        "direction": position.direction and str(position.direction),
        "speed_kmh": position.speed_mps and round(position.speed_mps * 3.6, 1),
        "age_s": round(position.age_s, 2),
        "source": position.source,
        "latitude": round(latitude, 7),
        "longitude": round(longitude, 7),
        "course_deg": position.course_deg,
    }


def _lans(config: models.Config, main: Callable[[], str | None]) -> Iterator[sharing.Lan]:
    assert config.position
    for name in dict.fromkeys(config.position.nmea_to):
        if interface := config.zone_interfaces.get(name):
            yield interface, config.zones[name].own_address(zone_plan.car_of(config))
        elif name == MAIN and (interface := config.local.bridge or main()):
            yield interface, config.address


def start(
    context: Context, lines: Callable[[], Sequence[Line]], main: Callable[[], str | None]
) -> PositionService:
    """`main` gives the interface of the LAN."""
    assert context.config.position
    position = PositionService(context.config.position, lines())
    context.on_reload(lambda: position.redraw(lines()), lambda: [lines()])
    context.cleanup.callback(position.close)
    if context.config.position.nmea_to:
        lans, port = partial(_lans, context.config, main), context.config.position.nmea_port
        context.run(sharing.keep_sharing(lans, port, position.with_time))
    context.api.topics["position"] = position.describe
    context.api.actions["position"] = position.take_report
    return position
