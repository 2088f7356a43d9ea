"""When a router reports to one ground router. No I/O, and no clock.

- News goes soon, a moving train reports often, and all else seldom.
- A report that gets no answer is repeated ever more slowly, since the ground may be an older one.
- On a metered link, a report waits until the budget has paid for it, unless the ground has asked.
"""

import math
from typing import NamedTuple

from trainrouterd.management.wire import MAX_BINS, Report

NEWS_S, MOVING_S, FIXED_S, STANDING_S, STANDING_BY_S = 5.0, 15.0, 60.0, 600.0, 3600.0
FIRST_RETRY_S, ASKED_S = 2.0, 0.5
EXCHANGE_BYTES = 900  # besides the report: headers, the notice, and the probes that they set off
FIRST_CREDIT_BYTES, MAX_CREDIT_BYTES = 4000, 16_000
TRAFFIC_SHARE = 0.01


class Meter(NamedTuple):
    """Of the metered link that a report would take."""

    allowed_bps: float
    carried_bytes: int


class Schedule:
    def __init__(self, first_at: float) -> None:
        self._first_at, self._is_wanted = first_at, True
        self._sent_at = self._filled_at = -math.inf
        self._last: Report | None = None
        self._unanswered, self._is_asked = 0, False
        self._credit, self._carried = float(FIRST_CREDIT_BYTES), 0
        self._is_metered = False

    def renew_contact(self, first_at: float) -> None:
        self._first_at, self._is_wanted, self._unanswered = first_at, True, 0

    def want(self) -> None:
        """A report is to go as soon as news would."""
        self._is_wanted = True

    def ask(self) -> None:
        self._is_asked = True

    def fill(self, meter: Meter | None, now: float) -> None:
        self._is_metered = bool(meter)
        if meter and self._filled_at > -math.inf:
            earned = meter.allowed_bps / 8 * (now - self._filled_at)
            earned += TRAFFIC_SHARE * max(0, meter.carried_bytes - self._carried)
            self._credit = min(MAX_CREDIT_BYTES, self._credit + earned)
        self._filled_at, self._carried = (now, meter.carried_bytes) if meter else (-math.inf, 0)

    def may_be_due(self, now: float) -> bool:
        """If not, there is no need to draw up a report."""
        if self._is_asked:
            return now >= self._sent_at + ASKED_S
        wait_s = min(FIRST_RETRY_S * 2**self._unanswered / 2, STANDING_S)
        if now < max(self._first_at, self._sent_at + (wait_s if self._unanswered else NEWS_S)):
            return False
        return self._credit > 0 or not self._is_metered

    def is_due(self, report: Report, bins_waiting: int, now: float) -> bool:
        """`bins_waiting` are those of coverage that have yet to be reported."""
        if self._is_asked or self._is_wanted or self._unanswered or not self._last:
            return True
        if bins_waiting >= MAX_BINS or _news(report) != _news(self._last):
            return True
        at, before = report.at, self._last.at
        has_moved = at and (
            not before or at.speed_kmh or before.speed_kmh or at.line != before.line
        )
        if has_moved or bins_waiting:
            return now >= self._sent_at + MOVING_S
        standing_s = STANDING_S if report.leads else STANDING_BY_S
        return now >= self._sent_at + (standing_s if report.formation else FIXED_S)

    def note_sent(self, report: Report, size: int, now: float) -> None:
        self._last, self._sent_at, self._is_asked = report, now, False
        self._unanswered = min(self._unanswered + 1, 20)
        self._credit -= (size + EXCHANGE_BYTES) * self._is_metered

    def note_answer(self, size: int = 0) -> None:
        """`size` is that of the tiles which it brought."""
        self._credit -= size * self._is_metered
        self._unanswered, self._is_wanted = 0, False


def _news(report: Report) -> object:
    cars = report.missing_cars, report.cars_with_cable_down
    return report.certificate, report.lists, report.problems, report.links, report.leads, cars
