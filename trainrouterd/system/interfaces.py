"""The state of network interfaces, and word of when it changes."""

import errno
import fcntl
import logging
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from pathlib import Path
from typing import NamedTuple

from trainrouterd.system import netlink
from trainrouterd.system.edges import edge

log = logging.getLogger(__name__)

SIOCGIFFLAGS = 0x8913
SIOCGIFMTU = 0x8921
SIOCGIFINDEX = 0x8933
IFF_RUNNING = 0x40
IFNAMSIZ = 16
LINKS_AND_ADDRESSES = 0x001 | 0x010 | 0x100  # RTMGRP_LINK, _IPV4_IFADDR, _IPV6_IFADDR
RTM_GETLINK, RTM_GETADDR = 18, 22
IFLA_IFNAME, IFLA_MASTER, IFLA_LINKINFO, IFLA_INFO_KIND = 3, 10, 18, 1
LINK_HEADER = 16
IFA_ADDRESS, IFA_LOCAL = 1, 2
IFA_F_PERMANENT = 0x80

_ADDRESS = struct.Struct("xBBBI")  # prefix length, flags, scope, interface
_FLAGS_REQUEST = struct.Struct("16sH22x")
_NUMBER_REQUEST = struct.Struct("16si20x")

_probes: list[socket.socket] = []


class Interface(NamedTuple):
    number: int
    carrier: bool
    mtu: int


@edge
def look_up(name: str) -> Interface | None:
    """While interfaces are `watched` it needs no descriptor, whose lack would pass for absence."""
    try:
        with nullcontext(_probes[0]) if _probes else _probe() as probe:
            request = _NUMBER_REQUEST.pack(name.encode(), 0)
            _, flags = _FLAGS_REQUEST.unpack(fcntl.ioctl(probe, SIOCGIFFLAGS, request))
            _, mtu = _NUMBER_REQUEST.unpack(fcntl.ioctl(probe, SIOCGIFMTU, request))
            _, number = _NUMBER_REQUEST.unpack(fcntl.ioctl(probe, SIOCGIFINDEX, request))
    except OSError:
        return None
    fits = len(name.encode()) < IFNAMSIZ  # the kernel cuts a longer one short
    return Interface(number, bool(flags & IFF_RUNNING), mtu) if fits else None


def _probe() -> socket.socket:
    return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)


@edge
def main_name(name: str) -> str:
    """An interface may have other names too."""
    try:
        return socket.if_indextoname(socket.if_nametoindex(name))
    except OSError:
        return name


class Make(NamedTuple):
    kind: str = ""
    """Such as "vlan" or "bridge"."""
    master: str | None = None
    """The bridge or bond that it is part of."""


@edge
def make_of(name: str) -> Make:
    asked = bytes(LINK_HEADER) + netlink.attribute(IFLA_IFNAME, main_name(name).encode() + b"\0")
    try:
        [body] = netlink.ask(netlink.ROUTE, netlink.message(RTM_GETLINK, netlink.ACK, asked))
        fields = dict(netlink.attributes(body[LINK_HEADER:]))
        kind = dict(netlink.attributes(fields.get(IFLA_LINKINFO, b""))).get(IFLA_INFO_KIND, b"")
        master = int.from_bytes(fields.get(IFLA_MASTER, b""), sys.byteorder)
        return Make(kind.rstrip(b"\0").decode(), socket.if_indextoname(master) if master else None)
    except OSError as error:
        if error.errno not in (errno.ENODEV, errno.ENXIO):
            raise
        return Make()


class Address(NamedTuple):
    interface: str
    address: IPv4Interface | IPv6Interface
    is_leased: bool


@edge
def addresses() -> list[Address]:
    """The box's own, but for IPv6 link-local ones."""
    request = netlink.message(RTM_GETADDR, netlink.DUMP, bytes(_ADDRESS.size))
    answers, names, found = netlink.ask(netlink.ROUTE, request), dict(socket.if_nameindex()), []
    for body in answers:
        length, flags, _, number = _ADDRESS.unpack_from(body)
        fields = dict(netlink.attributes(body[_ADDRESS.size :]))
        if body[0] in (socket.AF_INET, socket.AF_INET6) and number in names:
            address = ip_interface((fields.get(IFA_LOCAL) or fields[IFA_ADDRESS], length))
            if address.version == 4 or not address.is_link_local:
                found.append(Address(names[number], address, not flags & IFA_F_PERMANENT))
    return found


def with_default_routes() -> set[str]:
    rows = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
    return {name for name, _, _, _, _, _, _, mask, *_ in rows if not int(mask, 16)} - {"*"}


def setting(family: str, name: str, key: str) -> Path:
    return Path("/proc/sys/net", family, "conf", name, key)


class Override:
    """One of an interface's settings, put back when we end."""

    def __init__(self, path: Path, value: str, otherwise: str) -> None:
        self._path, self._value, self._otherwise = path, value, otherwise
        self._before: str | None = None

    @edge
    def apply(self) -> None:
        """Call it again whenever the interface is a new one."""
        try:
            before = self._path.read_text()
            self._path.write_text(self._value)
        except OSError as error:
            log.warning("cannot set %s (%s): %s", self._path, error.strerror, self._otherwise)
        else:
            self._before = None if before.strip() == self._value else before

    def undo(self) -> None:
        with suppress(OSError):
            if self._before:
                self._path.write_text(self._before)


@edge
def reverse_path_filter(name: str) -> int:
    """As it acts on that interface: 0 is off, 1 is strict, and 2 is loose."""
    with suppress(OSError):
        return max(int(setting("ipv4", each, "rp_filter").read_text()) for each in ("all", name))
    return 0


@edge
@contextmanager
def watched(on_change: Callable[[], None]) -> Iterator[None]:
    """Call back whenever any interface or address changes. The caller looks up what it needs."""
    with _probe() as probe, netlink.watched(netlink.ROUTE, LINKS_AND_ADDRESSES, on_change):
        _probes.append(probe)
        try:
            yield
        finally:
            _probes.remove(probe)
