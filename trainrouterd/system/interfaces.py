"""The state of network interfaces, and word of when it changes."""

import asyncio
import fcntl
import logging
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

SIOCGIFFLAGS = 0x8913
SIOCGIFMTU = 0x8921
IFF_RUNNING = 0x40
LINKS_AND_ADDRESSES = 0x001 | 0x010 | 0x100  # RTMGRP_LINK, _IPV4_IFADDR, _IPV6_IFADDR

_FLAGS_REQUEST = struct.Struct("16sH22x")
_MTU_REQUEST = struct.Struct("16si20x")


class Interface(NamedTuple):
    number: int
    carrier: bool
    mtu: int


def look_up(name: str) -> Interface | None:
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            request = _MTU_REQUEST.pack(name.encode(), 0)
            _, flags = _FLAGS_REQUEST.unpack(fcntl.ioctl(probe, SIOCGIFFLAGS, request))
            _, mtu = _MTU_REQUEST.unpack(fcntl.ioctl(probe, SIOCGIFMTU, request))
        return Interface(socket.if_nametoindex(name), bool(flags & IFF_RUNNING), mtu)
    except OSError:
        return None


def setting(family: str, name: str, key: str) -> Path:
    return Path("/proc/sys/net", family, "conf", name, key)


class Override:
    """One of an interface's settings, put back when we end."""

    def __init__(self, path: Path, value: str, otherwise: str) -> None:
        self._path, self._value, self._otherwise = path, value, otherwise
        self._before: str | None = None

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


def reverse_path_filter(name: str) -> int:
    """As it acts on that interface: 0 is off, 1 is strict, and 2 is loose."""
    with suppress(OSError):
        return max(int(setting("ipv4", each, "rp_filter").read_text()) for each in ("all", name))
    return 0


@contextmanager
def watched(on_change: Callable[[], None]) -> Iterator[None]:
    """Call back whenever any interface or address changes. The caller looks up what it needs."""

    def drain() -> None:
        with suppress(OSError):  # until it is empty; an overflow only means that much has changed
            while netlink.recv(1):
                pass
        on_change()

    loop = asyncio.get_running_loop()
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    with socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE) as netlink:
        netlink.bind((0, LINKS_AND_ADDRESSES))
        loop.add_reader(netlink.fileno(), drain)
        try:
            yield
        finally:
            loop.remove_reader(netlink.fileno())
