"""What a link's queue does with the flows of one priority."""

import socket

import pytest
from scapy.layers.inet import IP, TCP

from tests.fastpath.simulated import Air
from tests.packets import udp
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Treatment

PC, OFFICE = "10.64.1.10", "198.51.100.10"
ECN_CAPABLE, CONGESTED = 2, 3


def tcp(port, size=1300, tos=0, flags="A", **fields):
    header = TCP(sport=port, flags=flags, **fields)
    return bytes(IP(src=PC, dst=OFFICE, tos=tos) / header / bytes(size))


def queued(machine, packets, rate_bps=2e6, apart_s=0):
    """What arrives of packets that come to a busy link, and the drops."""
    car, ground = (air := Air(machine)).routers
    car.ways[0].link.shape(rate_bps)
    for each in [[packet] for packet in (tcp(9), *packets)] if apart_s else [[tcp(9), *packets]]:
        car.send(*each)
        air.run(apart_s)
    air.run_until(lambda: len(ground.delivered) + sum(car.drops().values()) > len(packets))
    return [IP(packet) for packet in ground.delivered[1:]], car.drops()


def test_flows_take_turns_by_bytes_and_each_stays_in_order(machine):
    long, short = (
        [tcp(port, size, seq=n) for n in range(12)] for port, size in ((1, 1340), (2, 420))
    )
    arrived, _ = queued(machine, [*long[:4], tcp(2, seq=0), *short[1:]])
    ports = [packet.sport for packet in arrived]
    assert 2 in ports[:3]
    assert 1 in ports[6:]
    assert 2 in ports[-3:]
    for port in (1, 2):
        numbers = [packet.seq for packet in arrived if packet.sport == port]
        assert numbers == sorted(numbers)


def test_a_small_flow_goes_before_all_bulk(machine):
    arrived, _ = queued(machine, [*map(tcp, range(1, 9)), udp(PC, OFFICE, sport=53)])
    assert arrived[0].sport == 53


def test_a_flow_that_keeps_waiting_loses_a_few_packets(machine):
    arrived, drops = queued(machine, [tcp(1)] * 50, rate_bps=600e3, apart_s=0.005)
    assert 0 < drops.pop("waited_too_long") == 50 - len(arrived) < 15
    assert not drops


def test_a_burst_loses_none(machine):
    arrived, drops = queued(machine, [tcp(1)] * 50, rate_bps=600e3)
    assert (len(arrived), drops) == (50, {})


def test_it_is_marked_instead_if_it_can_take_that(machine):
    arrived, drops = queued(machine, [tcp(1, tos=ECN_CAPABLE)] * 50, rate_bps=600e3, apart_s=0.005)
    marked = [packet for packet in arrived if packet.tos == CONGESTED]
    assert (len(arrived), drops) == (50, {})
    assert 0 < len(marked) < 15
    assert all(int.from_bytes(bytes(packet)[:20]) % 0xFFFF == 0 for packet in marked)


def test_the_longest_flow_pays_for_a_full_queue(machine):
    car, ground = (air := Air(machine)).routers
    link = car.ways[0].link
    link.shape(100e3)
    car.treat(Treatment(Policy.BEST_RATE, 4), Treatment(Policy.BEST_RATE, 0))
    for _ in range(4):
        car.send(*[tcp(1)] * 50)
        air.run(0.1)
    car.send(*[tcp(2, tos=ECN_CAPABLE)] * 5)
    assert (dropped := car.drops()["queue_full"])
    car.send(tcp(2, tos=1 << 2))  # each priority has room of its own
    assert car.drops()["queue_full"] == dropped
    link.shape(5e6)
    air.run_until(lambda: sum(packet[21] == 2 for packet in ground.delivered) == 6)


@pytest.mark.parametrize(
    ("earlier", "later", "is_thinned"),
    [
        ({}, {}, True),
        ({"options": [("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]}, {}, True),
        ({"ack": 2**32 - 1}, {}, True),
        ({"ack": 200}, {}, False),
        ({"ack": 300}, {}, False),
        ({"options": [("SAck", (400, 500))]}, {}, False),
        ({"options": [("SAck", (400, 500))]}, {"options": [("SAck", (300, 500))]}, True),
        ({"options": [("SAck", (400, 500))]}, {"options": [("SAck", (450, 600))]}, False),
        ({"options": [("SAck", (150, 200))]}, {}, True),
        ({"options": [("SAck", (50, 100))]}, {}, False),
        ({"flags": "AE"}, {}, False),
        ({"size": 1}, {}, False),
        ({}, {"flags": "AR"}, False),
        ({}, {"port": 2}, False),
    ],
)
def test_an_ack_gives_way_only_to_one_that_says_more(machine, earlier, later, is_thinned):
    ack = {"port": 1, "size": 0}
    arrived, drops = queued(
        machine, [tcp(**ack | {"ack": 100} | earlier), tcp(**ack | later, ack=200)]
    )
    assert drops == ({"ack_superseded": 1} if is_thinned else {})
    assert 200 in [packet.ack for packet in arrived]


@pytest.mark.parametrize(("copies", "outer"), [(True, [1, 0, 2, 2, 0]), (False, [0] * 5)])
def test_a_classs_dscp_is_copied_to_the_datagram_without_its_ecn(rig, copies, outer):
    car, _ = rig()
    car.treat(*[Treatment(Policy.BEST_RATE)] * 3)
    car.ways[0].link.copies_dscp = copies
    car.air[0].setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    car.send(*(tcp(1, tos=dscp << 2 | ECN_CAPABLE) for dscp in (1, 0, 2, 2, 46)))  # 46 is no class
    car.air[0].settimeout(10)
    classes = [car.air[0].recvmsg(2000, 64)[1][0][2] for _ in outer]
    assert [max(each) for each in classes] == [dscp << 2 for dscp in outer]
