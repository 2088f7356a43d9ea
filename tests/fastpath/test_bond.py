"""Bonds, and the second chance that a switched packet gets."""

import struct
from itertools import count

import pytest
from scapy.layers.inet import IP, TCP

from tests.fastpath.rig import (
    CAR,
    EVERYTHING,
    GROUND,
    WAYSIDE,
    bond,
    doubted,
    ground_tunnel,
    route,
    steer,
)
from tests.fastpath.simulated import Air
from tests.packets import udp
from trainrouterd.fastpath import core
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Treatment

PC, GENERAL, OFFICE = "10.64.1.10", "100.64.1.10", "198.51.100.10"
UP, DOWN = (PC, OFFICE), (OFFICE, GENERAL)
FULL = 1000  # a datagram that is longer carries bulk


def bulk(numbers, ends=UP, dscp=0):
    head = bytes(IP(src=ends[0], dst=ends[1], tos=dscp << 2) / TCP(flags="A") / bytes(1200))[:-2]
    return [head + number.to_bytes(2) for number in numbers]


def small(number, dscp=0):
    return udp(*UP, number.to_bytes(2), tos=dscp << 2)


class Bonded(Air):
    def __init__(self, machine, **options):
        super().__init__(machine, **options)
        steer(*self.routers)
        for router in (self.car, self.ground):
            router.treat(Treatment(Policy.BONDED), Treatment(Policy.BEST_RATE))
            bond(router, router.ways)

    def numbers(self, receiver=None):
        return [int.from_bytes(packet[-2:]) for packet in (receiver or self.ground).delivered]

    def wait_for(self, total, receiver=None):
        self.run_until(lambda: len(self.numbers(receiver)) >= total)
        return self.numbers(receiver)

    def transfer(self, numbers, ends=UP):
        """Returns all that has been delivered so far."""
        sender, receiver = (self.car, self.ground)[:: 1 if ends == UP else -1]
        for start in range(0, len(numbers), 50):
            part, before = numbers[start : start + 50], len(self.numbers(receiver))
            sender.send(*bulk(part, ends))
            self.wait_for(before + len(part), receiver)
        return self.numbers(receiver)

    def lose_bulk(self, rule):
        """The rule is given each full datagram's place in turn."""
        places = count()
        self.loses = lambda sender, medium, datagram: len(datagram) > FULL and rule(next(places))

    def cut(self, *media):
        self.loses = lambda sender, medium, datagram: medium in media and sender.own_id != WAYSIDE


@pytest.fixture(params=[False, True], ids=["direct", "relayed"])
def air(machine, request):
    return Bonded(machine, relayed=request.param)


@pytest.mark.parametrize("ends", [UP, DOWN])
def test_bulk_takes_every_way_and_arrives_once_and_in_order(air, ends):
    assert air.transfer(range(300), ends) == list(range(300))
    sender = air.car if ends == UP else air.ground
    assert all(session.bytes_sent > 5 * FULL for session in sender.sessions)
    tally = sender.ritp.tally(0)
    assert tally["sent"] == tally["copies"] - tally["resent"] == 300


@pytest.mark.parametrize("ends", [UP, DOWN])
def test_loss_is_repaired(air, ends):
    air.lose_bulk(lambda place: place % 11 == 0 and place < 150)
    assert air.transfer(range(200), ends) == list(range(200))


def test_the_last_packet_is_repaired_too(air):
    bond(air.car, air.car.ways[1:])
    air.lose_bulk(lambda place: place == 0)
    assert air.transfer([0]) == [0]


def test_a_bond_that_has_sent_nothing_does_not_spoil_the_polls_of_another(machine):
    air = Bonded(machine, relayed=True)
    air.car.treat(Treatment(Policy.BONDED_CHEAPEST))
    bond(air.car, air.car.ways[1:])
    air.lose_bulk(lambda place: place == 0)
    assert air.transfer([0]) == [0]
    assert not any(router.drops() for router in air.routers)


@pytest.mark.parametrize("medium", [0, 1])
def test_a_link_that_dies_costs_no_packet_and_is_used_when_it_returns(air, medium):
    air.transfer(range(50))
    air.cut(medium)
    air.ground.tunnel.choose(Policy.LEAST_DELAY, [air.ground.ways[not medium]])  # for its feedback
    assert air.transfer(range(50, 200)) == list(range(200))
    air.cut()
    bond(air.car, [air.car.ways[medium]])
    assert air.transfer(range(200, 250)) == list(range(250))


def test_a_gap_holds_up_only_bulk_and_is_given_up(machine):
    air = Bonded(machine)
    air.loses = lambda sender, medium, datagram: len(datagram) > 1350
    longer = IP(src=PC, dst=OFFICE) / TCP(flags="A") / bytes(1350)
    air.car.send(longer, *bulk([1, 2]), small(9))
    assert air.wait_for(3) == [9, 1, 2]


