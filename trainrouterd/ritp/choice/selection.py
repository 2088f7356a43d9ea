"""Each link's price and risk, for each policy, in one direction. No I/O, and no clock.

The fast path chooses by these (fastpath/ritp/lane.pxi). A price is a cost, and then a rank. The
plain rank is the published one: of the confirmed links, the highest rate or the lowest loss. (Its
step 4 prints argmax of loss; it means argmin.) The guarded rank adds:

- A rate is weighed by its link's loss and delay.
- A margin for the link that holds a place, so that noise moves no traffic.
- A link that has only just come up, or that is about to end, comes after the others.
- A stall changes no rank. It is a risk, and so is whatever else may lose a packet.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.fastpath.core import Policy
from trainrouterd.ritp.choice.risk import Choice, Offer, risk_of, risks_of, will_do
from trainrouterd.ritp.choice.worth import MAX_BONDED_LOSS, worth_bonding, worth_bps
from trainrouterd.ritp.link.candidate import Candidate, Key

log = logging.getLogger(__name__)

RATE_MARGIN = 1.2
LOSS_TIE = 0.005  # losses this close count as equal, and the rate decides
LOSS_MARGIN = 0.015
DELAY_TIE_S = 0.004  # likewise for round trips
DELAY_MARGIN = 1.25

SWITCHED = (Policy.BEST_RATE, Policy.LEAST_LOSS, Policy.LEAST_COST, Policy.LEAST_DELAY)
BONDS = {Policy.BONDED: Policy.BEST_RATE, Policy.BONDED_CHEAPEST: Policy.LEAST_COST}
"""Each with the policy that it falls back on."""
BY_COST = Policy.LEAST_COST, Policy.BONDED_CHEAPEST
USES = {
    Policy.ALL_MEDIA: "duplicate",
    Policy.BEST_RATE: "rate",
    Policy.LEAST_LOSS: "loss",
    Policy.LEAST_COST: "cost",
    Policy.LEAST_DELAY: "delay",
    Policy.BONDED: "bond",
    Policy.BONDED_CHEAPEST: "cheap bond",
}


class Switch(NamedTuple):
    policy: Policy
    old: Key | None
    new: Key
    reason: str


class Selector:
    def __init__(self, *, plain: bool = False) -> None:
        self._plain = plain
        self._using: dict[Policy, Key] = {}
        self.choice: Choice = dict.fromkeys(Policy, ())

    def review(self, links: Sequence[Candidate], now: float) -> list[Switch]:
        """Bring `choice` up to date, and return the switches that this makes."""
        if self._plain:
            links = [
                link._replace(stalled=False, doubt=None, is_lossy=False, warning=None)
                for link in links
            ]
        by_key, choice, switches = {link.key: link for link in links}, {}, []
        for policy in SWITCHED:
            ranked = self._ranked(policy, links)
            choice[policy] = _offers(policy, ranked, range(MAX_MEDIA))
            old = self._using.get(policy)
            if ranked and ranked[0].confirmed and (best := ranked[0]).key != old:
                reason = _reason(policy, old, by_key.get(old) if old else None, best)
                switches.append(Switch(policy, old, best.key, reason))
                self._using[policy] = best.key
        ranked = [by_key[offer.key] for offer in choice[Policy.LEAST_LOSS]]
        carrying = _preferably(ranked, lambda link: link.confirmed or link.stalled)
        carrying += [k for k in ranked if k.takes_turns and not k.warning and k not in carrying]
        choice[Policy.ALL_MEDIA] = tuple(Offer(k.key, risk=_silence_of(k)) for k in carrying)
        for policy, switched in BONDS.items():
            choice[policy] = self._bond(policy, [by_key[offer.key] for offer in choice[switched]])
        self.choice = choice
        return switches

    def _ranked(self, policy: Policy, links: Sequence[Candidate]) -> list[Candidate]:
        """Each place goes to the best of those that are left."""
        left, ranked = {link.key: link for link in links}, list[Candidate]()
        while left and len(ranked) < MAX_MEDIA:
            holder = next((offer.key for offer in self.choice[policy] if offer.key in left), None)
            if not ranked and holder != self._using.get(policy):
                holder = None
            ranked.append(left.pop(self._best(policy, list(left.values()), holder).key))
        return ranked

    def _best(self, policy: Policy, links: Sequence[Candidate], holder: Key | None) -> Candidate:
        if len(links) == 1:
            return links[0]
        links = _usable(links, holder)
        if self._plain:
            return min(
                links, key=lambda link: (_plain_rank(policy, link), -link.rate_bps, link.key)
            )
        if policy is Policy.LEAST_COST:
            least = min(link.cost for link in links)
            links = [link for link in links if link.cost <= least]
        links = _preferably(links, lambda link: not link.warning)
        if any(link.steady for link in links):
            links = [k for k in links if k.steady or (k.key == holder and not k.returning)]
        if policy is Policy.LEAST_LOSS:
            least = min(link.loss for link in links)
            links = [
                link
                for link in links
                if link.loss - least <= (LOSS_MARGIN if link.key == holder else LOSS_TIE)
            ]
        if policy is Policy.LEAST_DELAY:
            links = _preferably(links, lambda link: link.loss < MAX_BONDED_LOSS)
            least = min(link.round_trip_s for link in links) + DELAY_TIE_S
            links = [
                link
                for link in links
                if link.round_trip_s <= least * (DELAY_MARGIN if link.key == holder else 1)
            ]

        def rank(link: Candidate) -> tuple[float, float, Key]:
            margin = RATE_MARGIN if link.key == holder else 1
            return -worth_bps(link) * margin, link.cost, link.key

        return min(links, key=rank)

    def _bond(self, policy: Policy, ranked: Sequence[Candidate]) -> tuple[Offer, ...]:
        """Empty, so that the class is switched, if the best link leads through an older router."""
        if not (ranked and next((k for k in ranked if k.confirmed), ranked[0]).bonds):
            return ()
        before = [offer.key for offer in self.choice[policy] if not offer.rank]
        links = [link for link in ranked if link.bonds]
        usable = _usable(links, None, stalled_too=True)
        members: list[Candidate] = []
        for cost in {link.cost for link in usable} if policy in BY_COST else [None]:
            alike = [link for link in usable if cost in (None, link.cost)]
            sound = _preferably(
                alike, lambda k: not k.warning and (k.takes_turns or not k.returning)
            )
            members += worth_bonding(sound, before)
        members.sort(key=lambda link: (link.cost * (policy in BY_COST), link.key))
        others = [link for link in links if link not in members]
        return _offers(policy, members + others, [0] * len(members) + [*range(1, MAX_MEDIA)])


def _offers(policy: Policy, links: Sequence[Candidate], ranks: Iterable[int]) -> tuple[Offer, ...]:
    """A link that is of no use as things stand costs more than any that is."""
    prices = [
        (not link.reaches_ground, link.over_quota, link.cost * (policy in BY_COST))
        for link in links
    ]
    costs = sorted(set(prices))
    offers = [
        Offer(link.key, costs.index(price), rank, risk)
        for link, price, rank, risk in zip(links, prices, ranks, risks_of(links), strict=False)
    ]
    return tuple(sorted(offers, key=lambda offer: (offer.cost, offer.rank)))


def _silence_of(link: Candidate) -> float:
    return 0 if will_do(risk_of(link)) else risk_of(link)


def _preferably(links: Sequence[Candidate], test: Callable[[Candidate], bool]) -> list[Candidate]:
    return list(filter(test, links)) or list(links)


def _usable(
    links: Sequence[Candidate], holder: Key | None, stalled_too: bool = False
) -> list[Candidate]:
    """A stalled link keeps its place, but takes no better one."""
    links = [
        link._replace(steady=True) if link.stalled and link.key == holder else link
        for link in _preferably(links, lambda link: link.confirmed or link.stalled)
    ]
    links = _preferably(links, lambda link: link.confirmed or stalled_too or link.key == holder)
    links = _preferably(links, lambda link: link.reaches_ground)
    return _preferably(links, lambda link: not link.over_quota)


def _plain_rank(policy: Policy, link: Candidate) -> float:
    return {
        Policy.LEAST_LOSS: link.loss,
        Policy.LEAST_COST: link.cost,
        Policy.LEAST_DELAY: link.round_trip_s,
    }.get(policy, 0)


def _reason(policy: Policy, old: Key | None, before: Candidate | None, best: Candidate) -> str:
    if not old:
        return "it is the first link"
    if not before or not before.confirmed:
        return "the old link is down"
    if best.reaches_ground and not before.reaches_ground:
        return f"{old.router} has no route to the ground"
    if before.over_quota and not best.over_quota:
        return "the old link is past its quota"
    if policy is Policy.LEAST_COST and best.cost < before.cost:
        return "it costs less"
    if before.warning and not best.warning:
        return before.warning
    if before.returning and not best.returning:
        return "the old link has just failed"
    figures = (
        f"{link.rate_bps / 1e6:.1f} Mbit/s, {1000 * link.round_trip_s:.0f} ms"
        f" and {link.loss:.1%} loss"
        for link in (best, before)
    )
    return " against ".join(figures)


def log_switches(way: str, switches: Iterable[Switch]) -> None:
    """One line for each move, naming all the policies that make it."""
    moves: dict[tuple[object, ...], list[str]] = {}
    for policy, old, new, reason in switches:
        moves.setdefault((new, f" from {old}" if old else "", reason), []).append(USES[policy])
    for move, uses in moves.items():
        log.info("%s, by %s: now %s%s: %s", way, " and ".join(uses), *move)
