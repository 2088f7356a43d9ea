"""How a calling medium gets on the air: by sockets of this box, or through another car's."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from trainrouterd.config import models
from trainrouterd.errors import SettingError
from trainrouterd.fastpath.core import MediumPort, Pipeline, Session
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.media.medium import MediumSocket
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.ritp.media.tcp.fallback import Fallback
from trainrouterd.system import interfaces
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.system.readers import Reader
from trainrouterd.system.udp import Options, PortSocket, duplicate

log = logging.getLogger(__name__)

LINGER_S = 10.0  # for which a source port that we have left is still read


class Access(Protocol):
    on_change: Callable[[], None]
    """Called when its address or port may be new, which a router learns only by hearing from it."""
    name: str
    """In its own car's file."""
    formation: str | None
    car: int | None
    """Where the medium is, on a train."""
    is_foreign: bool
    """It belongs to another formation, whose traffic goes first."""

    @property
    def port(self) -> MediumPort: ...
    @property
    def scout_port(self) -> MediumPort: ...
    @property
    def settings(self) -> models.Medium: ...
    @property
    def problem(self) -> str | None:
        """Why nothing can be sent now."""

    @property
    def worst_priority(self) -> int | None:
        """None while it is within its quota."""

    @property
    def is_barred(self) -> bool:
        """Whether it must not be used, even if it works. `problem` says why."""

    @property
    def warning(self) -> str | None:
        """Why it is about to be barred."""

    @property
    def trouble(self) -> str | None:
        """Why its modem says that it cannot carry anything."""

    @property
    def signal(self) -> Signal | None: ...
    def is_on_tcp(self, remote: Endpoint) -> bool: ...
    def tcp_problem(self, remote: Endpoint) -> str | None: ...
    def note_answer(self) -> None: ...
    def review(self) -> None: ...
    def count(self, datagram: bytes, remote: Endpoint) -> None: ...
    def watch(self, session: Session) -> Session: ...
    def open_scout(self) -> bool:
        """Whether `scout_port` can send yet."""

    def close_scout(self) -> None: ...
    def change_port(self) -> None: ...
    def close(self) -> None: ...


class OwnAccess:
    is_foreign = False

    def __init__(self, node: Node, medium: OwnMedium) -> None:
        self._node, self._medium, self._quota = node, medium, medium.quota
        self.name = name = medium.name
        self.on_change: Callable[[], None] = lambda: None
        place = node.config.formation
        self.formation = place.name if place else None
        self.car = place.car if place else None
        self.socket = MediumSocket(node, name)
        self.port, self.scout_port = self.socket.port, MediumPort(node.pipeline.drops)
        poll = partial(node.pipeline.poll, self.scout_port)
        self._scout_socket = PortSocket(self.scout_port, Options(segment=False, gro=False), poll)
        self._old_socket: OldSocket | None = None
        self._needs_socket = False
        self._fallback = None
        if medium.settings.tcp_port:
            self._fallback = Fallback(medium, self.port, partial(node.pipeline.poll_tcp, self.port))
        medium.on_news.append(lambda: self.on_change())

    @property
    def settings(self) -> models.Medium:
        return self._medium.settings

    @property
    def is_barred(self) -> bool:
        return bool(self._medium.bar)

    @property
    def warning(self) -> str | None:
        return self._medium.warning

    @property
    def trouble(self) -> str | None:
        return self._medium.trouble

    @property
    def signal(self) -> Signal | None:
        return self._medium.signal

    def is_on_tcp(self, remote: Endpoint) -> bool:
        return bool(self._fallback and remote in self._fallback.in_use)

    def tcp_problem(self, remote: Endpoint) -> str | None:
        return self._fallback.problems.get(remote) if self._fallback else None

    def note_answer(self) -> None:
        self._medium.heard_at = monotonic()

    @property
    def problem(self) -> str | None:
        is_open = self.port.fd >= 0
        return (
            self._medium.bar
            if is_open
            else f"there is no interface named {self.settings.interface}"
        )

    @property
    def worst_priority(self) -> int | None:
        return self._quota.worst_priority

    def follow_interface(self) -> None:
        self.socket.follow_interface()
        self.on_change()

    def review(self) -> None:
        self._quota.review()
        self._replace_socket()

    def count(self, datagram: bytes, remote: Endpoint) -> None:
        self._quota.count(datagram, remote)

    def watch(self, session: Session) -> Session:
        return self._quota.watch(session)

    def open_scout(self) -> bool:
        if self.scout_port.fd < 0:
            name = self.settings.interface
            found = interfaces.look_up(name) if name else None
            with suppress(OSError):  # the next tick tries again
                self._scout_socket.follow(name, found.number if found else None)
        return self.scout_port.fd >= 0

    def close_scout(self) -> None:
        self._scout_socket.close()

    def change_port(self) -> None:
        if self._old_socket:
            self._old_socket.close()
        try:
            self._old_socket = OldSocket(self._node.pipeline, self.port, self.on_change)
        except OSError as error:
            log.warning("medium %s cannot change port yet: %s", self.name, error)
            return
        self.socket.close()
        self._needs_socket = True
        self._replace_socket()

    def _replace_socket(self) -> None:
        try:
            if self._needs_socket:
                self.follow_interface()
                self._needs_socket = False
        except SettingError as error:
            log.warning("medium %s cannot change port yet: %s", self.name, error)

    def close(self) -> None:
        self.close_scout()
        if self._fallback:
            self._fallback.close()
        if self._old_socket:
            self._old_socket.close()
        self.socket.close()


class OldSocket:
    """Goes on reading a port's last socket, until the routers that used it have followed us."""

    def __init__(self, pipeline: Pipeline, port: MediumPort, on_use: Callable[[], None]) -> None:
        self._pipeline, self._port, self._on_use = pipeline, port, on_use
        self._socket = duplicate(port.fd)
        self._fd = self._socket.fileno()
        self._reader = Reader(self._fd, self._read)
        self._alarm = Alarm(self.close)
        self._alarm.set(monotonic() + LINGER_S)

    def _read(self) -> None:
        """A session takes datagrams only from its own port, which has the socket for one cycle."""
        current, self._port.fd = self._port.fd, self._fd
        try:
            self._pipeline.poll(self._port)
        finally:
            self._port.fd = current
        self._on_use()

    def close(self) -> None:
        if self._fd >= 0:
            self._alarm.cancel()
            self._reader.close()
            self._socket.close()
            self._fd = -1
