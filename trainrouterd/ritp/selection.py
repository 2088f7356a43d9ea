"""Which media carry each policy's packets.

The published rule takes the highest rate or the lowest loss. (Its step 4 prints argmax of loss; it
means argmin.) We add a small margin for the medium in use, so that noise moves no traffic.
"""

from collections.abc import Sequence
from typing import NamedTuple

from trainrouterd.fastpath.core import Policy

RATE_MARGIN = 1.2
LOSS_TIE = 0.005  # losses this close count as equal, and the rate decides
LOSS_MARGIN = 0.015

Choice = dict[Policy, tuple[str, ...]]


class Candidate(NamedTuple):
    medium: str
    confirmed: bool
    steady: bool
    rate_bps: int
    loss: float
    metered: bool


def choose(candidates: Sequence[Candidate], before: Choice) -> Choice:
    confirmed = [link for link in candidates if link.confirmed]
    if not confirmed:  # a packet sent on a doubtful medium may arrive; a dropped one will not
        return dict.fromkeys(Policy, _names(candidates))
    steady = [link for link in confirmed if link.steady] or confirmed

    by_loss = _incumbent(before, Policy.LEAST_LOSS)
    least = min(link.loss for link in steady)
    cleanest = [
        link
        for link in steady
        if link.loss - least <= (LOSS_MARGIN if link.medium == by_loss else LOSS_TIE)
    ]
    return {
        Policy.ALL_MEDIA: _names(confirmed),
        Policy.BEST_RATE: (_fastest(steady, _incumbent(before, Policy.BEST_RATE)),),
        Policy.LEAST_LOSS: (_fastest(cleanest, by_loss),),
    }


def _names(links: Sequence[Candidate]) -> tuple[str, ...]:
    return tuple(sorted(link.medium for link in links))


def _incumbent(before: Choice, policy: Policy) -> str | None:
    media = before.get(policy, ())
    return media[0] if len(media) == 1 else None


def _fastest(links: Sequence[Candidate], incumbent: str | None) -> str:
    def rank(link: Candidate) -> tuple[float, bool, str]:
        margin = RATE_MARGIN if link.medium == incumbent else 1
        return -link.rate_bps * margin, link.metered, link.medium

    return min(links, key=rank).medium