def test_what_is_sent_long_after_does_not_wait_for_a_packet_that_was_given_up(machine):
    air = Bonded(machine)
    air.lose_bulk(lambda place: True)
    air.car.send(*bulk([0]))
    air.run(5)  # it has been repaired as often as it will be
    air.cut()
    air.car.send(*bulk([1, 2]))
    air.run(0.1)
    assert air.numbers() == [1, 2]


def test_a_sender_that_restarts_is_put_in_order_anew(air):
    air.transfer(range(50))
    air.car.tunnel = core.Tunnel(GROUND, epoch=12345)
    air.car.ritp.set_routes(*[core.Routes([(EVERYTHING, air.car.tunnel)])] * 2)
    bond(air.car, air.car.ways)
    air.lose_bulk(lambda place: place == 0)
    assert air.transfer(range(50, 150)) == list(range(150))


def test_a_receiver_that_restarts_joins_the_stream_where_it_is(air):
    air.transfer(range(300))
    air.run(1)
    ground = air.ground
    ground.ritp = ground.pipeline.ritp = core.Ritp(ground.pipeline, GROUND, 1400, False)
    route(ground, ground.tunnel, ground_tunnel())
    air.transfer([300])
    air.lose_bulk(lambda place: place == 0)
    assert air.transfer(range(301, 400)) == list(range(400))


def test_with_no_bond_the_class_is_switched(air):
    bond(air.car, [])
    assert air.transfer(range(50)) == list(range(50))
    assert air.car.sessions[1].packets_sent == 0


def test_the_timer_rests_when_all_is_confirmed(air):
    air.lose_bulk(lambda place: place == 3)
    air.transfer(range(50))
    air.run(2)
    before = [router.timer_turns for router in air.routers]
    air.run(60)
    assert [router.timer_turns for router in air.routers] == before


def test_a_link_past_its_quota_carries_only_the_priorities_allowed(machine):
    air = Bonded(machine)
    car = air.car
    car.ways[0].link.worst_priority = 3
    assert air.transfer(range(50)) == list(range(50))
    car.tunnel.choose(Policy.BEST_RATE, car.ways[:1])
    car.send(small(50, dscp=1))
    assert (car.sessions[0].packets_sent, car.drops()) == (0, {"over_quota": 1})
    car.treat(Treatment(Policy.BEST_RATE, 3))
    car.send(small(51))
    assert (car.sessions[0].packets_sent, air.wait_for(51)[-1]) == (1, 51)


def test_a_small_flows_lost_packet_is_rescued_by_another_link(machine):
    air = Bonded(machine)
    air.cut(0)
    air.car.send(small(7, dscp=1))
    assert air.wait_for(1) == [7]
    assert air.car.ritp.tally(1)["copies"] == 2


@pytest.mark.parametrize("case", ["bulk", "by cost", "past its quota"])
def test_what_is_not_rescued(machine, case):
    air = Bonded(machine)
    car = air.car
    car.treat(Treatment(Policy.LEAST_COST if case == "by cost" else Policy.BEST_RATE))
    car.ways[1].link.worst_priority = 0 if case == "past its quota" else 7
    air.cut(0)
    car.send(*bulk([0]) if case == "bulk" else [small(0)])
    air.run_until(lambda: car.sessions[0].sent > 4)  # it has polled for a while
    assert car.sessions[1].packets_sent == 0


@pytest.mark.parametrize(("flags", "size", "copies"), [("S", 0, 1), ("A", 0, 0), ("A", 1200, 0)])
def test_no_copy_overtakes_a_transfer_or_its_acknowledgements(machine, flags, size, copies):
    car = Bonded(machine).car
    car.tunnel.choose(Policy.BEST_RATE, doubted(car.ways))
    car.send(bytes(IP(src=PC, dst=OFFICE, tos=4) / TCP(flags=flags) / bytes(size)))
    assert [session.packets_sent for session in car.sessions] == [1, copies]


def test_what_waits_for_a_dead_link_follows_a_switch(machine):
    air = Bonded(machine)
    air.cut(0)
    air.car.send(*bulk(range(50), dscp=1))
    gone = air.car.sessions[0].packets_sent
    air.car.tunnel.choose(Policy.BEST_RATE, air.car.ways[1:])
    assert gone < 50
    assert air.wait_for(50 - gone) == list(range(gone, 50))


def test_order_holds_when_a_classs_numbers_run_on_into_the_next_epoch(rig):
    _, ground = rig(ground_offloads=False)
    last = (8 << 32) - 1
    numbers = [(0, last), (0, last + 1), (1, last - 9), (1, last - 7), (1, last - 8)]
    texts = [
        struct.pack("!4xBBBBIIQ", 0x81, 0x80 | in_class, 9, 0, CAR, GROUND, number) + packet
        for (in_class, number), packet in zip(
            numbers, bulk([0, 1, 2, 4, 3], (GENERAL, OFFICE)), strict=True
        )
    ]
    ground.hear(ground.sealed(text, counter) for counter, text in enumerate(texts, 1))
    assert [packet[-1] for packet in ground.packets()] == [0, 1, 2, 3, 4]
