"""No query, and no answer from another server, may cost much or crowd out other clients."""

import asyncio
import socket
import struct
from contextlib import asynccontextmanager
from ipaddress import IPv4Address

import pytest
from dns import asyncquery, edns, flags, message, name, rcode, rrset, update

from tests.ground.test_spelling import on_board
from tests.ground.test_zone import ZONE, ask, exchange
from tests.system.sockets import HERE, connect, is_closed, run_in, until
from trainrouterd.config.values import socket_address
from trainrouterd.ground import dns_server, forwarder
from trainrouterd.system import datagrams, streams, udp

LONG_NAME = b"\1a" * 127 + b"\0"
QUESTION = LONG_NAME + b"\0\1\0\1"
POINTER = b"\xc0\x0c"
UPSTREAM = socket_address(f"{HERE}:5353")


def header(*counts, bits=0):
    return struct.pack("!6H", 7, bits, *counts)


def record(kind, data=b"", owner=POINTER):
    return owner + struct.pack("!HHIH", kind, 1, 0, len(data)) + data


MANY_NAMES = record(55, b"\1\1\0\1ab" + POINTER * 25_000)  # HIP, which ends with a list of them


@pytest.fixture
def names_read(monkeypatch):
    read, real = [], name.from_wire_parser
    monkeypatch.setattr(name, "from_wire_parser", lambda *given: read.append(1) or real(*given))
    return read


@pytest.mark.parametrize(
    ("query", "code"),
    [
        (header(10_001, 0, 0, 0) + QUESTION + (POINTER + b"\0\1\0\1") * 10_000, rcode.FORMERR),
        (header(1, 4000, 0, 0) + QUESTION + record(2, POINTER) * 4000, rcode.FORMERR),
        (header(1, 0, 0, 1) + QUESTION + MANY_NAMES, rcode.FORMERR),
        (header(1, 0, 1, 0) + QUESTION + MANY_NAMES, rcode.REFUSED),
        (
            header(1, 0, 0, 1) + QUESTION + record(41, (b"\0\x12\0\2" + POINTER) * 9000, b"\0"),
            rcode.REFUSED,
        ),
        (header(1, 0, 1, 0, bits=5 << 11) + QUESTION + MANY_NAMES, rcode.NOTIMP),
        (header(1, 0, 0, 0) + b"\xc0\4\0\1\0\1", rcode.FORMERR),
        (header(0, 0, 0, 0), rcode.FORMERR),
    ],
    ids=range(8),
)
def test_no_name_but_the_questions_is_read(query, code, names_read):
    response = exchange(query)
    assert (response[:2], response[3] & 15) == (query[:2], code)
    assert len(names_read) <= 1 and len(response) <= len(query)


def test_what_real_clients_add_is_passed_over():
    options = [edns.GenericOption(10, bytes(8)), edns.ECSOption("192.0.2.0", 24)]
    assert ask("pc.a.trains.test", use_edns=0, options=options, pad=468, want_dnssec=True).answer
    change = update.UpdateMessage("trains.test")
    change.add("x", 1, "A", "192.0.2.1")
    response = message.from_wire(exchange(change.to_wire()))
    assert change.is_response(response) and response.rcode() == rcode.NOTIMP


def test_a_flood_and_idle_connections_leave_other_clients_answered(loopback, monkeypatch):
    monkeypatch.setattr(dns_server, "MAX_CONNECTIONS", 4)
    monkeypatch.setattr(datagrams, "MAX_WAITING", 16)
    query, clients = message.make_query("pc.a.trains.test", "A"), []

    async def answer(query, response, client):
        clients.append(str(client))
        await ZONE.answer(query, response, client)

    async def work():
        async with dns_server.serving(HERE, None, answer):
            with (
                socket.socket(type=socket.SOCK_DGRAM) as one,
                udp.datagram_socket(IPv4Address(HERE)) as two,
            ):
                one.bind(("127.0.0.2", 0))
                for sender in [one] * 50 + [two] + [one] * 50:
                    sender.sendto(query.to_wire(), (HERE, 53))
                by_udp = message.from_wire(await streams.read(two.fileno()))
            idle = [await connect(53, 2) for _ in range(20)]
            await until(lambda: sum(is_closed(reader) for reader, _ in idle) >= 16)
            return by_udp, await asyncquery.tcp(query, HERE, source="127.0.0.3")

    assert all(each.answer for each in run_in(loopback, work))
    assert clients.index(HERE) <= 2


