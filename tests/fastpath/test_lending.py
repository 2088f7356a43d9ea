"""A lender's fast path. The test is the borrower on its cable, and the routers on its radio."""

import socket
import struct
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import IP

from tests.fastpath.rig import drain
from tests.fuzz.packets import _tap_car
from tests.packets import number
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Endpoint

OWN, BORROWER, CHANNEL = "10.64.1.1", "10.65.1.1", 7
STATUS, OUTWARD = 1, 2
LOOPBACK = IPv6Address("::1")


def frame(data, port, *, kind=OUTWARD, channel=CHANNEL, source=BORROWER, part=None, serial=1):
    offset, total = part or (0, len(data))
    fields = 1, kind, 0, serial, channel, offset, total, port, LOOPBACK.packed, 0
    packet = IP(src=source, dst=OWN, proto=254) / (struct.pack("!4BI3H16sQ", *fields) + data)
    return struct.pack("!BBHI", 1, 2, 9, 1) + bytes(packet)


class Lender:
    def __init__(self, spaces):
        self.pipeline, self._local, self._cables = _tap_car(spaces)
        self.radio, self.ground, self.stranger = sockets = [
            spaces.socket("box", family=socket.AF_INET6) for _ in range(3)
        ]
        for each in sockets:
            each.bind(("::1", 0))
        self.port = self.ground.getsockname()[1]
        self.loan = core.Loan(self.pipeline, number(BORROWER), CHANNEL)
        self.loan.fd = self.radio.fileno()
        self.loan.allow([Endpoint.at(LOOPBACK, self.port)])
        self.pipeline.lending.add(self.loan)

    def from_cable(self, *datagrams):
        for datagram in datagrams:
            self._cables[0].sendto(datagram, ("fe80::1", self._cables[1].getsockname()[1]))
        self.pipeline.poll(self.pipeline.high.cables[0])

    def drops(self):
        return {name: count for name, count in self.pipeline.drops.read().items() if count}


@pytest.fixture
def lender(loopback):
    return Lender(loopback)


def test_a_datagram_leaves_as_it_is_and_is_counted(lender):
    lender.from_cable(frame(b"sealed", lender.port))
    assert drain(lender.ground, 5) == [b"sealed"]
    assert (lender.loan.bytes_sent, lender.drops()) == (48 + 6, {})


def test_it_is_no_open_relay(lender):
    lender.from_cable(
        frame(b"elsewhere", lender.stranger.getsockname()[1]),
        frame(b"another channel", lender.port, channel=8),
        frame(b"another car", lender.port, source="10.65.2.1"),
    )
    assert lender.drops() == {"not_lent": 3}
    lender.from_cable(frame(b"a terminal", lender.port, source="10.65.1.10"))
    assert not drain(lender.ground) + drain(lender.stranger) and not lender.loan.bytes_sent


def test_a_host_on_the_ground_is_no_router_of_the_train(lender):
    statuses = []
    lender.pipeline.lending.statuses.handler = lambda *note: statuses.append(note[-1])
    lender.pipeline.high.join(1560, None)
    for source in ("192.0.2.1", "10.64.2.1"):
        lender.from_cable(frame(source.encode(), 0, kind=STATUS, source=source))
    assert statuses == [b"10.64.2.1"]


def test_only_its_routers_reach_the_cable(lender):
    for sender, size in ((lender.stranger, 100), (lender.ground, 1400)):
        sender.sendto(bytes(size), lender.radio.getsockname())
    lender.pipeline.lending.poll(lender.loan)
    assert (lender.loan.bytes_received, lender.drops()) == (48 + 1400, {"not_lent": 1})
    assert lender.pipeline.high.packets_sent == 2


def test_parts_are_joined_but_never_those_of_two_datagrams(lender):
    def part(data, offset, serial):
        return frame(data, lender.port, part=(offset, 4), serial=serial)

    lender.from_cable(part(b"aa", 0, 1), part(b"BB", 2, 2), part(b"cc", 0, 3), part(b"CC", 2, 3))
    lender.from_cable(part(b"too long", 2, 4))
    assert drain(lender.ground, 5) == [b"ccCC"]
    assert lender.drops() == {"incomplete": 1, "malformed": 1}
    lender.from_cable(part(b"AA", 2, 1))  # a better priority has come between its parts
    assert drain(lender.ground, 5) == [b"aaAA"]
