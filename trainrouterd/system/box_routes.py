"""Routes for the box itself that follow a reload, or that lead to a gateway on its bridge.

Those on a bridge, unlike a TUN's, outlast a kill. Their protocol number marks them as ours, for the
next start to put right. Their metric lets the box's own routes to the same networks stay, and win.
"""

import logging
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from trainrouterd.system import interfaces, netlink
from trainrouterd.system.edges import edge
from trainrouterd.system.streams import reason_of

log = logging.getLogger(__name__)

PROTOCOL = 116
METRIC = 30_000  # above NetworkManager's, even for a modem that it finds to be offline

RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC = 1, 4, 5, 6, 7
RTMGRP_IPV4_ROUTE = 0x40
MAIN_TABLE, UNICAST = 254, 1
NO_GATEWAY = IPv4Address(0)

_ROUTE = struct.Struct("BB2xBBxB4x")  # family, prefix length, table, protocol, type
_NUMBER = struct.Struct("I")


class Route(NamedTuple):
    network: IPv4Network
    gateway: IPv4Address
    source: IPv4Address


class BoxRoutes:
    """`router` is a gateway on that interface, or else the box's own address there."""

    def __init__(self, interface: str, router: IPv4Address, is_gateway: bool) -> None:
        self._interface, self._router, self._is_gateway = interface, router, is_gateway
        self._networks: list[IPv4Network] = []
        self._problem = ""

    @edge
    @contextmanager
    def kept_up(self) -> Iterator[None]:
        """Follow the interface and its address, and undo what others do to the routes."""
        events = interfaces.LINKS_AND_ADDRESSES | RTMGRP_IPV4_ROUTE
        try:
            with netlink.watched(netlink.ROUTE, events, lambda: self.set(self._networks)):
                yield
        finally:
            self.set([])

    @edge
    def set(self, networks: list[IPv4Network]) -> None:
        self._networks, problem = networks, ""
        gateway = self._router if self._is_gateway else NO_GATEWAY
        try:
            if found := interfaces.look_up(self._interface):
                source = self._source(found)
                wanted = {Route(each, gateway, source) for each in networks if source}
                present = set(_ours(found.number))
                for route in present - wanted:
                    _change(RTM_DELROUTE, 0, route, found.number)
                for route in wanted - present:
                    _change(RTM_NEWROUTE, netlink.CREATE | netlink.APPEND, route, found.number)
        except OSError as error:
            problem = reason_of(error)
        if problem and problem != self._problem:
            log.warning("cannot set this box's own routes on %s: %s", self._interface, problem)
        self._problem = problem

    def _source(self, found: interfaces.Interface) -> IPv4Address | None:
        """A gateway passes on only what comes from the car's own /24."""
        if not self._is_gateway:
            return self._router
        bridge, lan = interfaces.main_name(self._interface), IPv4Network((self._router, 24), False)
        for interface, address, _ in interfaces.addresses() if found.carrier else ():
            if interface == bridge and address.ip in lan and self._router in address.network:
                return IPv4Address(address.ip)
        return None


def _ours(interface: int) -> Iterator[Route]:
    request = netlink.message(RTM_GETROUTE, netlink.DUMP, _ROUTE.pack(socket.AF_INET, 0, 0, 0, 0))
    for body in netlink.ask(netlink.ROUTE, request):
        _, length, table, protocol, _ = _ROUTE.unpack_from(body)
        fields = dict(netlink.attributes(body[_ROUTE.size :]))
        marks = table, protocol, fields.get(RTA_OIF), fields.get(RTA_PRIORITY)
        if marks == (MAIN_TABLE, PROTOCOL, _NUMBER.pack(interface), _NUMBER.pack(METRIC)):
            network, gateway, source = (
                IPv4Address(fields.get(key, 0)) for key in (RTA_DST, RTA_GATEWAY, RTA_PREFSRC)
            )
            yield Route(IPv4Network((network, length)), gateway, source)


def _change(kind: int, flags: int, route: Route, interface: int) -> None:
    fields = {
        RTA_DST: route.network.network_address.packed,
        RTA_GATEWAY: route.gateway.packed,
        RTA_PREFSRC: route.source.packed,
        RTA_OIF: _NUMBER.pack(interface),
        RTA_PRIORITY: _NUMBER.pack(METRIC),
    }
    body = _ROUTE.pack(socket.AF_INET, route.network.prefixlen, MAIN_TABLE, PROTOCOL, UNICAST)
    body += b"".join(netlink.attribute(*each) for each in fields.items())
    netlink.ask(netlink.ROUTE, netlink.message(kind, netlink.ACK | flags, body))
