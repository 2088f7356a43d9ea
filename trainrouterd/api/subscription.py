"""A value that programs subscribe to: a line of JSON at once, and another after each change."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress

from trainrouterd.errors import SettingError
from trainrouterd.system.edges import edge
from trainrouterd.system.listener import Listener, Service, connection_of, streams

VERSION = 1
MAX_SUBSCRIBERS = 64
KEEPALIVE_S = 30


def line(answer: dict[str, object]) -> bytes:
    return json.dumps({"version": VERSION} | answer).encode() + b"\n"


TOO_MANY = line({"error": "there are too many subscribers already; try again later"})


class Subscription:
    """A slow subscriber skips to the newest value, so nothing queues up for it."""

    def __init__(self, current: Callable[[], object]) -> None:
        self._current = current
        self._subscribers: set[asyncio.Event] = set()
        self._newest: bytes | None = None

    def publish(self) -> None:
        self._newest = None
        for changed in self._subscribers:
            changed.set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Runs until the subscriber closes its end, or says anything more."""
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            self._newest = None
            self._subscribers.add(changed := asyncio.Event())
            sending = asyncio.create_task(self._send(changed, writer))
            try:
                await reader.read(1)
            finally:
                sending.cancel()
                self._subscribers.remove(changed)

    async def _send(self, changed: asyncio.Event, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while not writer.is_closing():
                changed.clear()
                self._newest = self._newest or line({"result": self._current()})
                writer.write(self._newest)
                await writer.drain()
                await changed.wait()


@edge
@asynccontextmanager
async def serving_tcp(
    subscription: Subscription, port: int, address: str, interface: str | None
) -> AsyncIterator[None]:
    """Serve a subscription over TCP, for terminals, which cannot reach the control socket."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with connection_of(writer.transport).busy():
            await subscription.serve(reader, writer)

    service = Service("the train directory", streams(serve), MAX_SUBSCRIBERS, TOO_MANY)
    with socket.socket() as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Subscribers inherit these, which free the place of a terminal that has lost power.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_S)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, KEEPALIVE_S)
        try:
            if interface:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            listener.bind((address, port))
        except OSError as error:
            raise SettingError(
                ("formation", "directory_port"), f"cannot listen: {error.strerror}; choose another"
            ) from None
        with closing(Listener(service, listener)):
            yield
