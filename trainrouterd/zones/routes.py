"""The box's own routes: to the zones that rules join to main, and with a TAP port to everything."""

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.feature import Context
from trainrouterd.system.box_routes import BoxRoutes


def wanted(config: Config) -> zone_plan.Networks:
    networks = zone_plan.routed_from_main(config)
    for zone in config.zones.values():
        # A box that serves DHCP there has a route of its own to that network. These are narrower.
        if zone.interface and zone.network:
            halves = zone.network.in_car(zone_plan.car_of(config)).subnets()
            networks += zone_plan.within(halves, networks)
    if config.local.bridge and config.formation:
        networks += config.formation.plan.networks() + config.ritp.routes
    return networks


def start(context: Context) -> None:
    config, local = context.config, context.config.local
    routes = BoxRoutes(local.bridge or local.device, config.address, is_gateway=bool(local.bridge))
    context.cleanup.enter_context(routes.kept_up())
    routes.set(wanted(config))
    context.on_reload(
        lambda: routes.set(wanted(config)), lambda: [config.allow, config.blocks, config.pool]
    )
