"""With a TAP port the daemon is the LAN's gateway: it keeps ARP going, and the box's routes."""

from trainrouterd.fastpath.core import Pipeline, TapPort
from trainrouterd.feature import Context
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.box_routes import BoxRoutes
from trainrouterd.system.edges import monotonic

ARP_TICK_S = 0.25


def start(context: Context, pipeline: Pipeline) -> None:
    config, port = context.config, pipeline.local
    assert isinstance(port, TapPort) and config.formation and config.local.bridge

    def tick() -> None:
        alarm.set(monotonic() + ARP_TICK_S)
        pipeline.tick()

    alarm = Alarm(tick)
    context.cleanup.callback(alarm.cancel)
    networks = config.formation.plan.networks() + config.ritp.routes
    routes = BoxRoutes(config.local.bridge, config.address, networks)
    context.cleanup.enter_context(routes.kept_up())
    port.announce()
    tick()
