"""What a simulated box puts in place of each of the product's edges."""

import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from ipaddress import IPv4Network
from random import Random
from typing import Any

from netlab.engine.core import Box, Clock, Event, Interface, Lan, Node, Socket, Tun
from netlab.simulator import handshake
from netlab.simulator.loop import Inline
from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import KEEPALIVE_S, Keepalives
from trainrouterd.system import interfaces

WALL_ZERO_S = 1_768_478_400  # noon on 15 January 2026, in UTC
LINGER_S = 1.0  # as in system/train_routes.py, whose netlink library takes long to import


class Udp:
    """As much of a socket as a port needs."""

    def __init__(self, box: Box, successor_of: int | None = None) -> None:
        self._box, self._interface = box, None
        self._socket = Socket(box) if successor_of is None else Socket.successor(box, successor_of)
        self.close = self._socket.close

    def fileno(self) -> int:
        return self._socket.fd

    def setsockopt(self, level: int, option: int, value: Any) -> None:
        if (level, option) == (socket.SOL_SOCKET, socket.SO_BINDTODEVICE):
            self._interface = value.decode()

    def getsockopt(self, level: int, option: int, size: int) -> bytes:
        """The only one that is asked for ends with the count of drops."""
        return struct.pack("I", self._socket.drops).rjust(size, b"\0")

    def bind(self, address: tuple[str, int]) -> None:
        self._socket.bind(self._box.interfaces.get(self._interface or ""), address[1])


class ZoneSocket:
    """As much of a packet socket as a zone's port needs."""

    MAC = b"\2\1\0\0\0\1"

    def __init__(self, box: Box, lan: Lan) -> None:
        self._lan, self._tun = lan, Tun(box, lan, self.MAC)
        lan.gateway = lan.gateway or self._tun

    def close(self) -> None:
        self._tun.close()
        if self._lan.gateway is self._tun:
            self._lan.gateway = None

    def fileno(self) -> int:
        return self._tun.fd

    def getsockname(self) -> tuple[object, ...]:
        return "", 0, 0, 0, self.MAC

    def setsockopt(self, *_: object) -> None:
        pass

    def getsockopt(self, level: int, option: int, size: int) -> bytes:
        return struct.pack("I", self._tun.drops).rjust(size, b"\0")


class StandIns:
    """For one run of a daemon."""

    def __init__(
        self, clock: Clock, box: Box, lan: Lan, zones: dict[str, Lan], chance: Random
    ) -> None:
        self._zones, self._joined = zones, list[tuple[int, int, Node]]()
        self._clock, self._box, self._lan, self._chance = clock, box, lan, chance
        self.tun, self.watchers = Tun(box, lan), list[Callable[[], None]]()
        self.device_name = ""

    def table(self, certificates: handshake.Certificates) -> dict[str, Callable[..., Any]]:
        return {
            "edges.monotonic": self._box.monotonic,
            "edges.since_boot": self._box.monotonic,
            "edges.wall_time": lambda: WALL_ZERO_S + self._clock.now,
            "edges.thread_time": lambda: 0.0,
            "edges.random_bytes": self._chance.randbytes,
            "edges.worker": lambda name: Inline(),
            "udp.new_socket": partial(Udp, self._box),
            "udp.duplicate": partial(Udp, self._box),
            "device.Device.queue_drops": lambda device: self.tun.drops,
            "interfaces.look_up": self._look_up,
            "interfaces.main_name": lambda name: name,
            "interfaces.addresses": list,
            "interfaces.reverse_path_filter": lambda name: 0,
            "interfaces.Override.apply": _nothing,
            "interfaces.watched": self._watched,
            "interfaces.make_of": lambda name: interfaces.Make(),
            "lan_socket.opened": lambda name, *_: ZoneSocket(self._box, self._zones[name]),
            "lan_socket.listen_for": _nothing,
            "box_routes.BoxRoutes.set": self._route_to_zones,
            "box_routes.BoxRoutes.kept_up": self._routes_to_zones,
            "service._kernel_routes": self._kernel_routes,
            "keepalives.sending": self._keepalives,
            "handshake.Handshake.call": partial(handshake.call, certificates),
            "handshake.Handshake.answer": partial(handshake.answer, certificates),
            "resolver._start_looking_up": self._look_up_name,
            # These are left out.
            "guard.Guard.kept_up": _no_context,
            "guard.Guard.follow_settings": _nothing,
            "subscription.serving_tcp": _no_context,
            "dns_server.serving": _no_context,
            "names.start": _nothing_later,
            "publish.keep_published": _nothing_later,
            "power._run": _nothing_later,  # its name in earlier releases
            "power.run": _nothing_later,
            "manager.Manager.run": _nothing_later,
            "keeper.Keeper.run": _nothing_later,
            "fallback.Fallback._watch": _nothing_later,
            "door.Door.follow_interface": _nothing,
            "sharing.keep_sharing": _nothing_later,
            "sources.Source.run": _nothing_later,
            "features._start_feeds_and_messages": _nothing_later,
        }

    def _look_up(self, name: str) -> interfaces.Interface | None:
        found: Interface | None = self._box.interfaces.get(name)
        if not found:
            is_there = name == self.device_name or name in self._zones
            return interfaces.Interface(1, True, 1500) if is_there else None
        return interfaces.Interface(found.address, bool(found.reaches), found.mtu)

    @contextmanager
    def _watched(self, on_change: Callable[[], None]) -> Iterator[None]:
        self.watchers.append(on_change)
        yield
        self.watchers.remove(on_change)

    def _route_to_zones(self, _: object, networks: list[IPv4Network]) -> None:
        kept = [each for each in self._lan.routes if each not in self._joined]
        self._joined = [(int(each[0]), int(each[-1]), self.tun) for each in networks]
        self._lan.routes = kept + self._joined

    @contextmanager
    def _routes_to_zones(self, routes: object) -> Iterator[None]:
        yield
        self._route_to_zones(routes, [])

    def _look_up_name(self, name: str, take: Callable[[str, str], None]) -> None:
        self._box.call_later(0, take, (name, "the simulator has no name server"), None)

    @contextmanager
    def _keepalives(self, keepalives: Keepalives) -> Iterator[None]:
        def send() -> None:
            if not keepalives.is_stopped:
                keepalives.send()
                self._box.call_later(KEEPALIVE_S, send, (), None)

        self._box.call_later(KEEPALIVE_S, send, (), None)
        yield
        keepalives.is_stopped = True

    @contextmanager
    def _kernel_routes(self, config: Config) -> Iterator[Callable[..., None]]:
        """Where the routers of a LAN announce trains, the last to do so gets their packets."""

        def set_route(block: IPv4Network, reachable: bool, then: Any = _nothing) -> None:
            route = int(block[0]), int(block[-1]), self.tun
            if not reachable:
                leaving[block] = self._box.call_later(LINGER_S, withdraw, (route,), None)
                return
            if block in leaving:
                leaving.pop(block).cancel()
            self._lan.routes = [route, *(each for each in self._lan.routes if each != route)]
            self._box.call_later(0, then, (), None)

        def withdraw(route: object) -> None:
            self._lan.routes = [each for each in self._lan.routes if each != route]

        leaving: dict[IPv4Network, Event] = {}
        for network in config.ritp.routes:
            set_route(network, reachable=True)
        yield set_route
        self._lan.routes = [each for each in self._lan.routes if each[2] is not self.tun]


def _nothing(*_: object) -> None:
    pass


async def _nothing_later(*_: object) -> None:
    pass


def _no_context(*_: object) -> nullcontext[None]:
    return nullcontext()
