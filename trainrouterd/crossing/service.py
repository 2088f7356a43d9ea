"""Starts feeds: a train receives them, and any other router sends them."""

import math
from collections.abc import Callable

from trainrouterd.config.addressing import tag_of
from trainrouterd.crossing.onboard import OnBoard
from trainrouterd.crossing.reporter import keep_reporting
from trainrouterd.crossing.unit import Unit
from trainrouterd.crossing.wayside import Links
from trainrouterd.feature import Context
from trainrouterd.limits.service import LimitService
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService


def start(
    context: Context,
    ritp: RitpService,
    limits: LimitService,
    position: Callable[[], Position | None],
) -> None:
    if context.config.formation:
        _start_on_board(context, ritp, position)
    else:
        Unit(context, ritp.notes, limits)


def _start_on_board(
    context: Context, ritp: RitpService, position: Callable[[], Position | None]
) -> None:
    def linked() -> set[str]:
        """The routers whose radios would carry a feed to us."""
        return {k.terms.key.router for k in ritp.adjacencies() if k.confirmed}

    config, api = context.config, context.api
    on_board = OnBoard(config, ritp.notes, position, lambda: _links(ritp))
    context.cleanup.callback(on_board.close)
    context.run(keep_reporting(config, position, linked, ritp.notes, on_board.lookout))
    context.on_reload(on_board.follow_settings, lambda: [config.cab])
    api.topics |= {"feeds": on_board.describe, "cab": on_board.describe_cab}
    if config.http:
        from trainrouterd.crossing import web

        api.routes += web.cab_routes(on_board.watch)
        api.pages.append("cab")


def _links(ritp: RitpService) -> Links:
    if isinstance(ritp.control, Train) and ritp.control.standing_by:
        return Links(is_any_up=True)  # only the lead knows better
    up = [each for each in ritp.adjacencies() if not each.monitor.liveness.is_down]
    working = [each for each in up if each.confirmed]
    chosen = [each for each in working if "rate" in each.uses] or working
    round_trips_s = (each.monitor.liveness.round_trip_s or 0 for each in chosen)
    routers = {tag_of(each.terms.key.router) for each in up}
    return Links(routers, bool(up), max(round_trips_s, default=math.inf))
