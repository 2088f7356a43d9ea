"""Puts a train's choice into its view, and reads it back. No I/O, and no clock.

A view has the form that the first release gave it. For each use it lists the *firm* exits, which
carry the traffic, and *spare* ones while those are at risk. Older routers follow just that. We read
prices and risks out of it, and so treat older trains and our own alike.
"""

from collections.abc import Sequence

from trainrouterd.fastpath.core import Policy
from trainrouterd.ritp.choice.risk import DOUBTED, ENDED, STALLED, Choice, Offer, will_do
from trainrouterd.ritp.choice.selection import BONDS, BY_COST, USES
from trainrouterd.ritp.link.advert_format import Exits, View
from trainrouterd.ritp.link.candidate import Key

NEXT = "next {}"  # among the spares: the order of a use's other exits


def firm_of(policy: Policy, offers: Sequence[Offer]) -> list[Key]:
    """Those that the fast path takes, as far as Python knows. A bond keeps its stalled links."""
    least = min((offer.risk for offer in offers), default=0)
    taken = [offer for offer in offers if will_do(offer.risk) or offer.risk == least]
    if policy is Policy.ALL_MEDIA:
        return [offer.key for offer in taken]
    if policy not in BONDS:
        return [offer.key for offer in taken[:1]]
    members = [o for o in offers if o.risk <= STALLED and taken and o.cost <= taken[0].cost]
    return [offer.key for offer in members if not offer.rank or offer is taken[0]]


def _spare_of(policy: Policy, offers: Sequence[Offer], firm: Sequence[Key]) -> list[Key]:
    others = [offer for offer in offers if offer.key not in firm]
    if policy is Policy.ALL_MEDIA:
        return [offer.key for offer in others]
    first = next((offer for offer in offers if offer.key in firm), None)
    if policy in BONDS or not first or not first.risk:
        return []
    others = [offer for offer in others if offer.cost <= first.cost and offer.risk < ENDED]
    return [offer.key for offer in sorted(others, key=lambda offer: offer.risk)[:1]]


def exits_of(choice: Choice, in_full: bool) -> tuple[dict[str, Exits], dict[str, Exits]]:
    """The firm and the spare. `in_full` adds what only a class with `media` or a spill needs."""
    firm: dict[str, Exits] = {}
    spare: dict[str, Exits] = {}
    for policy, offers in choice.items():
        use = USES[policy]
        firm[use] = tuple(keys := firm_of(policy, offers))
        spare[use] = tuple(_spare_of(policy, offers, keys))
        if in_full and policy is not Policy.ALL_MEDIA:
            spare[NEXT.format(use)] = tuple(o.key for o in offers if o.key not in keys)
    first = firm[USES[Policy.LEAST_LOSS]]
    every = sorted(firm[USES[Policy.ALL_MEDIA]], key=lambda key: (key not in first, key))
    firm[USES[Policy.ALL_MEDIA]] = tuple(every)  # so that other changes of rank are no news
    return firm, {use: exits for use, exits in spare.items() if exits}


def choice_in(view: View | None) -> Choice:
    firm, spare = (view.all_firm, view.all_spare) if view else ({}, {})
    working, silent = firm.get("duplicate", ()), spare.get("duplicate", ())
    choice: Choice = {}
    for policy, use in USES.items():
        listed = use if use in firm or policy in BONDS else "rate"  # by an older train
        first, spares = firm.get(listed, ()), spare.get(listed, ())
        is_all = policy is Policy.ALL_MEDIA
        others = spare.get(NEXT.format(use), () if policy in BONDS else working + silent)
        offers = []
        for rank, each in enumerate(dict.fromkeys(first + spares + others)):
            is_dearer = policy in BY_COST and each not in first + spares
            risk = DOUBTED if spares and each not in spares and not is_all else 0
            offers.append(
                Offer(
                    Key(*each),
                    rank * is_dearer,
                    0 if is_all or each in first else rank,
                    risk if each in working else STALLED,
                )
            )
        choice[policy] = tuple(offers) if first else ()
    return choice
