"""DNS over UDP and TCP: the framing, EDNS and bounds that both our servers share."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from ipaddress import IPv4Address
from typing import Any

from dns import exception, flags, message, opcode, rcode, rdataclass, rdatatype

from trainrouterd.errors import SettingError
from trainrouterd.ground.dns_wire import HEADER, Relayed, outline
from trainrouterd.system.datagrams import backlog_of
from trainrouterd.system.edges import edge
from trainrouterd.system.listener import Listener, Service, connection_of, streams
from trainrouterd.system.tasks import in_background
from trainrouterd.system.turns import Backlog, Turns
from trainrouterd.system.udp import datagram_socket

PORT = 53
PLAIN_BYTES = 512
EDNS_BYTES = 1232
MAX_DATAGRAM_BYTES = 4096
MAX_RECORDS = 2  # in a query: EDNS, and the SOA of a request for a transfer
MAX_CONNECTIONS = 256
OPCODE_AND_RD = 0x7900

Answerer = Callable[[message.Message, message.Message, IPv4Address], Awaitable[Relayed | None]]
"""Fills in the response to a query that has one question, from a client; or gives its records."""


def _read(data: bytes) -> message.Message:
    """Only the question and the fixed part of EDNS matter, so nothing else is parsed."""
    found = outline(data, MAX_RECORDS)
    if [each.kind for each in found.additional] not in ([], [rdatatype.OPT]):
        raise ValueError("a record that has no place in a query")
    query = message.from_wire(data[:6] + bytes(6) + data[HEADER.size : found.question_end])
    if len(query.question[0].name.to_wire() or b"") + HEADER.size + 4 != found.question_end:
        raise ValueError("the name points into the header")
    for edns in found.additional:
        query.use_edns(edns.ttl >> 16 & 0xFF, edns.ttl, edns.rdclass)
    return query


def _refusal(data: bytes, code: rcode.Rcode) -> bytes:
    number, asked, *_ = HEADER.unpack_from(data)
    return HEADER.pack(number, flags.QR | asked & OPCODE_AND_RD | code, 0, 0, 0, 0)


async def respond(data: bytes, client: IPv4Address, answer: Answerer, *, udp: bool) -> bytes | None:
    if len(data) < HEADER.size or (asked := int.from_bytes(data[2:4])) & flags.QR:
        return None
    if opcode.from_flags(asked) != opcode.QUERY:
        return _refusal(data, rcode.NOTIMP)
    try:
        query = _read(data)
    except (exception.DNSException, ValueError):
        return _refusal(data, rcode.FORMERR)
    response = message.make_response(query, our_payload=EDNS_BYTES, pad=0)
    room = min(max(query.payload, PLAIN_BYTES), EDNS_BYTES) if udp else 0xFFFF
    if query.edns > 0:
        response.set_rcode(rcode.BADVERS)
    elif query.question[0].rdclass != rdataclass.IN or query.question[0].rdtype in (
        rdatatype.AXFR,
        rdatatype.IXFR,
    ):
        response.set_rcode(rcode.REFUSED)
    elif isinstance(relayed := await answer(query, response, client), Relayed):
        return relayed.within(response, room)
    return response.to_wire(max_size=room, prefer_truncation=True)


class _Server:
    def __init__(self, answer: Answerer) -> None:
        self._answer, self.turns = answer, Turns()
        self._queries: set[asyncio.Task[None]] = set()

    async def serve(self, udp: socket.socket, backlog: Backlog[tuple[bytes, Any]]) -> None:
        """Queries begin one by one. Only those that wait for another server are left in hand."""

        async def reply(data: bytes, sender: tuple[str, int]) -> None:
            await self.turns.take(sender[0])
            begun.set()
            if wire := await respond(data, IPv4Address(sender[0]), self._answer, udp=True):
                with suppress(OSError):
                    udp.sendto(wire, sender)

        begun = asyncio.Event()
        try:
            while True:
                self._queries.add(task := in_background(reply(*await backlog.get())))
                task.add_done_callback(self._queries.discard)
                await begun.wait()
                begun.clear()
        finally:
            for task in self._queries:
                task.cancel()

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = connection_of(writer.transport)
        with closing(writer), suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                data = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
                connection.allow(2 + len(data))
                with connection.busy():
                    await connection.turn()
                    client = IPv4Address(connection.client)
                    wire = await respond(data, client, self._answer, udp=False)
                if not wire or writer.is_closing():
                    break
                writer.write(len(wire).to_bytes(2) + wire)
                await writer.drain()


@edge
@asynccontextmanager
async def serving(address: str, interface: str | None, answer: Answerer) -> AsyncIterator[None]:
    server = _Server(answer)
    with ExitStack() as parts:
        udp = parts.enter_context(datagram_socket(IPv4Address(address or 0)))
        tcp = parts.enter_context(socket.socket())
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            for each in (udp, tcp):
                if interface:
                    each.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
                each.bind((address, PORT))
        except OSError as error:
            raise SettingError(
                ("dns",),
                f"cannot listen on port {PORT}: {error.strerror}; it needs CAP_NET_BIND_SERVICE,"
                " and no other name server on this address",
            ) from None
        backlog = parts.enter_context(backlog_of(udp, MAX_DATAGRAM_BYTES))
        parts.callback(in_background(server.serve(udp, backlog)).cancel)
        service = Service("DNS", streams(server.converse), MAX_CONNECTIONS, turns=server.turns)
        parts.enter_context(closing(Listener(service, tcp)))
        yield
