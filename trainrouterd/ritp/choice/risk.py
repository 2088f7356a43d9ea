"""What Python tells the fast path of each link: a price, and the risk of losing a packet there."""

from collections.abc import Sequence
from typing import NamedTuple

from trainrouterd.config.addressing import tags_of_medium
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Way
from trainrouterd.ritp.link.candidate import LOSING, OVERDUE, Candidate, Key

# Only their order and products matter: see WILL_NOT_DO and ACCEPTED_RISK in the fast path.
DOUBTED, LAST_CHOICE, ENDING, STALLED, DOWN, ENDED = 0.25, 0.3, 0.45, 0.9, 0.99, 1.0


class Offer(NamedTuple):
    """As `Way`, which says what the last three mean."""

    key: Key
    cost: int = 0
    rank: int = 0
    risk: float = 0

    def on(self, way: Way) -> Way:
        media = tags_of_medium(self.key.medium)
        return way._replace(media=media, cost=self.cost, rank=self.rank, risk=self.risk)


Choice = dict[Policy, tuple[Offer, ...]]
"""The cheapest come first."""


def will_do(risk: float) -> bool:
    return risk <= ENDING


def risk_of(link: Candidate) -> float:
    if not link.confirmed:
        return ENDED if link.warning else STALLED if link.stalled else DOWN
    if link.warning:
        return ENDING
    return DOUBTED if link.is_lossy or (link.doubt == OVERDUE and not link.is_watched) else 0


def risks_of(ranked: Sequence[Candidate]) -> list[float]:
    """With no feedback, one lost datagram may be the only warning. But it is not worth money."""
    risks = [risk_of(link) for link in ranked]
    if not ranked or risks[0] or ranked[0].doubt != LOSING or ranked[0].is_watched:
        return risks
    cost, others = ranked[0].cost, list(zip(ranked[1:], risks[1:], strict=True))
    if not any(link.cost <= cost and will_do(risk) for link, risk in others):
        return risks
    return [DOUBTED, *(max(risk, LAST_CHOICE * (link.cost > cost)) for link, risk in others)]
