"""Tells the units near a train where it is, or which groups it is in."""

import asyncio
import math
from collections.abc import Callable, Collection, Sequence
from time import monotonic

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.models import Config
from trainrouterd.config.wayside import Area
from trainrouterd.crossing.lookout import Lookout
from trainrouterd.crossing.wire import MAX_GROUPS, Presence, Whereabouts
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Carriage, Treatment
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.notes import Kind, Notes

LOOK_S = 0.1
REPORT_S = 1.0
ASK_S = 3.0  # so seldom that another radio car, which has more to report, gets its turn
REPORTS = Carriage(Treatment(Policy.LEAST_LOSS, priority=1, lifetime_s=REPORT_S))


def presences(
    formation: str, areas: Sequence[Area], position: Position | None, linked: Collection[str]
) -> dict[str, Presence]:
    """What to tell each router. Those that we have links to rank sensors by our position."""
    if not position:
        return {}
    line, direction, post_m = position.line.name, position.direction, round(position.post_m, 1)
    here = [area for area in areas if area.holds(line, direction, post_m)]
    reporting = {router for area in here if not area.group for router in area.routers}
    if reporting:
        reporting |= set(linked)
    speed_mps = round(position.speed_mps or 0, 1)
    at = Whereabouts(line=line, direction=direction, post_m=post_m, speed_mps=speed_mps)
    told = {}
    for router in reporting.union(*(area.routers for area in here)):
        groups = {a.group.network_address for a in here if a.group and router in a.routers}
        told[router] = Presence(
            formation=formation,
            at=at if router in reporting else None,
            groups=tuple(sorted(groups)[:MAX_GROUPS]),
        )
    return told


async def keep_reporting(
    config: Config,
    position: Callable[[], Position | None],
    linked: Callable[[], Collection[str]],
    notes: Notes,
    lookout: Lookout,
) -> None:
    """Every second, and at once when a link or anything but the post and speed changes.

    A router whose warning stands is asked about it, even when there is nothing to report.
    """

    def send(router: int, presence: Presence) -> None:
        timing = {"timed": True, "echo": lookout.echo(router, monotonic())}
        body = presence.model_copy(update=timing).model_dump_json().encode()
        notes.send(router, Kind.PRESENCE, [body], REPORTS, exempt=True)

    def gist_of(router: str, each: Presence) -> object:
        echo = lookout.echo(tag_of(router), now)
        way = each.at and (each.at.line, each.at.direction)
        return each.groups, way, router in routers, echo and echo[0]

    said: dict[str, object] = {}
    nothing, due, asking_due = Presence(formation=config.party), -math.inf, -math.inf
    while True:
        now, routers = monotonic(), linked()
        news = presences(config.party, config.areas, position(), routers)
        gist = {router: gist_of(router, each) for router, each in news.items()}
        if gist != said or now >= due:
            for name in said.keys() | news.keys():
                send(tag_of(name), news.get(name, nothing))
            said, due = gist, now + REPORT_S - LOOK_S / 2
        if now >= asking_due:
            for router in lookout.to_ask(now) - set(map(tag_of, news)):
                send(router, nothing)
            asking_due = now + ASK_S
        await asyncio.sleep(LOOK_S)
