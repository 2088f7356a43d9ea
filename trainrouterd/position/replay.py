"""Runs recorded fixes through the tracker, by the log's own clock."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from trainrouterd.config.models import Tracking
from trainrouterd.position.fixes import NO_DATE, Fix
from trainrouterd.position.line import Line
from trainrouterd.position.service import describe
from trainrouterd.position.tracker import Tracker

NEW_RUN_S = 10.0  # a clock that goes back further than this starts another recording
FIELDS = ("post_m", "post", "direction", "speed_kmh", "state")


def replay(line: Line, fixes: Iterable[Fix]) -> Iterator[dict[str, Any]]:
    tracker, now = Tracker([line], Tracking()), None
    for fix in fixes:
        assert fix.time
        seconds = (fix.time if fix.time.tzinfo else fix.time.replace(tzinfo=UTC)).timestamp()
        if now is None or seconds < now - NEW_RUN_S:
            tracker, now = Tracker([line], Tracking()), seconds
        now = max(now, seconds)
        verdict = tracker.fix(fix, "log", now)
        found = describe(tracker.at(now))
        yield (
            {"time": _spell(fix.time)} | {key: found[key] for key in FIELDS} | {"fix": str(verdict)}
        )


def _spell(when: datetime) -> str:
    dated = when.year > NO_DATE.year
    return (when if dated else when.timetz()).isoformat(timespec="milliseconds")
