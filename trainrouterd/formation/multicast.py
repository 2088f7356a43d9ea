"""Joins a querier to one of the car's LANs, the fast path and the clock."""

import math
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any

from trainrouterd.config.zones import Multicast
from trainrouterd.fastpath.core import Drop, Groups, Pipeline, Zone
from trainrouterd.fastpath.tables import span_of
from trainrouterd.feature import Context, Ports
from trainrouterd.formation.lan_port import LanSocket
from trainrouterd.formation.querier import ANY_SOURCE, Querier
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.system.turns import Backlog, Turns

VERSIONS = {"v2": 2, "v3": 3}
MAX_WAITING = 4096  # messages


class MulticastService:
    """For one zone, in which our address is `router`."""

    def __init__(
        self,
        context: Context,
        settings: Callable[[], Multicast],
        pipeline: Pipeline,
        zone: Zone,
        router: IPv4Address,
        lan: LanSocket,
    ) -> None:
        self._settings, self._pipeline, self._table = (
            settings,
            pipeline,
            pipeline.multicast_in(zone),
        )
        self._router, self._lan = int(router), lan
        self._querier: Querier | None = None
        self._alarm = Alarm(self._send)
        self._backlog, self._turns = Backlog[tuple[int, bytes]](MAX_WAITING), Turns()
        self._table.igmp.handler = self._note
        lan.on_open.append(self._start_asking)
        context.cleanup.callback(self._alarm.cancel)
        context.run(self._keep_receiving())
        self._follow_settings()
        context.on_reload(self._follow_settings, lambda: [settings()])

    def _follow_settings(self) -> None:
        settings = self._settings()
        groups = settings.formation, settings.train
        self._table.set_groups(Groups(*([span_of(each) for each in some] for some in groups)))
        self._lan.set_groups(settings.formation + settings.train)
        version = VERSIONS.get(settings.igmp)
        if self._querier and version:
            self._querier.version = version
        else:
            if self._querier:
                self._querier.close()
            self._table.flooding, router = not version, self._router
            self._querier = Querier(router, version, self._table, monotonic()) if version else None
        self._start_asking()

    def _start_asking(self) -> None:
        if self._querier:
            self._querier.start(monotonic())
        self._send()

    def _note(self, sender: int, message: bytes) -> None:
        if not self._backlog.put(sender, (sender, message)):
            self._pipeline.drops.count(Drop.CONTROL_QUEUE_FULL)

    async def _keep_receiving(self) -> None:
        while True:
            sender, message = await self._backlog.get()
            await self._turns.take()
            self._receive(sender, message)

    def _receive(self, sender: int, message: bytes) -> None:
        if not self._querier:
            return
        try:
            self._querier.receive(sender, message, monotonic())
        except ValueError:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
        self._send()

    def _send(self) -> None:
        for packet in self._querier.due(monotonic()) if self._querier else ():
            if self._table.lan.fd >= 0:
                self._table.lan.send_own(packet)
        self._alarm.set(self._querier.deadline if self._querier else math.inf)

    def describe(self) -> dict[str, Any]:
        querier = self._querier
        return {
            "interface": self._lan.name,
            "problem": self._lan.problem or None,
            "igmp": self._settings().igmp,
            "querier": querier and str(IPv4Address(querier.querier)),
            "flooding": self._table.flooding,
            "groups": [
                {
                    "group": str(IPv4Address(group)),
                    "sources": None
                    if ANY_SOURCE in sources
                    else [str(IPv4Address(each)) for each in sorted(sources)],
                }
                for group, sources in sorted(querier.groups.items() if querier else ())
            ],
        }


def start(context: Context, ports: Ports, find_lan: Callable[[], str | None]) -> None:
    """For main."""
    config, pipeline = context.config, ports.pipeline
    lan = LanSocket(pipeline, pipeline.multicast.lan, "multicast")
    context.cleanup.callback(lan.close)
    service = MulticastService(
        context, lambda: config.multicast, pipeline, pipeline.main, config.address, lan
    )
    lan.name, if_absent = config.local.bridge, f"no interface of the LAN has {config.address}"
    if config.local.kind == "tun":
        ports.interface_hooks.append(lambda: lan.follow(find_lan(), if_absent))
        ports.overflows.append(lan.overflows)
    context.api.topics["multicast"] = service.describe
