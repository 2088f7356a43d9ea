"""Starts a router's reports and renewals, and on the ground what answers them."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.management.credentials import Credentials
from trainrouterd.management.errands import Errands
from trainrouterd.management.facts import Facts, keep_noting
from trainrouterd.management.map_copy import MapCopy
from trainrouterd.management.reporter import Reporter
from trainrouterd.messages.own import OwnMessages
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.ritp.routing.network import Network
from trainrouterd.ritp.service import RitpService

log = logging.getLogger(__name__)

OWN_REPORT_S = 10.0


def start(
    context: Context,
    ritp: RitpService,
    media: OwnMedia,
    messages: OwnMessages,
    credentials: Credentials,
    position: Callable[[], Position | None],
) -> None:
    config, control = context.config, ritp.control

    def grounds() -> list[str]:
        """Ground routers report to each other, and so share their revocation lists."""
        if not config.ritp.report:
            return []
        if isinstance(control, Network):
            others = [name for name in control.grounds if name != config.name]
            return others if config.role == "ground" else others[:1]
        is_in_contact = control.standing_by or (control.connected and not control.is_part)
        return [centre] if is_in_contact and (centre := messages.centre()) else []

    facts = Facts(context, ritp, media, credentials, position)
    reporter = Reporter(config.name, ritp, grounds, facts.report)
    if not isinstance(control, Network):
        reporter.map = MapCopy(config.state_dir, control.fleet_map)
        context.cleanup.callback(reporter.map.close)
    errands = Errands(credentials, messages, reporter.hurry)
    reporter.on_notice = errands.take
    context.cleanup.callback(reporter.close)
    context.cleanup.callback(credentials.close)
    ritp.party.on_verdict = credentials.hear_verdict
    context.on_reload(credentials.follow_reload, lambda: [credentials.identity])
    context.run(credentials.keep_storing())
    context.run(errands.keep_doing())
    context.run(keep_noting(ritp, reporter.passes))
    if config.role == "ground" and isinstance(control, Network):
        _start_centre(context, ritp, control, messages, credentials, facts)


def _start_centre(
    context: Context,
    ritp: RitpService,
    network: Network,
    messages: OwnMessages,
    credentials: Credentials,
    facts: Facts,
) -> None:
    from trainrouterd.management import calls, cars, overview
    from trainrouterd.management.centre import Centre

    centre = Centre(context.config, network, ritp.notes, messages, credentials)
    centre.turned_away = ritp.party.turned_away
    api, changed = context.api, asyncio.Event()

    def hurry() -> None:
        centre.hurry()
        changed.set()

    async def keep_own() -> None:
        while True:
            changed.clear()
            try:
                await centre.look_after_own(facts.report())
                centre.keep(facts.report())
            except (UserError, ValueError) as error:
                log.warning("cannot renew our own certificate: %s", error)
            with suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), OWN_REPORT_S)

    context.cleanup.callback(centre.close)
    for work in (centre.keep_asking(), centre.keep_answering(), keep_own()):
        context.run(work)
    api.calls |= {call.route: call for call in calls.calls(centre, hurry)}
    cars.start(api, centre)
    api.topics["certificates"] = lambda: overview.certificates(centre)
    api.queries["fleet"] = lambda _: overview.fleet(centre, api.topics["trains"])
    api.queries["coverage"] = centre.coverage.describe
