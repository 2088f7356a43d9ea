"""Joins the tracker to its sources, the API and the clock."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from trainrouterd.config import models
from trainrouterd.config.railway import spell_post
from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.position import reports, sources
from trainrouterd.position.fixes import Fix
from trainrouterd.position.line import Line
from trainrouterd.position.tracker import Position, Tracker, Verdict
from trainrouterd.system import streams
from trainrouterd.system.edges import monotonic
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

LOGGED_WARNINGS = 10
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
        self._verdicts[self._tracker.fix(fix, source, monotonic())] += 1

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
        return {"state": "unknown"} | dict.fromkeys(unknown)
    return {
        "state": "estimated" if position.estimated else "measured",
        "line": position.line.name,
        "post_m": round(position.post_m, 2) + 0.0,
        "post": spell_post(position.post_m),
        "direction": position.direction and str(position.direction),
        "speed_kmh": position.speed_mps and round(position.speed_mps * 3.6, 1),
        "age_s": round(position.age_s, 2),
        "source": position.source,
    }


def start(context: Context, lines: Callable[[], Sequence[Line]]) -> PositionService:
    assert context.config.position
    position = PositionService(context.config.position, lines())
    context.on_reload(lambda: position.redraw(lines()), lambda: [lines()])
    context.cleanup.callback(position.close)
    context.api.topics["position"] = position.describe
    context.api.actions["position"] = position.take_report
    return position
