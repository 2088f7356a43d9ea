"""Which links carry each policy's packets, in one direction. No I/O, and no clock.

The plain rule is the published one: of the confirmed links, the highest rate or the lowest loss.
(Its step 4 prints argmax of loss; it means argmin.) The guarded rule adds:

- A rate is weighed by its link's loss and delay.
- A margin for the link in use, so that noise moves no traffic.
- It passes over a link that has only just come up, or that is about to end, if there is another.
- While the link in use is stalled, another stands in for it. That is no switch.
- Spare copies: on the old link just after a switch, and on the next best while ours is in doubt.
  If every working link is about to end, or the only one is lossy, they also go on a silent one.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.fastpath.core import Policy
from trainrouterd.ritp.choice.worth import MAX_BONDED_LOSS, worth_bonding, worth_bps
from trainrouterd.ritp.link.candidate import LOSING, Candidate, Key

log = logging.getLogger(__name__)

RATE_MARGIN = 1.2
LOSS_TIE = 0.005  # losses this close count as equal, and the rate decides
LOSS_MARGIN = 0.015
DELAY_TIE_S = 0.004  # likewise for round trips
DELAY_MARGIN = 1.25
OVERLAP_S = 0.3

SWITCHED = (Policy.BEST_RATE, Policy.LEAST_LOSS, Policy.LEAST_COST, Policy.LEAST_DELAY)
BONDS = {Policy.BONDED: Policy.BEST_RATE, Policy.BONDED_CHEAPEST: Policy.LEAST_COST}
"""Each with the policy that it falls back on."""
USES = {
    Policy.ALL_MEDIA: "duplicate",
    Policy.BEST_RATE: "rate",
    Policy.LEAST_LOSS: "loss",
    Policy.LEAST_COST: "cost",
    Policy.LEAST_DELAY: "delay",
    Policy.BONDED: "bond",
    Policy.BONDED_CHEAPEST: "cheap bond",
}


class Pick(NamedTuple):
    firm: tuple[Key, ...] = ()
    spare: tuple[Key, ...] = ()


class Switch(NamedTuple):
    policy: Policy
    old: Key | None
    new: Key
    reason: str


Choice = dict[Policy, Pick]


class Selector:
    def __init__(self, *, plain: bool = False) -> None:
        self._plain = plain
        self._using: dict[Policy, Key] = {}
        self._left: dict[Policy, tuple[Key, float]] = {}
        self.choice: Choice = dict.fromkeys(Policy, Pick())

    def review(self, links: Sequence[Candidate], now: float) -> list[Switch]:
        """Bring `choice` up to date, and return the switches that this makes."""
        confirmed = [link for link in links if link.confirmed]
        if not confirmed:
            self._choose_blindly(links)
            return []
        usable = _usable(confirmed)
        choice, switches = {}, []
        for policy in SWITCHED:
            old = self._using.get(policy)
            before = next((link for link in links if link.key == old), None)
            is_stand_in = bool(before and before.stalled and not self._plain)
            current = next(iter(self.choice[policy].firm), None) if is_stand_in else old
            if before and before.returning and old not in self.choice[policy].firm:
                current = next(iter(self.choice[policy].firm), None)  # that was no stall
            best = self._best(policy, usable, current)
            if best.key != old and not is_stand_in:
                switches.append(Switch(policy, old, best.key, _reason(policy, old, before, best)))
                self._using[policy] = best.key
                if old:
                    self._left[policy] = old, now + OVERLAP_S
            spare = self._spare(policy, best, usable, now) + _last_resort(policy, best, links)
            choice[policy] = Pick((best.key,), () if self._plain else spare)
        first = choice[Policy.LEAST_LOSS].firm
        keys = sorted((link.key for link in confirmed), key=lambda key: (key not in first, key))
        everything = tuple(keys[:MAX_MEDIA])
        silent = tuple(sorted(link.key for link in links if _may_carry(link) and not self._plain))
        choice[Policy.ALL_MEDIA] = Pick(everything, silent[: MAX_MEDIA - len(everything)])
        self.choice = choice | {policy: self._bond(policy, links, choice) for policy in BONDS}
        return switches

    def _choose_blindly(self, links: Sequence[Candidate]) -> None:
        """A packet sent on a doubtful medium may arrive, and a dropped one will not.

        But a stalled link keeps what it is given, so that stays as it is.
        """
        stalled = {link.key for link in links if link.stalled and not self._plain}
        everything = tuple(sorted(link.key for link in links))[:MAX_MEDIA]
        for policy, pick in self.choice.items():
            if policy in BONDS:
                self.choice[policy] = Pick(tuple(key for key in pick.firm if key in stalled))
            elif policy in SWITCHED and pick.firm[:1] and pick.firm[0] in stalled:
                others = tuple(key for key in everything if key != pick.firm[0])
                self.choice[policy] = Pick(
                    pick.firm[:1], others * (policy is not Policy.LEAST_COST)
                )
            else:
                self.choice[policy] = Pick(everything)

    def _best(self, policy: Policy, links: Sequence[Candidate], using: Key | None) -> Candidate:
        if self._plain:
            return min(
                links, key=lambda link: (_plain_rank(policy, link), -link.rate_bps, link.key)
            )
        if policy is Policy.LEAST_COST:
            links = _cheapest(links, links)
        links = _preferably(links, lambda link: not link.warning)
        if any(link.steady for link in links):
            links = [link for link in links if link.steady or link.key == using]
        if policy is Policy.LEAST_LOSS:
            least = min(link.loss for link in links)
            links = [
                link
                for link in links
                if link.loss - least <= (LOSS_MARGIN if link.key == using else LOSS_TIE)
            ]
        if policy is Policy.LEAST_DELAY:
            links = _preferably(links, lambda link: link.loss < MAX_BONDED_LOSS)
            least = min(link.round_trip_s for link in links) + DELAY_TIE_S
            links = [
                link
                for link in links
                if link.round_trip_s <= least * (DELAY_MARGIN if link.key == using else 1)
            ]

        def rank(link: Candidate) -> tuple[float, float, Key]:
            margin = RATE_MARGIN if link.key == using else 1
            return -worth_bps(link) * margin, link.cost, link.key

        return min(links, key=rank)

    def _spare(
        self, policy: Policy, best: Candidate, links: Sequence[Candidate], now: float
    ) -> tuple[Key, ...]:
        others = _alternatives(policy, best, links)
        if not others:
            return ()
        insurers = others if best.doubt or best.warning else []
        if not (best.warning or best.is_lossy):
            if best.rescues and policy is not Policy.LEAST_COST:
                insurers = []
            elif best.doubt == LOSING:  # the odd lost datagram is not worth money
                insurers = [link for link in insurers if link.cost <= best.cost]
        if insurers:
            safest = min(
                insurers, key=lambda link: (bool(link.doubt or link.warning), link.loss, link.key)
            )
            return (safest.key,)
        old, until = self._left.get(policy, (None, now))
        return tuple(link.key for link in others if link.key == old and now < until)

    def _bond(self, policy: Policy, links: Sequence[Candidate], choice: Choice) -> Pick:
        """Empty, so that the class is switched, if the best link leads through an older router."""
        if not any(link.bonds and link.key in choice[BONDS[policy]].firm for link in links):
            return Pick()
        working = _usable([link for link in links if link.confirmed or link.stalled])
        if policy is Policy.BONDED_CHEAPEST:
            working = _cheapest(working, _usable([link for link in links if link.confirmed]))
        working = [link for link in working if link.bonds]
        sound = [
            link
            for link in working
            if not link.warning and (link.takes_turns or not link.returning)
        ]
        if any(link.confirmed for link in sound):
            working = sound
        members = worth_bonding(working, self.choice[policy].firm)
        fastest = sorted(members, key=lambda link: -link.rate_bps)[:MAX_MEDIA]
        return Pick(tuple(sorted(link.key for link in fastest)))


def _preferably(links: Sequence[Candidate], test: Callable[[Candidate], bool]) -> list[Candidate]:
    return list(filter(test, links)) or list(links)


def _alternatives(policy: Policy, best: Candidate, links: Sequence[Candidate]) -> list[Candidate]:
    """A class that prefers cost sends no spare copy on a dearer link."""
    others = [link for link in links if link is not best]
    return [link for link in others if policy is not Policy.LEAST_COST or link.cost <= best.cost]


def _last_resort(policy: Policy, best: Candidate, links: Sequence[Candidate]) -> tuple[Key, ...]:
    """A silent link may deliver late what `best` would lose. A long stall counts as down."""
    others = [link for link in _alternatives(policy, best, links) if not link.warning]
    is_alone = not any(link.confirmed for link in others)
    if not (best.warning or (best.is_lossy and is_alone)):
        return ()
    silent = [link for link in others if not (link.confirmed or link.over_quota)]
    return (min(silent, key=lambda link: (not link.stalled, link.key)).key,) if silent else ()


def _may_carry(link: Candidate) -> bool:
    """A stall may be only one way. And an antenna leaves a dead spot before any probe says so."""
    return link.stalled or (link.takes_turns and not link.confirmed and not link.warning)


def _usable(links: Sequence[Candidate]) -> list[Candidate]:
    links = _preferably(links, lambda link: link.reaches_ground)
    return _preferably(links, lambda link: not link.over_quota)


def _cheapest(links: Sequence[Candidate], among: Sequence[Candidate]) -> list[Candidate]:
    least = min(link.cost for link in among)
    return [link for link in links if link.cost <= least]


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
