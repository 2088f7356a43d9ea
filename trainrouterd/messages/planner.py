"""Decides which messages go now, and on which media. No I/O, and no clock.

- An urgent one goes at once, on every medium that it can afford.
- Any other goes whenever a medium of the least cost is in reach.
- It takes a dearer one only when waiting longer would miss its deadline, counting what is queued
  before it, what the cheap media ahead should carry, and the tunnels in which nothing will.
- It takes only the `media` of its class.
- A medium past its quota takes only the priorities that it allows, and only as a last resort.
"""

import math
from collections.abc import Collection, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from trainrouterd.config.addressing import tags_of_medium
from trainrouterd.messages.wire import Outlook, Stretch, TrainLink

MEGABYTE = 1e6
TRUSTED_SHARE = 0.6  # of a measured rate: headers, other traffic and handovers take the rest
SPARE_S = 10.0
RECEIPT_PRIORITY, URGENT_RECEIPT_PRIORITY = 2, 1
JOBS_A_STEP = 100
WIRE = TrainLink(router="any", medium="any", cost=0, rate_bps=0)
"""Stands for the way to a router that is no train's."""


@dataclass(eq=False, kw_only=True)
class Terms:
    urgent: bool = False
    priority: int = 7
    media: Collection[int] = ()
    """The tags of those that it may use, if its class names any."""
    asked_for: bool = False
    """Someone is waiting for it, so the cheapest medium in reach will do."""
    due: float = math.inf
    max_cost: float = math.inf
    cost: float = 0.0
    hurried: bool = False
    """It has once had no time to spare, and is not to stop and start."""

    def named(self, links: Sequence[TrainLink]) -> list[TrainLink]:
        return [
            link
            for link in links
            if not self.media or link == WIRE or {*tags_of_medium(link.medium)} & {*self.media}
        ]

    def allowed(self, links: Sequence[TrainLink]) -> list[TrainLink]:
        """Its receipts must pass too, or it would be sent for ever."""
        needed = max(self.priority, URGENT_RECEIPT_PRIORITY if self.urgent else RECEIPT_PRIORITY)
        links = self.named(links)
        open_links = [link for link in links if link.worst_priority is None]
        if open_links and not self.urgent:
            return open_links
        return open_links + [
            link
            for link in links
            if link.worst_priority is not None and needed <= link.worst_priority
        ]

    def affords(self, size: int, links: Sequence[TrainLink]) -> bool:
        return self.cost + price(size, links) <= self.max_cost * (1 + 1e-9)


class Job(NamedTuple):
    terms: Terms
    bytes_left: int


Links = tuple[TrainLink, ...]
Plan = Links | str
"""The links to take, with none for RITP's own choice; or why it waits."""


def price(size: int, links: Sequence[TrainLink]) -> float:
    return size / MEGABYTE * sum(link.cost for link in links)


def planning(
    jobs: Iterable[Job], outlook: Outlook | None, now: float
) -> Generator[None, None, list[Plan]]:
    """`jobs` are in the order in which they would go. No outlook is a train that has not said.

    It pauses between steps, so that a long queue never holds packets up.
    """
    choices: list[tuple[Job, list[TrainLink]]] = []
    queued, last_pressed = 0, -1
    for index, job in enumerate(jobs):
        terms, size = job
        allowed = terms.allowed(outlook.links) if outlook else []
        choices.append((job, links := [link for link in allowed if terms.affords(size, [link])]))
        queued += size * bool(links)
        has_deadline = links and terms.due < math.inf
        if outlook and has_deadline and _is_pressed(queued, terms.due - now, links, outlook):
            last_pressed = index
        if len(choices) % JOBS_A_STEP == 0:
            yield
    plans: list[Plan] = []
    for index, (job, links) in enumerate(choices):
        if outlook and outlook.links:
            pressed = index <= last_pressed and job.terms.due < math.inf
            plans.append(_plan_one(job, links, outlook, pressed=pressed))
        else:
            is_blind = not outlook and job.terms.urgent and job.terms.max_cost == math.inf
            plans.append(() if is_blind else "no link leads there")
        if len(plans) % JOBS_A_STEP == 0:
            yield
    return plans


def _plan_one(job: Job, links: list[TrainLink], outlook: Outlook, *, pressed: bool) -> Plan:
    terms, size = job
    if not links:
        if not (named := terms.named(outlook.links)):
            return "it waits for a medium that its class may use"
        if not (allowed := terms.allowed(named)):
            return f"{named[0].medium} is past its quota"
        least = allowed[0]
        needed = terms.cost + price(size, [least])
        return f"on {least.medium} it would cost {needed:.4g}, and may cost {terms.max_cost:.4g}"
    if terms.urgent:
        while not terms.affords(size, links):
            links.pop()
        return tuple(links)
    if pressed:
        terms.hurried = True
        return (max(links, key=lambda link: link.rate_bps * (2 if link is links[0] else 1)),)
    has_all = 0 < len(terms.media) <= len({link.medium for link in links})
    if links[0].cost <= outlook.least_cost or has_all or terms.hurried or terms.asked_for:
        return (links[0],)
    ample = "it has no deadline" if terms.due == math.inf else "there is time to spare"
    return f"it waits for a medium cheaper than {links[0].medium}, since {ample}"


def _is_pressed(queued: int, left_s: float, links: list[TrainLink], outlook: Outlook) -> bool:
    cheap = [link for link in links if link.cost <= outlook.least_cost]
    dear_bps = max((link.rate_bps for link in links if link not in cheap), default=0)
    usable_s = max(0.0, left_s - SPARE_S)
    bits, _ = _carried(outlook.ahead, usable_s)
    gaps = [Stretch(start_s - SPARE_S, end_s, 0) for start_s, end_s in outlook.gaps]
    _, taken_s = _carried([*outlook.ahead, *gaps], usable_s)
    bits += dear_bps * (usable_s - taken_s)
    return TRUSTED_SHARE * bits <= 8 * queued


def _carried(ahead: Sequence[Stretch], until_s: float) -> tuple[float, float]:
    """The bits that the stretches carry by then, and the time that they cover."""
    bits = covered_s = at_s = 0.0
    for start_s, end_s, rate_bps in sorted(ahead):
        start_s, end_s = max(start_s, at_s), min(end_s, until_s)
        if end_s > start_s:
            bits += rate_bps * (end_s - start_s)
            covered_s, at_s = covered_s + end_s - start_s, end_s
    return bits, covered_s
