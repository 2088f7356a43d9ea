"""Joins the querier to the car's LAN, the fast path and the clock."""

import errno
import logging
import math
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from ipaddress import IPv4Address
from typing import Any

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Drop, Groups, Pipeline
from trainrouterd.fastpath.tables import span_of
from trainrouterd.feature import Context, Ports
from trainrouterd.formation.querier import ANY_SOURCE, Querier
from trainrouterd.system import interfaces, lan_socket
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.system.readers import Reader
from trainrouterd.system.streams import reason_of
from trainrouterd.system.turns import Backlog, Turns

log = logging.getLogger(__name__)

VERSIONS = {"v2": 2, "v3": 3}
MAX_WAITING = 4096  # messages
NOT_ALLOWED = "it needs CAP_NET_RAW and AF_PACKET; install this version's systemd unit"


class MulticastService:
    def __init__(self, config: Config, pipeline: Pipeline) -> None:
        self._config, self._pipeline, self._table = config, pipeline, pipeline.multicast
        self._querier: Querier | None = None
        self._alarm = Alarm(self._send)
        self._name, self._problem = config.local.bridge, ""
        self._interface: interfaces.Interface | None = None
        self._socket: socket.socket | None = None
        self._opened = ExitStack()
        self._old_overflows = 0
        self._backlog, self._turns = Backlog[tuple[int, bytes]](MAX_WAITING), Turns()
        self._table.igmp.handler = self._note

    def close(self) -> None:
        self._alarm.cancel()
        self._opened.close()

    def follow_settings(self) -> None:
        settings = self._config.multicast
        groups = settings.formation, settings.train
        self._table.set_groups(Groups(*([span_of(each) for each in some] for some in groups)))
        if self._socket:
            lan_socket.set_filter(self._socket, settings.formation + settings.train)
        version = VERSIONS.get(settings.igmp)
        if self._querier and version:
            self._querier.version = version
            self._querier.start(monotonic())
        else:
            if self._querier:
                self._querier.close()
            router, self._table.flooding = int(self._config.address), not version
            self._querier = Querier(router, version, self._table, monotonic()) if version else None
        self._send()

    def follow_interface(self, find_lan: Callable[[], str | None]) -> None:
        """With a TUN port, keep a socket on the LAN's interface."""
        before, self._name = self._interface, find_lan()
        self._interface = found = interfaces.look_up(self._name) if self._name else None
        if found and found == before and self._socket:
            return
        self._opened.close()
        if not found or not self._name:
            self._problem = f"no interface of the LAN has {self._config.address}"
        elif not found.carrier:
            self._problem = f"{self._name} has no carrier"
        else:
            self._open(self._name, found.mtu)

    def _open(self, name: str, mtu: int) -> None:
        settings, port = self._config.multicast, self._table.lan
        try:
            lan = lan_socket.opened(name, settings.formation + settings.train)
        except OSError as error:
            refused = isinstance(error, PermissionError) or error.errno == errno.EAFNOSUPPORT
            problem = NOT_ALLOWED if refused else reason_of(error)
            if problem != self._problem:
                log.warning("no multicast passes to or from %s: %s", name, problem)
            self._problem = problem
            return
        self._socket, self._problem = self._opened.enter_context(lan), ""
        self._opened.callback(self._forget_socket)
        port.use_socket(lan.fileno(), mtu)
        self._opened.enter_context(closing(Reader(port.fd, partial(self._pipeline.poll, port))))
        if self._querier:
            self._querier.start(monotonic())
        self._send()

    def _forget_socket(self) -> None:
        self._old_overflows, self._socket = self.overflows(), None
        self._table.lan.use_socket(-1, 0)

    def overflows(self) -> int:
        return self._old_overflows + (lan_socket.overflows(self._socket) if self._socket else 0)

    def _note(self, sender: int, message: bytes) -> None:
        if not self._backlog.put(sender, (sender, message)):
            self._pipeline.drops.count(Drop.CONTROL_QUEUE_FULL)

    async def keep_receiving(self) -> None:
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
            "interface": self._name,
            "problem": self._problem or None,
            "igmp": self._config.multicast.igmp,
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
    config = context.config
    service = MulticastService(config, ports.pipeline)
    context.cleanup.callback(service.close)
    context.run(service.keep_receiving())
    service.follow_settings()
    context.on_reload(service.follow_settings, lambda: [config.multicast])
    if config.local.kind == "tun":
        ports.interface_hooks.append(partial(service.follow_interface, find_lan))
        ports.overflows.append(service.overflows)
    context.api.topics["multicast"] = service.describe
