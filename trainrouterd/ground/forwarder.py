"""Asks other name servers what a car cannot answer, and remembers what they say."""

import asyncio
import socket
from collections import OrderedDict
from collections.abc import Sequence
from ipaddress import IPv4Address
from time import monotonic

from dns import flags, message, rcode
from dns.name import Name
from dns.rdatatype import RdataType
from dns.rrset import RRset

from trainrouterd.config.values import SocketAddress
from trainrouterd.ground.dns_server import EDNS_BYTES
from trainrouterd.ground.dns_wire import Relayed, is_response_to
from trainrouterd.system import descriptors
from trainrouterd.system.places import Place, Places
from trainrouterd.system.streams import READ_BYTES, read
from trainrouterd.system.turns import Turns

MAX_ASKING = 256  # each has a socket
MAX_CACHED = 1000
MAX_CACHE_S = 3600
MAX_RECORDS = 1000
PATIENCE_S = 2.0  # for each server

Question = tuple[str, Name, RdataType]
"""It begins with the zone that asks, since each has its own name servers."""


class Forwarder:
    def __init__(self) -> None:
        self._cache: OrderedDict[Question, tuple[Relayed, float, float]] = OrderedDict()
        self._places, self._turns = Places(descriptors.for_a_service(MAX_ASKING)), Turns()

    def forget(self) -> None:
        self._cache.clear()

    async def ask(
        self, asked: RRset, servers: Sequence[SocketAddress], client: IPv4Address, zone: str
    ) -> Relayed | None:
        question = zone, asked.name, asked.rdtype
        if question in self._cache and monotonic() < self._cache[question][2]:
            self._cache.move_to_end(question)
            found, since, _ = self._cache[question]
            return found._replace(age_s=int(monotonic() - since))

        query = message.make_query(*question[1:], use_edns=0, payload=EDNS_BYTES).to_wire()
        for server in servers:
            try:
                found = await self._in_a_place(query, server, client)
            except (OSError, EOFError, ValueError):
                continue
            if found.rcode in (rcode.NOERROR, rcode.NXDOMAIN):
                self._remember(question, found)
                return found
        return None

    async def _in_a_place(
        self, query: bytes, server: SocketAddress, client: IPv4Address
    ) -> Relayed:
        def give_up() -> None:
            if not patience.expired():
                patience.reschedule(0)

        async with asyncio.timeout(PATIENCE_S) as patience:
            place = Place(client, give_up, is_busy=True)
            if not self._places.admit(place):
                raise TimeoutError
            try:
                data = await self._by_udp(query, server, client)
                if int.from_bytes(data[2:4]) & flags.TC or len(data) == READ_BYTES:
                    data = await _by_tcp(query, server)
            finally:
                self._places.release(place)
        await self._turns.take(client)
        return Relayed.of(data, MAX_RECORDS)

    async def _by_udp(self, query: bytes, server: SocketAddress, client: IPv4Address) -> bytes:
        """The socket is connected, so it hears no one else. Its port is the kernel's random one."""
        family = socket.AF_INET if server.address.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
            udp.connect((str(server.address), server.port))
            udp.send(query)
            while not is_response_to(query, data := await read(udp.fileno())):
                await self._turns.take(client)
            return data

    def _remember(self, question: Question, found: Relayed) -> None:
        if found.life_s and len(found.data) <= EDNS_BYTES:
            now = monotonic()
            self._cache[question] = found, now, now + min(MAX_CACHE_S, found.life_s)
            if len(self._cache) > MAX_CACHED:
                self._cache.popitem(last=False)


async def _by_tcp(query: bytes, server: SocketAddress) -> bytes:
    reader, writer = await asyncio.open_connection(str(server.address), server.port)
    try:
        writer.write(len(query).to_bytes(2) + query)
        data = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    finally:
        writer.transport.abort()
    if not is_response_to(query, data):
        raise ValueError("it answers another question")
    return data
