"""Receivers: gpsd, a serial port, or UDP. Each one reconnects by itself, for ever."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import aclosing, closing

from trainrouterd.config.values import SocketAddress
from trainrouterd.position.fixes import Fix, GpsdReader, NmeaReader, sentences
from trainrouterd.system.datagrams import backlog_of
from trainrouterd.system.edges import edge
from trainrouterd.system.streams import READ_BYTES, Chunks, Lines, reason_of
from trainrouterd.system.turns import Turns
from trainrouterd.system.udp import datagram_socket

log = logging.getLogger(__name__)

RETRY_S = 1.0
SILENCE_S = 30.0  # after which a connection is taken for dead, and made anew
SHARE = 0.1  # of the packets' thread, for each source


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
        self._turns = Turns(SHARE)

    @edge
    async def run(self) -> None:
        while True:
            try:
                await self._listen()
                self.problem = "it closed the connection"
            except TimeoutError:
                self.problem = f"nothing has arrived for {SILENCE_S:g} s"
            except OSError as error:
                self.problem = reason_of(error)
            log.warning("no position from %s at %s: %s", self.name, self.where, self.problem)
            await asyncio.sleep(RETRY_S)

    async def _listen(self) -> None:
        reader = GpsdReader() if self.name == "gpsd" else NmeaReader()
        lines = Lines()
        async with aclosing(self._chunks()) as chunks:
            while chunk := await asyncio.wait_for(anext(chunks), SILENCE_S):
                self.problem = None
                await self._turns.take()
                found = lines.add(chunk)
                if isinstance(reader, NmeaReader):
                    found = [sentence for line in found for sentence in sentences(line)]
                for line in found:
                    await self._turns.take()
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
            yield await reader.read(READ_BYTES)


async def from_udp(where: SocketAddress) -> Chunks:
    with datagram_socket(where.address) as udp:
        udp.bind((str(where.address), where.port))
        with backlog_of(udp, READ_BYTES) as backlog:
            while True:
                yield (await backlog.get())[0] + b"\n"  # a datagram ends its sentence
