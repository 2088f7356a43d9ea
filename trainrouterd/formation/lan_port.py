"""Keeps a packet socket on a LAN's interface, as that comes and goes, and gives it to a port."""

import errno
import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from ipaddress import IPv4Network

from trainrouterd.fastpath.core import LanPort, Pipeline, TapPort
from trainrouterd.system import interfaces, lan_socket
from trainrouterd.system.readers import Reader
from trainrouterd.system.streams import reason_of

log = logging.getLogger(__name__)

NOT_ALLOWED = "it needs CAP_NET_RAW and AF_PACKET; install this version's systemd unit"


class LanSocket:
    """`traffic` says what is lost without it, for the log."""

    def __init__(self, pipeline: Pipeline, port: LanPort, traffic: str) -> None:
        self._pipeline, self._port, self._traffic = pipeline, port, traffic
        self._is_gateway = isinstance(port, TapPort)
        self.name: str | None = None
        self.problem = ""
        self.socket: socket.socket | None = None
        self.on_open: list[Callable[[], None]] = []
        """Each may raise OSError."""
        self._groups: list[IPv4Network] = []
        self._interface: interfaces.Interface | None = None
        self._opened = ExitStack()
        self._old_overflows = 0

    def close(self) -> None:
        self._opened.close()

    def set_groups(self, groups: list[IPv4Network]) -> None:
        self._groups = groups
        if self.socket:
            lan_socket.set_filter(self.socket, groups, self._is_gateway)

    def follow(self, name: str | None, if_absent: str) -> None:
        before, self.name = self._interface, name
        self._interface = found = interfaces.look_up(name) if name else None
        if found and found == before and self.socket:
            return
        self.close()
        if not found or not name:
            self.problem = if_absent
        elif not found.carrier:
            self.problem = f"{name} has no carrier"
        else:
            self._open(name, found.mtu)

    def _open(self, name: str, mtu: int) -> None:
        port = self._port
        try:
            lan = lan_socket.opened(name, self._groups, self._is_gateway)
            self.socket = self._opened.enter_context(closing(lan))
            self._opened.callback(self._forget_socket)
            port.use_socket(lan.fileno(), mtu)
            self._opened.enter_context(closing(Reader(port.fd, partial(self._pipeline.poll, port))))
            for hook in self.on_open:
                hook()
        except OSError as error:
            self.close()
            refused = isinstance(error, PermissionError) or error.errno == errno.EAFNOSUPPORT
            problem = NOT_ALLOWED if refused else reason_of(error)
            if problem != self.problem:
                log.warning("no %s passes to or from %s: %s", self._traffic, name, problem)
            self.problem = problem
        else:
            self.problem = ""

    def _forget_socket(self) -> None:
        self._old_overflows, self.socket = self.overflows(), None
        self._port.use_socket(-1, 0)

    def overflows(self) -> int:
        return self._old_overflows + (lan_socket.overflows(self.socket) if self.socket else 0)
