"""Decides when a link's measurements make a row of the holding table."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from trainrouterd.ritp.choice.holding import Row
from trainrouterd.ritp.choice.outlook import Place
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.system.edges import wall_time

MOVING_INTERVAL_S = 0.5
OUTAGE_S = 10.0  # a link that is down for longer has been left behind, and needs no more rows


@dataclass
class Mark:
    """How things stood at a link's last row."""

    time: float = -math.inf
    bursts: int = 0
    confirmed: bool = False
    totals: tuple[int, ...] = (0, 0, 0, 0)


class Recorder:
    """A row follows each burst, and a link's going down. A moving train adds two a second."""

    def __init__(self) -> None:
        self._marks: WeakKeyDictionary[Adjacency, Mark] = WeakKeyDictionary()

    def row(self, adjacency: Adjacency, place: Place | None, now: float) -> Row | None:
        liveness, rates = adjacency.monitor.liveness, adjacency.monitor.rates
        if not rates.results:
            return None
        mark = self._marks.get(adjacency) or Mark()
        out, back = liveness.outward, liveness.inward
        totals = out.ever_sent, out.ever_lost, back.ever_sent, back.ever_lost
        moved = place and place.speed_mps and now >= mark.time + MOVING_INTERVAL_S
        if adjacency.confirmed:
            due = rates.results > mark.bursts or (moved and totals != mark.totals)
        else:
            due = mark.confirmed or (moved and now < liveness.changed_at + OUTAGE_S)
        if not due:
            return None

        self._marks[adjacency] = Mark(now, rates.results, adjacency.confirmed, totals)
        sent, lost, sent_in, lost_in = (a - b for a, b in zip(totals, mark.totals, strict=True))
        loss, loss_in = _share(lost, sent), _share(lost_in, sent_in)
        row = Row(
            0,
            wall_time(),
            *adjacency.terms.key,
            rate_bps=rates.outward.rate_bps,
            loss=loss,
            rate_in_bps=rates.inward.rate_bps,
            loss_in=loss_in,
            datagrams=sent if loss >= loss_in else sent_in,
        )
        if not adjacency.confirmed:
            row = row._replace(rate_bps=0, loss=1.0, rate_in_bps=0, loss_in=1.0)
        if place:
            direction = str(place.direction) if place.direction else None
            row = row._replace(line=place.line, post_m=round(place.post_m, 1), direction=direction)
        return row


def _share(lost: int, sent: int) -> float:
    return round(min(1, max(0, lost) / sent), 4) if sent else 0.0