class Upstream(asyncio.DatagramProtocol):
    """Its answer depends on the name's first label."""

    def __init__(self):
        self.asked = []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, sender):
        if wire := self.respond(data):
            too_long = data[:2] + (flags.QR | flags.TC).to_bytes(2) + data[4:]
            self.transport.sendto(bytes([wire[0] ^ 1]) + wire[1:3] + b"\5" + wire[4:], sender)
            self.transport.sendto(wire if len(wire) <= 1232 else too_long, sender)

    async def converse(self, reader, writer):
        wire = self.respond(await reader.readexactly(int.from_bytes(await reader.readexactly(2))))
        writer.write(len(wire).to_bytes(2) + wire)
        writer.close()

    def respond(self, data):
        response = message.make_response(query := message.from_wire(data))
        owner = query.question[0].name
        self.asked.append(label := owner[0].decode().lower())
        if label == "costly":
            return data[:2] + header(1, 1, 0, 0, bits=flags.QR)[2:] + data[12:-11] + MANY_NAMES
        if label == "none":
            response.set_rcode(rcode.NXDOMAIN)
            response.authority.append(rrset.from_text("test.", 90, "IN", "SOA", ". . 1 2 3 4 5"))
        elif label.isdigit():
            hosts = (f"{n} mail{n}.{owner}" for n in range(int(label)))
            response.answer.append(rrset.from_text(owner, 60, "IN", "MX", *hosts))
            response.additional.append(rrset.from_text(f"mail0.{owner}", 60, "IN", "A", HERE))
        return None if label == "silent" else response.to_wire(max_size=0xFFFF)


@asynccontextmanager
async def forwarding():
    loop, car = asyncio.get_running_loop(), on_board("a", "1M", ["pc"])
    car._settings = car._settings.model_copy(update={"forward": [UPSTREAM]})
    transport, upstream = await loop.create_datagram_endpoint(Upstream, (HERE, UPSTREAM.port))

    async def look_up(text, client=10, *, udp=True, raw=False, **options):
        query = message.make_query(text, "MX", **options)
        address = IPv4Address(f"10.64.1.{client}")
        wire = await dns_server.respond(query.to_wire(), address, car.answer, udp=udp)
        assert raw or query.is_response(message.from_wire(wire))
        return wire if raw else message.from_wire(wire)

    async with await asyncio.start_server(upstream.converse, HERE, UPSTREAM.port):
        yield look_up, upstream.asked
    transport.close()


def test_answers_are_passed_on_aged_and_cut_to_fit(loopback, monkeypatch):
    clock = [0]
    monkeypatch.setattr(forwarder, "monotonic", lambda: clock[0])
    monkeypatch.setattr(forwarder, "PATIENCE_S", 60)

    async def work():
        async with forwarding() as (look_up, asked):
            await look_up("2.example.test")
            assert (await look_up("none.test")).rcode() == rcode.NXDOMAIN
            clock[0] = 10
            found = await look_up("2.eXample.test", use_edns=0)
            [records] = found.answer
            assert (str(records.name), records.ttl, found.edns) == ("2.eXample.test.", 50, 0)
            assert {str(each.exchange[0], "ascii") for each in records} == {"mail0", "mail1"}
            assert found.flags & flags.RA and not found.additional
            await look_up("none.test")
            assert asked == ["2", "none", "none"]

            assert (await look_up("40.test")).flags & flags.TC
            assert len((await look_up("40.test", use_edns=0, payload=1232)).answer[0]) == 40
            assert len((await look_up("300.test", udp=False)).answer[0]) == 300

    run_in(loopback, work)


def test_another_servers_names_are_not_read(loopback, names_read, monkeypatch):
    monkeypatch.setattr(forwarder, "PATIENCE_S", 60)

    async def work():
        async with forwarding() as (look_up, _):
            return await look_up("costly.test", udp=False, raw=True)

    assert run_in(loopback, work).endswith(MANY_NAMES)
    assert len(names_read) < 10


def test_queries_that_wait_for_a_silent_server_give_way(loopback, monkeypatch):
    monkeypatch.setattr(forwarder, "MAX_ASKING", 4)
    monkeypatch.setattr(forwarder, "PATIENCE_S", 60)

    async def work():
        async with forwarding() as (look_up, asked):
            waiting = [asyncio.create_task(look_up(f"silent.{n}.test")) for n in range(4)]
            await until(lambda: len(asked) == 4)
            found = await look_up("1.test"), await look_up("pc"), await look_up("1.test", client=11)
            return [each.rcode() for each in (*found, await waiting[0])]

    assert run_in(loopback, work) == [rcode.SERVFAIL, rcode.NOERROR, rcode.NOERROR, rcode.SERVFAIL]
