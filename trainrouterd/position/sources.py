"""Receivers: gpsd, a serial port, or UDP. Each one reconnects by itself, for ever."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, closing
from pathlib import Path

from trainrouterd.config.values import SocketAddress
from trainrouterd.position.fixes import Fix, GpsdReader, NmeaReader

log = logging.getLogger(__name__)

RETRY_S = 1.0
SILENCE_S = 30.0  # after which a connection is taken for dead, and made anew
MAX_LINE_BYTES = 1 << 16

Chunks = AsyncGenerator[bytes, None]


class Source:
    def __init__(
        self,
        name: str,
        where: str,
        chunks: Callable[[], Chunks],
        on_fix: Callable[[Fix, str], None],
    ) -> None:
        self.name, self.where = name, where
        self._chunks = chunks
        self._on_fix = on_fix
        self.problem: str | None = "nothing has arrived yet"
        self.unreadable = 0

    async def run(self) -> None:
        while True:
            try:
                await self._listen()
                self.problem = "it closed the connection"
            except TimeoutError:
                self.problem = f"nothing has arrived for {SILENCE_S:g} s"
            except OSError as error:
                self.problem = os.strerror(error.errno) if error.errno else str(error)
            log.warning("no position from %s at %s: %s", self.name, self.where, self.problem)
            await asyncio.sleep(RETRY_S)

    async def _listen(self) -> None:
        reader = GpsdReader() if self.name == "gpsd" else NmeaReader()
        rest = b""
        async with aclosing(self._chunks()) as chunks:
            while chunk := await asyncio.wait_for(anext(chunks), SILENCE_S):
                self.problem = None
                *lines, rest = (rest[-MAX_LINE_BYTES:] + chunk).replace(b"\r", b"\n").split(b"\n")
                for line in filter(None, lines):
                    try:
                        fix = reader.read(line)
                    except ValueError:
                        self.unreadable += 1
                        continue
                    if fix:
                        self._on_fix(fix, self.name)


async def from_gpsd(where: SocketAddress) -> Chunks:
    reader, writer = await asyncio.open_connection(str(where.address), where.port)
    with closing(writer):
        writer.write(GpsdReader.REQUEST)
        while True:
            yield await reader.read(4096)


async def from_udp(where: SocketAddress) -> Chunks:
    family = socket.AF_INET if where.address.version == 4 else socket.AF_INET6
    with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
        udp.bind((str(where.address), where.port))
        while True:
            yield await _read(udp.fileno()) + b"\n"  # a datagram ends its sentence


async def from_serial(path: Path, baud: int) -> Chunks:
    import serial

    try:
        port = serial.Serial(str(path), baud, timeout=0)
    except ValueError as error:  # the device does not take that rate
        raise OSError(str(error)) from None
    with port:
        while True:
            yield await _read(port.fileno())


async def _read(fd: int) -> bytes:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(fd, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(fd)
    return os.read(fd, 4096)
