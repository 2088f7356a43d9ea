"""Accepts a service's connections, and bounds the places, the time and the bytes of each client.

A `Connection` stands between the socket's transport and the service's protocol. It hands over
what arrives a slice at a time, each in one of its client's turns.
"""

import asyncio
import logging
import math
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any, cast

from trainrouterd.system import descriptors
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.places import KNOWN, Place, Places
from trainrouterd.system.readers import Reader
from trainrouterd.system.tasks import in_background
from trainrouterd.system.turns import Turns

if TYPE_CHECKING:
    from ssl import SSLContext

log = logging.getLogger(__name__)

BACKLOG = 1024
BATCH = 8  # accepted in one pass of the loop
RETRY_S = 0.1
SLICE_BYTES = 1 << 14
STRANGER_BYTES = 1 << 16
STRANGER_IDLE_S = 10.0
HANDSHAKE_S = 0.002  # about what TLS costs us

_CREDENTIALS = struct.Struct("i8x")  # the process


@dataclass
class Service:
    name: str
    protocol: Callable[[], asyncio.BaseProtocol]
    most: int
    """Connections at once, if the limit on descriptors allows."""
    refusal: bytes = b""
    """For a client that finds no place."""
    tls: "SSLContext | None" = None
    turns: Turns = field(default_factory=Turns)


