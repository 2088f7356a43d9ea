"""A listening medium's TCP port. What comes in by it goes where a datagram would.

A connection is a stranger's until a session has taken a datagram from it. Strangers have a few
places of their own, so they never displace a link. Each gets little time and few bytes, and their
handshakes take turns with the packets.
"""

import asyncio
import socket
from contextlib import ExitStack, closing, suppress
from functools import partial
from ipaddress import IPv6Address

from trainrouterd.config import models
from trainrouterd.errors import SettingError
from trainrouterd.fastpath.core import Drop, MediumPort, Pipeline, TcpSocket, TcpSockets
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.tcp import tls
from trainrouterd.ritp.media.tcp.connection import Connection, address_of, new_socket
from trainrouterd.system import descriptors, interfaces
from trainrouterd.system.edges import edge, monotonic
from trainrouterd.system.listener import Acceptor
from trainrouterd.system.places import Place, Places
from trainrouterd.system.tasks import in_background
from trainrouterd.system.turns import Turns

MAX_STRANGERS, MAX_LINKS = 256, 4096
STRANGER_S, STRANGER_BYTES = 10.0, 1 << 16


class Doors:
    """What all of a router's TCP ports share."""

    def __init__(self) -> None:
        most = descriptors.for_a_service(MAX_LINKS)
        self.strangers, self.links = Places(min(most, MAX_STRANGERS)), Places(most)
        self.turns = Turns()


class Door:
    def __init__(
        self, name: str, settings: models.Medium, pipeline: Pipeline, port: MediumPort, all_: Doors
    ) -> None:
        self._name, self._settings, self._doors = name, settings, all_
        self._pipeline, self._port = pipeline, port
        self._sockets = port.tcp_sockets = TcpSockets(is_listening=True)
        self._listening, self._number = ExitStack(), -1
        self._tasks: set[asyncio.Task[None]] = set()

    def close(self) -> None:
        self._listening.close()
        for task in self._tasks:
            task.cancel()

    @edge
    def follow_interface(self) -> None:
        settings, name = self._settings, self._settings.interface
        assert settings.listen
        found = interfaces.look_up(name) if name else None
        if (number := found.number if found else 0) == self._number:
            return
        self._listening.close()
        try:
            if found or not name:
                tcp = self._listening.enter_context(new_socket(name))
                tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                tcp.bind(address_of(Endpoint.at(*settings.listen), settings.tcp_port))
                acceptor = Acceptor(f"medium {self._name}", self._admit, tcp)
                self._listening.callback(acceptor.close)
        except OSError as error:
            raise SettingError(
                ("media", self._name, "tcp_port"),
                f"cannot listen: {error.strerror}; is another program using that port?",
            ) from None
        self._number = number

    def _admit(self, tcp: socket.socket, address: tuple[str, int]) -> None:
        ip = IPv6Address(address[0].partition("%")[0])
        client = ip.packed if ip.ipv4_mapped else ip.packed[:8]  # a host may have a whole /64
        place = Place(client, lambda: task.cancel())
        task = in_background(self._serve(tcp, Endpoint.at(ip, address[1]), place))
        self._tasks.add(task)
        task.add_done_callback(partial(self._clear_up, tcp, place))
        self._doors.strangers.admit(place)

    def _clear_up(self, tcp: socket.socket, place: Place, task: asyncio.Task[None]) -> None:
        if not self._doors.links.release(place):
            self._doors.strangers.release(place)
            self._pipeline.drops.count(Drop.HANDSHAKE_REFUSED)
        self._tasks.discard(task)
        tcp.close()

    async def _serve(self, tcp: socket.socket, remote: Endpoint, place: Place) -> None:
        doors, deadline = self._doors, monotonic() + STRANGER_S
        with suppress(OSError), ExitStack() as parts:
            async with asyncio.timeout(STRANGER_S):
                await doors.turns.take(place.client)
                await tls.answer(tcp, partial(doors.turns.take, place.client))

            def poll(stream: TcpSocket) -> None:
                self._pipeline.poll_tcp(self._port, stream)
                if stream.is_authentic:
                    if doors.strangers.release(place):
                        doors.links.admit(place)
                elif stream.payload_bytes > STRANGER_BYTES:
                    connection.close()
                    place.end()

            connection = parts.enter_context(closing(Connection(tcp, remote, poll)))
            self._sockets.add(connection.stream)
            parts.callback(self._sockets.remove, connection.stream)
            while await connection.tick():
                if monotonic() > deadline and not connection.stream.is_authentic:
                    return
                if connection.heard_at > monotonic() - 1:  # the longest silent gives way first
                    doors.links.note_use(place, is_busy=False)
