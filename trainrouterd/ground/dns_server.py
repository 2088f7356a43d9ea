"""DNS over UDP and TCP: the framing, EDNS and bounds that both our servers share."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from ipaddress import IPv4Address

from dns import exception, flags, message, opcode, rcode, rdataclass, rdatatype

from trainrouterd.errors import SettingError

PORT = 53
HEADER_BYTES = 12
PLAIN_BYTES = 512
EDNS_BYTES = 1232
MAX_IN_HAND = 256  # queries over UDP, and connections over TCP
IDLE_S = 10.0

Answerer = Callable[[message.Message, message.Message, IPv4Address], Awaitable[None]]
"""Fills in the response to a query that has one question, from a client."""


async def respond(data: bytes, client: IPv4Address, answer: Answerer, *, udp: bool) -> bytes | None:
    if len(data) < HEADER_BYTES or int.from_bytes(data[2:4]) & flags.QR:
        return None
    try:
        query = message.from_wire(data)
    except (exception.DNSException, ValueError):
        return data[:2] + (flags.QR | rcode.FORMERR).to_bytes(2) + bytes(8)
    response = message.make_response(query, our_payload=EDNS_BYTES, pad=0)
    if query.opcode() != opcode.QUERY:
        response.set_rcode(rcode.NOTIMP)
    elif query.edns > 0:
        response.set_rcode(rcode.BADVERS)
    elif len(query.question) != 1:
        response.question = []
        response.set_rcode(rcode.FORMERR)
    elif query.question[0].rdclass != rdataclass.IN or query.question[0].rdtype in (
        rdatatype.AXFR,
        rdatatype.IXFR,
    ):
        response.set_rcode(rcode.REFUSED)
    else:
        await answer(query, response, client)
    room = min(max(query.payload, PLAIN_BYTES), EDNS_BYTES) if udp else 0xFFFF
    return response.to_wire(max_size=room, prefer_truncation=True)


class _Server(asyncio.DatagramProtocol):
    def __init__(self, answer: Answerer) -> None:
        self._answer = answer
        self._queries: set[asyncio.Task[None]] = set()
        self._connections = 0
        self.transport: asyncio.DatagramTransport

    def datagram_received(self, data: bytes, sender: tuple[str, int]) -> None:
        async def reply() -> None:
            wire = await respond(data, IPv4Address(sender[0]), self._answer, udp=True)
            if wire and sender[1] and not self.transport.is_closing():
                self.transport.sendto(wire, sender)

        if len(self._queries) < MAX_IN_HAND:
            self._queries.add(task := asyncio.create_task(reply()))
            task.add_done_callback(self._queries.discard)

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        with closing(writer), suppress(OSError, EOFError, asyncio.CancelledError):
            peer = writer.get_extra_info("peername")
            while peer and self._connections <= MAX_IN_HAND:
                async with asyncio.timeout(IDLE_S):
                    data = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
                    wire = await respond(data, IPv4Address(peer[0]), self._answer, udp=False)
                    if not wire or writer.is_closing():
                        break
                    writer.write(len(wire).to_bytes(2) + wire)
                    await writer.drain()
        self._connections -= 1


@asynccontextmanager
async def serving(address: str, interface: str | None, answer: Answerer) -> AsyncIterator[None]:
    server = _Server(answer)
    with ExitStack() as parts:
        udp, tcp = (
            parts.enter_context(socket.socket(type=kind))
            for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM)
        )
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
        loop = asyncio.get_running_loop()
        server.transport, _ = await loop.create_datagram_endpoint(lambda: server, sock=udp)
        parts.callback(server.transport.close)
        parts.callback((await asyncio.start_server(server.converse, sock=tcp)).close)
        yield
