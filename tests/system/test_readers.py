"""uvloop gives up on a descriptor that reports an error. Our readers must not."""

import asyncio
import socket
from contextlib import ExitStack
from ipaddress import IPv4Address
from types import SimpleNamespace

import dns.message
import pytest

from tests.system.sockets import HERE, run_in, until
from trainrouterd.ground import dns_server
from trainrouterd.system import interfaces, streams, udp

IP_RECVERR = 11


@pytest.fixture
def run(loopback):
    return lambda work: run_in(loopback, work)


def raise_an_error_on(fd):
    """A port unreachable, which the socket then reports once."""
    with socket.fromfd(fd, socket.AF_INET, socket.SOCK_DGRAM) as same:
        same.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
        same.sendto(b"?", (HERE, 9))
        same.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 0)


@pytest.fixture
def opened(monkeypatch):
    """The sockets that are bound during the test."""
    sockets, bind = [], socket.socket.bind
    monkeypatch.setattr(socket.socket, "bind", lambda s, to: (sockets.append(s), bind(s, to)))
    return sockets


def test_changes_are_still_heard_after_an_overflow(run, loopback):
    async def work():
        seen = []
        with interfaces.watched(lambda: seen.append(interfaces.look_up("lo").mtu)):
            loopback.ip("box", *(f"link set lo mtu {mtu}" for mtu in range(2000, 3001)))
            await until(lambda: seen)
            loopback.ip("box", "link set lo mtu 65536")
            await until(lambda: seen[-1] == 65536)
        return seen[0]

    assert run(work) == 3000


def test_datagrams_are_still_taken_after_each_error(run, opened):
    async def work():
        taken = asyncio.Queue()
        receiving = udp.receiving(IPv4Address(HERE), 5000, (), lambda d, _: taken.put_nowait(d))
        with receiving, socket.socket(type=socket.SOCK_DGRAM) as sender:
            for data in (b"1", b"2", b"3"):
                raise_an_error_on(opened[0].fileno())
                sender.sendto(data, (HERE, 5000))
                assert await taken.get() == data

    run(work)


def test_a_port_is_still_read_after_an_error(run):
    async def work():
        port, taken = SimpleNamespace(fd=-1), []

        def read():
            with socket.fromfd(port.fd, socket.AF_INET6, socket.SOCK_DGRAM) as same:
                try:
                    taken.append(same.recv(10, socket.MSG_DONTWAIT))
                except OSError as error:
                    taken.append(type(error))

        supply = udp.PortSocket(port, udp.Options(False, False, port=5001), read)
        with ExitStack() as parts, socket.socket(type=socket.SOCK_DGRAM) as sender:
            parts.callback(supply.close)
            supply.follow("lo", 1)
            raise_an_error_on(port.fd)
            await until(lambda: taken)
            await until(lambda: sender.sendto(b"1", (HERE, 5001)) and b"1" in taken)
        return taken[0]

    assert run(work) is ConnectionRefusedError


def test_a_stream_reports_an_error_and_can_be_read_again(run):
    async def work():
        with udp.datagram_socket(IPv4Address(HERE)) as own:
            own.bind((HERE, 5002))
            raise_an_error_on(own.fileno())
            with pytest.raises(ConnectionRefusedError):
                await streams.read(own.fileno())
            own.sendto(b"1", (HERE, 5002))
            return await streams.read(own.fileno())

    assert run(work) == b"1"


def test_the_name_server_still_answers_after_an_error(run, opened):
    async def answer(query, *_):
        return dns.message.make_response(query)

    async def work():
        query = dns.message.make_query("pc.trains.test", "A")
        async with dns_server.serving(HERE, None, answer):
            raise_an_error_on(opened[0].fileno())
            with udp.datagram_socket(IPv4Address(HERE)) as client:
                client.sendto(query.to_wire(), (HERE, 53))
                return query.is_response(dns.message.from_wire(await streams.read(client.fileno())))

    assert run(work)
