"""[a1]=[a2]=[a3] >< [b1], on plain Ethernet, and trains that are named wrongly."""

from contextlib import contextmanager

import pytest

from tests.lab.test_backbone import VIDEO, plain_train
from tests.simulator.helpers import (
    EF,
    assert_whole,
    flood,
    log_of,
    reaches,
    sample,
    slowest_ms,
    source_seen,
    stream,
)

A1_TO_B, A2_TO_B, A3_TO_B = ((f"a{car}-pc", "b1-pc") for car in (1, 2, 3))
DEEP = {"rate": "10mbit", "buffer": "1 MB"}


@pytest.fixture
def single(start):
    return start(**plain_train(cables=1).model_dump())


@pytest.fixture
def double(start):
    return start(**plain_train(cables=2, crossed=["a3:high"]).model_dump())


@contextmanager
def steady(sim):
    def counters():
        return [sim.show(each, "formation")["topology_counter"] for each in sim.scenario.routers]

    before = counters()
    yield
    assert counters() == before


def carried_mbit(sim, *floods):
    """Of each, in the second after the next."""
    sim.run(1)
    before = [each.datagrams.sent - each.lost for each in floods]
    sim.run(1)
    return [(f.datagrams.sent - f.lost - n) / 100 for f, n in zip(floods, before, strict=True)]


@pytest.mark.parametrize("buffer", ["1 MB", "4 kB"])
def test_a_flood_costs_control_nothing_and_changes_no_topology(single, buffer):
    with steady(single):
        single.cable("a3:high", rate="10mbit", buffer=buffer)
        running = [stream(single, A2_TO_B, 2, per_s=100, dscp=dscp) for dscp in (EF, 0)]
        assert carried_mbit(single, flood(single, A1_TO_B, 50, 2))[0] > 7
        assert_whole(single, *running)
    assert max(map(slowest_ms, running)) < 50


def test_a_transit_car_honours_the_priority_that_the_first_car_gave(single):
    """Without it, each would get half."""
    with steady(single):
        single.cable("a3:high", **DEEP)
        flood(single, A3_TO_B, 20, 4)
        single.run(1)
        assert carried_mbit(single, flood(single, A1_TO_B, 20, 3, dscp=VIDEO))[0] > 8


def test_a_source_gains_nothing_by_many_flows(single):
    with steady(single):
        single.cable("a3:high", **DEEP)
        many = [flood(single, A1_TO_B, 1, 3) for _ in range(20)]
        one, *each = carried_mbit(single, flood(single, A2_TO_B, 20, 3), *many)
    assert one == pytest.approx(sum(each), rel=0.2)


@pytest.mark.parametrize("cut", ["both", "in", "out"])
def test_keepalives_find_a_silent_loss(single, cut):
    def formations():
        return [len(single.show(router, "formation")["formations"]) for router in ("a1", "b1")]

    single.cable("a3:high", cut=cut)
    single.run(0.5)
    assert formations() == [1, 1]
    single.cable("a3:high", restore=True)
    single.run(2)
    assert formations() == [2, 2]
    assert reaches(single, A1_TO_B)
    ports = [single.show(car, "formation")["ports"][side] for car, side in (("a3", 1), ("b1", 0))]
    assert any(port["cables"][0]["silences"] for port in ports)


def test_a_slow_second_cable_is_not_filled_and_takes_over_at_once(double):
    with steady(double):
        double.cable("a3:high", rate="50mbit")
        double.cable("a3:high2", rate="2mbit", buffer="1 MB")
        flood(double, A1_TO_B, 60, 8)
        double.run(4)
        control = stream(double, A2_TO_B, 3, per_s=100, dscp=EF)
        double.run(1)
        double.cable("a3:high", cut="both")
        double.run(2)
        assert_whole(double, control)
    assert slowest_ms(control) < 400  # one window of bulk; the buffer holds 4 s


@pytest.mark.parametrize(
    ("name", "far", "cut"),
    [
        ("a1:high", "a2:low", "both"),
        ("a3:high", "b1:low2", "both"),
        ("a3:high2", "b1:low", "out"),
    ],
)
def test_a_silent_cut_of_either_cable_loses_nothing(double, name, far, cut):
    def warns(end):
        router, interface = end.split(":")
        warnings = double.show(router, "formation")["warnings"]
        return any(f"cable {interface} " in warning for warning in warnings)

    with steady(double):
        running = [
            stream(double, way, 20, per_s=500, size=1472) for way in (A1_TO_B, A1_TO_B[::-1])
        ]
        double.run(0.1)
        double.cable(name, cut=cut)
        double.wait_for(lambda: warns(name) and warns(far), "both ends to warn", 5)
        double.cable(name, restore=True)
        double.wait_for(lambda: not warns(name) and not warns(far), "the warnings to end", 5)
        assert_whole(double, *running)
    assert max(map(slowest_ms, running)) < 10


def test_a_lossy_cable_does_not_hold_its_twin_back(double):
    with steady(double):
        double.cable("a3:high", loss=30)
        assert_whole(double, running := sample(double, A1_TO_B, per_s=1000, size=1472))
    assert slowest_ms(running) < 10


def assert_reported_everywhere(sim, words):
    sim.run(2)
    for router in sim.scenario.routers:
        assert words in str(sim.show(router, "formation")["faults"])
    assert words in log_of(sim, "a1")


def test_a_repeated_car_number(start):
    sim = start(formations={"a": {"cars": [1, 2, 3]}}, config={"a3": {"formation": {"car": 2}}})
    assert_reported_everywhere(sim, "Two cars of formation a both have the number 2")
    assert source_seen(sim, ("a1-pc", "a2-pc")) == "10.64.1.10"
    assert reaches(sim, ("a2-pc", "a1-pc"))


def test_two_formations_with_one_name(start):
    formations = {"a": {"cars": [1, 2, 3]}, "b": {"cars": [1, 2]}}
    sim = start(formations=formations, config={"cars": {"formation": {"name": "a"}}})
    running = stream(sim, ("a1-pc", "a3-pc"), 3, per_s=1000)
    sim.couple("a:high", "b:low")
    assert_reported_everywhere(sim, "Two formations are both named a")
    assert_whole(sim, running)
    assert source_seen(sim, ("b1-pc", "b2-pc")) == "10.64.1.10"
    assert reaches(sim, ("b2-pc", "b1-pc"))