class Connection(asyncio.BufferedProtocol):
    """To the service's protocol it is the transport.

    Until the service vouches for it, it is a stranger's: it is closed if it stays idle, and is read
    only a little further than the service has dealt with.
    """

    def __init__(self, service: Service, places: Places, accepted: socket.socket, who: str) -> None:
        self._service, self._places, self._socket = service, places, accepted
        self.client, self.place = who, Place(who, self.end)
        self._transport: asyncio.Transport | None = None
        self._protocol: asyncio.Protocol | None = None
        self._buffer, self._unread = bytearray(), bytearray()
        self._allowance: float = STRANGER_BYTES
        self._is_paused = self._is_at_end = False
        self._turns_wanted = 0
        self._changed, self._alarm = asyncio.Event(), Alarm(self.end)

    def start(self) -> asyncio.Task[None]:
        self._alarm.set(monotonic() + STRANGER_IDLE_S)
        self._task = in_background(self._serve())
        self._task.add_done_callback(self._clear_up)
        return self._task

    # For the service

    async def turn(self) -> None:
        self._turns_wanted += 1
        try:
            await self._service.turns.take(self.client)
        finally:
            self._turns_wanted -= 1

    def allow(self, more_bytes: float) -> None:
        self._allowance += more_bytes
        self._changed.set()

    def vouch(self) -> None:
        self._places.note_use(self.place, is_busy=self.place.is_busy, is_known=True)
        self._alarm.cancel()
        self.allow(math.inf)

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Work that outlasts its connection keeps the place, or it would have no bound."""
        self._places.note_use(self.place, is_busy=True)
        self._alarm.cancel()
        try:
            yield
        finally:
            self._places.note_use(self.place, is_busy=False)
            if self._task.done():
                self._places.release(self.place)
            elif self.place.weight != KNOWN:
                self._alarm.set(monotonic() + STRANGER_IDLE_S)

    def end(self) -> None:
        self._task.cancel()

    # As the transport

    def pause_reading(self) -> None:
        self._is_paused = True

    def resume_reading(self) -> None:
        self._is_paused = False
        self._changed.set()

    def is_reading(self) -> bool:
        return not self._is_paused

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    # As the protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._task.done():
            self._transport.abort()
            return
        self._protocol = cast(asyncio.Protocol, self._service.protocol())
        self._protocol.connection_made(cast(asyncio.Transport, self))

    def get_buffer(self, sizehint: int) -> bytearray:
        self._buffer = self._buffer or bytearray(SLICE_BYTES)
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        assert self._transport
        self._unread += self._buffer[:nbytes]
        self._transport.pause_reading()
        self._changed.set()

    def eof_received(self) -> bool:
        self._is_at_end = True
        self._changed.set()
        return not self._service.tls  # which cannot be half closed

    def pause_writing(self) -> None:
        if self._protocol:
            self._protocol.pause_writing()

    def resume_writing(self) -> None:
        if self._protocol:
            self._protocol.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        protocol, self._protocol = self._protocol, None
        self.end()
        if protocol:
            protocol.connection_lost(exc)

    async def _serve(self) -> None:
        loop, tls = asyncio.get_running_loop(), self._service.tls
        await self.turn()
        self._service.turns.charge(HANDSHAKE_S if tls else 0)
        with suppress(OSError):
            # From here the transport closes it, even if this is cancelled.
            accepted = socket.socket(fileno=self._socket.detach())
            await loop.connect_accepted_socket(lambda: self, accepted, ssl=tls)
            while await self._changed.wait():
                self._changed.clear()
                await self._hand_over()

    async def _hand_over(self) -> None:
        assert self._transport
        while self._unread and self._allowance > 0 and not self._is_paused:
            await self.turn()
            data, self._unread = bytes(self._unread[:SLICE_BYTES]), self._unread[SLICE_BYTES:]
            self._allowance -= len(data)
            if self._protocol:
                self._protocol.data_received(data)
        if self._unread or self._transport.is_closing():
            return
        if not self._is_at_end:
            self._transport.resume_reading()
            return
        await self.turn()
        while self._turns_wanted:  # what came before the end is dealt with first
            await self.turn()
        if self._protocol and not self._protocol.eof_received():
            self._transport.close()

    def _clear_up(self, _: object) -> None:
        self._alarm.cancel()
        if not self.place.is_busy:
            self._places.release(self.place)
        self._socket.close()
        if self._transport:
            self._transport.abort()
        self.connection_lost(None)  # which uvloop leaves out if it had not quite connected
        self._buffer, self._unread = bytearray(), bytearray()


def connection_of(transport: object) -> Connection:
    if not isinstance(transport, Connection):
        raise ConnectionResetError  # a protocol forgets its transport when that is lost
    return transport


def streams(
    converse: Callable[[asyncio.StreamReader, asyncio.StreamWriter], Any], limit: int = 1 << 16
) -> Callable[[], asyncio.BaseProtocol]:
    """The protocol of a service that is written as for `asyncio.start_server`."""
    return lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(limit), converse)


class Acceptor:
    """Takes sockets that are bound. They stay the caller's to close, after this."""

    def __init__(
        self, name: str, admit: Callable[[socket.socket, Any], None], *sockets: socket.socket
    ) -> None:
        self._name, self._admit, self._sockets = name, admit, sockets
        self._readers: list[Reader] = []
        self._retry = Alarm(self._watch)
        for each in sockets:
            each.setblocking(False)
            each.listen(BACKLOG)
        self._watch()

    def close(self) -> None:
        self._retry.cancel()
        while self._readers:
            self._readers.pop().close()

    def _watch(self) -> None:
        self._readers = [Reader(s.fileno(), partial(self._accept, s)) for s in self._sockets]

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(BATCH):
            try:
                accepted, address = listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("%s cannot take a connection: %s", self._name, error.strerror)
                self.close()
                self._retry.set(monotonic() + RETRY_S)
                return
            accepted.setblocking(False)
            self._admit(accepted, address)


class Listener:
    """Takes sockets as `Acceptor` does."""

    def __init__(self, service: Service, *sockets: socket.socket) -> None:
        self._service = service
        self._places = Places(descriptors.for_a_service(service.most))
        self._tasks: set[asyncio.Task[None]] = set()
        self.stop_accepting = Acceptor(service.name, self._admit, *sockets).close

    def close(self) -> None:
        self.stop_accepting()
        for task in self._tasks:
            task.cancel()

    def _admit(self, accepted: socket.socket, address: Any) -> None:
        service, client = self._service, _client(accepted, address)
        connection = Connection(service, self._places, accepted, client)
        if self._places.admit(connection.place):
            self._tasks.add(task := connection.start())
            task.add_done_callback(self._tasks.discard)
            return
        log.warning("%s has no place for %s: all are in use", service.name, client)
        with closing(accepted), suppress(OSError):
            accepted.send(b"" if service.tls else service.refusal)
            accepted.recv(SLICE_BYTES)  # if left unread, a reset might overtake the refusal


def _client(accepted: socket.socket, address: Any) -> str:
    if accepted.family != socket.AF_UNIX:
        return str(address[0])
    credentials = accepted.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return f"process {_CREDENTIALS.unpack(credentials)[0]}"
