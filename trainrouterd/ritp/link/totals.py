"""What each link has carried since the daemon started, for metrics.

A link that has ended stays here as down. If it vanished instead, a graph of availability would
leave out the very outages that matter.
"""

from collections.abc import Iterable
from typing import Any

TOTALS = ("packets_sent", "packets_received", "bytes_sent", "bytes_received")
MAX_LINKS = 16_384
_STATES = ("down", "connecting", "stalled", "returning", "up")  # the worst first

Row = dict[str, Any]
Rows = dict[tuple[str, str], Row]


class LinkTotals:
    def __init__(self) -> None:
        self._ended: Rows = {}  # the longest gone first

    def note_end(self, row: Row) -> None:
        name = row["peer"], row["medium"]
        ended = {"peer": row["peer"], "medium": row["medium"], "state": "down"}
        self._ended[name] = _joined(
            self._ended.pop(name, None), ended | {n: row[n] for n in TOTALS}
        )
        if len(self._ended) > MAX_LINKS:
            del self._ended[next(iter(self._ended))]

    def beside(self, present: Iterable[Row]) -> list[Row]:
        """One row for each name. A router that has never answered goes by its address."""
        rows = self._ended.copy()
        for row in present:
            name = row["peer"] or row["endpoint"], row["medium"]
            rows[name] = _joined(rows.get(name), row | {"peer": name[0]})
        return list(rows.values())


def _joined(other: Row | None, row: Row) -> Row:
    if not other:
        return row
    better = max(row, other, key=lambda each: _STATES.index(each["state"]))
    return better | {name: row[name] + other[name] for name in TOTALS}
