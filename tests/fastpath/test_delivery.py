"""Class queues, spare copies, confirmation and resending."""

import select

import pytest

from tests.fastpath.rig import doubted
from tests.packets import udp
from trainrouterd.fastpath.core import Policy, Routes, Tunnel
from trainrouterd.fastpath.tables import Treatment, Way

PC, GENERAL, OFFICE = "10.64.1.10", "100.64.1.10", "198.51.100.10"
RATE = Policy.BEST_RATE


def message(number, dscp=0, size=1):
    return udp(PC, OFFICE, bytes([number]) * size, tos=dscp << 2)


def numbers(router):
    return [packet[-1] for packet in router.packets()]


def has_sent(car, count):
    return lambda: sum(session.packets_sent for session in car.sessions) >= count


def test_the_most_important_goes_first_and_the_expired_never(rig):
    car, ground = rig(ground_offloads=False)
    car.treat(
        Treatment(RATE, 4), Treatment(RATE, 0), Treatment(RATE, 7), Treatment(RATE, 0, False, 0.005)
    )
    car.ways[0].link.shape(100_000)
    car.send(*(message(n, dscp, size=200) for n, dscp in enumerate([0, 2, 0, 3, 1, 0, 1])))
    car.pace(until=has_sent(car, 6))
    ground.hear(car.on_air())
    assert numbers(ground) == [0, 4, 6, 2, 5, 1]
    assert car.drops() == {"expired": 1}


@pytest.mark.parametrize(("rate_bps", "copies"), [(0, 20), (1e6, 20), (4e6, 40)])
def test_spare_copies_keep_to_their_links_allowance(rig, rate_bps, copies):
    car, _ = rig()
    car.ways[1].link.measured_bps = rate_bps
    car.tunnel.choose(RATE, doubted(car.ways))
    car.send(*[message(0, size=1222)] * 60)
    assert [session.packets_sent for session in car.sessions] == [60, copies]


def test_a_resent_class_tries_the_other_medium_until_it_is_confirmed(rig):
    car, ground = rig()
    car.treat(Treatment(RATE), Treatment(RATE, 4, True, 60))
    car.send(message(0), message(1, dscp=1))
    assert len(car.on_air(0)) == 2  # and both are lost
    car.pace(until=has_sent(car, 3))
    ground.hear(car.on_air(1), medium=1)
    assert numbers(ground) == [1]

    assert ground.on_air(0)  # the confirmation is lost too
    car.pace(until=has_sent(car, 4))
    ground.hear(car.on_air(0))
    car.hear(ground.on_air(0))
    assert (numbers(ground), ground.drops()) == ([], {"duplicate": 1})
    assert car.ritp.tally(1) == {
        "sent": 1,
        "copies": 3,
        "confirmed": 1,
        "resent": 2,
        "unconfirmed": 0,
    }
    assert car.ritp.tally(0)["copies"] == 1
    select.select([car.pipeline.pacer.fd], [], [], 1)
    car.pipeline.pace()
    assert not select.select([car.pipeline.pacer.fd], [], [], 0.05)[0]


def test_it_waits_for_a_medium_and_gives_up_at_its_lifetime(rig):
    car, _ = rig()
    car.treat(Treatment(RATE, 4, True, 0.05))
    for policy in Policy:
        car.tunnel.choose(policy, [])
    car.send(message(0))
    car.pace(until=car.drops)
    assert (car.drops(), car.packets()) == ({"unconfirmed": 1}, [])


def test_an_origin_that_restarts_is_heard_and_its_old_copies_are_still_known(rig):
    car, ground = rig(ground_offloads=False)
    car.tunnel.choose(RATE, doubted(car.ways))
    car.send(message(0))
    ground.hear(car.on_air(0))
    slow_copy = car.on_air(1)

    restarted = Tunnel(0, epoch=3)
    restarted.choose(RATE, car.ways[:1])
    car.ritp.set_routes(*[Routes([((0, 2**32 - 1), restarted)])] * 2)
    car.send(message(1))
    ground.hear(car.on_air(0))
    ground.hear(slow_copy, medium=1)
    assert (numbers(ground), ground.drops()) == ([0, 1], {"duplicate": 1})


def test_a_train_cannot_name_an_exit(rig):
    car, ground = rig()
    car.tunnel.choose(RATE, [Way(car.ways[0].link, exit_router=9, exit_medium=9)])
    car.send(message(0), udp(PC, GENERAL))
    ground.hear(car.on_air())
    assert (ground.packets(), ground.on_air(0), ground.on_air(1)) == ([], [], [])
    assert ground.drops() == {"spoofed_source": 2}


def test_a_trains_packet_goes_back_over_the_radio_only_through_the_grounds_kernel(rig):
    """The operator's firewall is there."""
    car, ground = rig()
    car.send(udp(PC, GENERAL))
    ground.hear(car.on_air())
    assert (ground.on_air(0), ground.on_air(1), ground.drops()) == ([], [], {})
    [packet] = ground.packets()
    assert packet == bytes(udp(GENERAL, GENERAL))

    ground.send(packet)
    assert len(ground.on_air()) == 1
