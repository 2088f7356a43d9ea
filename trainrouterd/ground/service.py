"""Starts names, in a car or on the ground. DNS is imported only if it is configured."""

from collections.abc import Iterator
from functools import partial
from ipaddress import IPv4Network
from typing import TYPE_CHECKING, cast

from trainrouterd.config.models import Config
from trainrouterd.config.zones import MAIN
from trainrouterd.feature import Context
from trainrouterd.formation.service import FormationService
from trainrouterd.ground.car_names import CarNames
from trainrouterd.ground.store import Store
from trainrouterd.system.database import keep_checking

if TYPE_CHECKING:
    from dns.tsig import Key

    from trainrouterd.ground.dns_server import Answerer
    from trainrouterd.ground.fleet import Fleet
    from trainrouterd.ritp.routing.network import Network
    from trainrouterd.ritp.routing.on_board import Train
    from trainrouterd.ritp.service import RitpService


async def start(
    context: Context,
    formation: FormationService | None,
    ritp: "RitpService | None",
    key: "Key | None",
) -> "Fleet | None":
    control = ritp and ritp.control
    if not formation:
        return await _start_on_ground(context, cast("Network", control), key)
    await _start_on_board(context, formation, cast("Train | None", control))
    return None


def answerer_for(config: Config, fleet: "Fleet", zone: str) -> "Answerer":
    """On the ground."""
    from trainrouterd.ground.zone import Zone
    from trainrouterd.ground.zone_names import block_in

    def blocks() -> Iterator[IPv4Network]:
        return (block_in(config, zone, each) for each in fleet.blocks.values())

    assert config.dns
    own = config.address if zone == MAIN else config.zones[zone].own_address(0)
    names = partial(fleet.names, zone)
    return Zone(config.dns.zone, round(config.dns.ttl), own, names, blocks).answer


def _open_store(context: Context) -> Store:
    """A car that is never numbered needs no file."""
    store = Store(context.config.state_dir, lazy=bool(context.config.formation))
    context.cleanup.callback(store.close)
    context.run(keep_checking(store.check))
    return store


async def _start_on_board(
    context: Context, formation: FormationService, train: "Train | None"
) -> None:
    config = context.config
    car = CarNames(config, formation, train, _open_store(context))
    context.on_reload(car.follow_formation, lambda: [config.hosts, config.zones])
    context.api.topics["trains"] = car.describe
    context.api.actions["trains"] = car.take_request
    if config.dns and config.dns.serve:
        from trainrouterd.ground.dns_server import serving
        from trainrouterd.ground.onboard import OnBoard

        names = OnBoard(config, formation.discovery)
        context.on_reload(names.follow_settings, names.settings)
        await context.cleanup.enter_async_context(serving(*config.lan_side, names.answer))


async def _start_on_ground(context: Context, network: "Network", key: "Key | None") -> "Fleet":
    from trainrouterd.ground.fleet import Fleet

    config, store = context.config, _open_store(context)
    fleet = Fleet(config, network, store)
    context.cleanup.callback(fleet.close)
    context.run(fleet.keep_checking())
    context.on_reload(fleet.follow_settings, lambda: [config.blocks, config.pool, config.allow])
    context.api.topics["trains"] = fleet.describe
    context.api.actions["trains"] = fleet.take_request
    context.api.actions["formation"] = fleet.forget_cars
    if config.dns and config.dns.serve:
        from trainrouterd.ground.dns_server import serving

        answer = answerer_for(config, fleet, MAIN)
        await context.cleanup.enter_async_context(serving(*config.lan_side, answer))
    if config.dns and key:
        from trainrouterd.ground.publish import keep_published

        context.run(keep_published(config.dns, key, fleet, store))
    return fleet
