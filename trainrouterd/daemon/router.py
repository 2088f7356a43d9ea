"""What a car, wayside or ground router has before any feature: a local port and a pipeline."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from ipaddress import IPv4Network
from typing import Any, NamedTuple

from trainrouterd.api.capture import Captures
from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.daemon import doctor, features
from trainrouterd.daemon.guard import Guard
from trainrouterd.daemon.process import Process
from trainrouterd.errors import Key, SettingError
from trainrouterd.fastpath.core import BEAT_S, Drops, LocalPort, Pipeline, TapPort
from trainrouterd.fastpath.reasons import MEANINGS
from trainrouterd.feature import Ports
from trainrouterd.system import device, interfaces
from trainrouterd.system.child_process import in_a_child
from trainrouterd.system.readers import Reader

log = logging.getLogger(__name__)


class Local(NamedTuple):
    device: device.Device
    guard: Guard


@contextmanager
def local_device(config: Config) -> Iterator[Local]:
    local, guard = config.local, Guard(config)
    opening = device.opened(local.device, tap=local.kind == "tap", offloads=config.offloads.local)
    # The device shows that no other daemon has the guard. It is never up without the guard.
    with ExitStack() as outlasting, opening as made:
        outlasting.enter_context(guard.raised())
        if config.formation:  # pyroute2 would leave a radio car too near its 100 MB
            in_a_child(partial(_attach, config))
        else:
            _attach(config)
        yield Local(made, guard)
        if not interfaces.look_up(made.name):
            raise SettingError(
                ("local", "device"), "something else removed the device; start again"
            )


def _attach(config: Config) -> None:
    from trainrouterd.system import routing

    local = config.local
    if local.bridge:
        routing.join_bridge(local.device, local.mtu, config.address, local.bridge)
    else:
        routing.route_through(local.device, local.mtu, config.address, _routes(config))


def _routes(config: Config) -> dict[IPv4Network, Key]:
    """What the kernel is to hand to us, and the setting behind each."""
    on_board = config.formation.plan.networks() if config.formation else []
    routes: dict[IPv4Network, Key] = dict.fromkeys(on_board, ("formation", "first_byte"))
    return routes | dict.fromkeys(config.ritp.routes, ("ritp", "routes"))


class Router:
    def __init__(self, process: Process, made: Local) -> None:
        config, api, local = process.config, process.context.api, made.device
        self._process, self._device, self._guard = process, local, made.guard
        basics = Drops(), local.fd, local.offloading, local.udp_offloading
        if config.local.kind == "tap":
            port: LocalPort = TapPort(*basics, int(config.address), config.local.mtu)
        else:
            port = LocalPort(*basics)
        self._pipeline = Pipeline(port, int(config.address))
        self.ports = ports = Ports(self._pipeline, {"local": port})
        api.topics |= {"links": list, "quotas": list, "lending": list, "drops": self._drops}
        captures = Captures(ports.by_name, config.port_names, zone_plan.names(config))
        api.streams["capture"] = captures.serve
        api.topics["doctor"] = self._examine

    async def start(self) -> str:
        context = self._process.context
        context.cleanup.enter_context(self._guard.kept_up())
        context.on_reload(self._guard.follow_settings, lambda: [context.config.guard])
        await features.start_router(context, self._process.files, self.ports)
        context.cleanup.enter_context(interfaces.watched(self._follow_interfaces))
        for follow in self.ports.interface_hooks:
            follow()
        reader = Reader(self._device.fd, partial(self._pipeline.poll, self._pipeline.local))
        context.cleanup.callback(reader.close)
        context.run(self._keep_beating())
        return f"routing on {self._device.name} ({self._offloads()})"

    async def _keep_beating(self) -> None:
        while True:
            self._pipeline.beat()
            await asyncio.sleep(BEAT_S)

    def _examine(self) -> list[dict[str, str]]:
        process = self._process
        running = process.context.api.topics, self._device, self.ports.sockets
        return doctor.examine(process.config, process.files, *running)

    def _follow_interfaces(self) -> None:
        if not interfaces.look_up(self._device.name):
            self._process.stop.set()
        for follow in self.ports.interface_hooks:
            try:
                follow()
            except SettingError as error:  # at the start it is fatal; now the other ports go on
                log.warning("%s: %s", ".".join(map(str, error.key)), error)

    def _offloads(self) -> str:
        if not self._device.offloading:
            return "no offloads"
        return "TCP and UDP offloads" if self._device.udp_offloading else "TCP offloads"

    def _drops(self) -> list[dict[str, Any]]:
        overflows = [socket.drops for socket in self.ports.sockets] + self.ports.overflows
        counts = self._pipeline.drops.read() | {
            "local_queue_full": self._device.queue_drops(),
            "socket_buffer_full": sum(count() for count in overflows),
        }
        return [
            {"reason": reason, "packets": packets, "meaning": MEANINGS[reason]}
            for reason, packets in counts.items()
        ]
