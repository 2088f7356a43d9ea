"""The faults that break multi-link tunnels, on the scenario `two-radios`."""

import pytest

from tests.lab.helpers import drops, links
from tests.lab.loads import train
from tests.simulator.helpers import (
    DOWN,
    EF,
    RESENT,
    SENDERS,
    UP,
    assert_whole,
    finish,
    flood,
    log_of,
    reaches,
    sample,
    slowest_ms,
    states,
    stream,
    streams,
)
from trainrouterd.ritp.link.peer import FORGET_AFTER_S


@pytest.fixture
def sim(start):
    sim = start("two-radios")
    sim.run(5)
    return sim


@pytest.mark.parametrize(("killed", "other"), [("a1", "ground"), ("ground", "a1")])
def test_an_end_returns_after_it_has_been_forgotten(sim, killed, other):
    sim.kill(killed)
    sim.run(FORGET_AFTER_S + 5)
    assert not any(row["bytes_sent"] for row in sim.show(other, "links"))
    sim.start_routers(killed)
    sim.wait_for(lambda: reaches(sim, DOWN) and reaches(sim, UP), "traffic to return", 10)


@pytest.mark.parametrize("after_s", [1.01, 1.5, 1.99])
def test_failover_at_one_packet_a_second_loses_nothing(sim, after_s):
    running = streams(sim, per_s=1)
    sim.run(after_s)
    sim.link("wlan", cut="both")
    sim.run(5)
    assert_whole(sim, *running)


@pytest.mark.parametrize("medium", ["wlan", "lte"])
def test_duplicate_mode_delivers_each_datagram_once_and_at_once_through_a_cut(sim, medium):
    sim.link("lte", delay=20)
    sim.run(2)
    running = streams(sim, 5, per_s=2000, dscp=EF)
    sim.run(2)
    sim.link(medium, cut="both")
    sim.run(3)
    assert_whole(sim, *running)
    assert max(map(slowest_ms, running)) < 50
    assert states(sim, "a1")[medium] == "down"
    assert drops(sim, "ground")["duplicate"] > 0


def test_clean_media_report_no_loss_and_a_lossy_one_only_its_own(sim):
    def lossy():
        rows = [row for router in ("a1", "ground") for row in sim.show(router, "links")]
        return {row["medium"] for row in rows if row["loss_out"] or row["loss_in"]}

    running = [each for dscp in (0, RESENT, EF) for each in streams(sim, 12, per_s=300, dscp=dscp)]
    sim.run(2)
    assert lossy() == set()
    sim.link("lte", loss=10)
    sim.run(10)
    assert 0.07 < links(sim, "a1")["lte"]["loss_out"] < 0.13
    assert lossy() == {"lte"}
    assert_whole(sim, *running)


@pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
def test_a_saturated_medium_is_not_taken_for_dead(sim, way):
    running = streams(sim, 3, per_s=200, dscp=EF)
    flood(sim, way, 150, 2)  # three times what wlan carries
    sim.run(3)
    assert "is down" not in log_of(sim, "a1") + log_of(sim, "ground")
    assert_whole(sim, *running)


def test_a_resent_class_loses_nothing_on_lossy_media_and_others_are_never_resent(sim):
    for medium in ("wlan", "lte"):
        sim.link(medium, loss=15)
    resent, other = (
        streams(sim, 2, per_s=1000, dscp=RESENT),
        stream(sim, UP, 2, per_s=1000, dscp=EF),
    )
    sim.run(2)
    assert_whole(sim, *resent)
    [(lost, twice)] = finish(sim, other)
    assert lost > 0 == twice
    assert [row["resent"] > 0 for row in sim.show("a1", "classes")] == [False, True, False]


@pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
@pytest.mark.parametrize("shape", ["9 Mbit/s", "measured"])
def test_control_passes_a_flood_on_a_shaped_medium(start, shape, way):
    config = {
        "a1": {"media": {"lte": {"shape": shape}}},
        "all": {"classes": {"control": {"dscp": EF, "priority": 0}}},
    }
    sim = start(**train(config, lte={"rate": "10mbit", "delay": 25}))
    flood(sim, way, 16, 3)
    assert slowest_ms(sample(sim, way, 3, per_s=100, dscp=EF)) < 25 + 50
    assert drops(sim, SENDERS[way])["queue_full"] > 0


def test_a_packet_that_waited_while_its_repeat_was_delivered_does_not_outlive_a_restart(start):
    sim = start("two-radios")
    sim.run(2)
    running = stream(sim, DOWN, 3, per_s=2000, dscp=RESENT)
    for medium, after_s in ("lte", 0.2), ("wlan", 0.1):  # no feedback opens the windows
        sim.run(after_s)
        sim.link(medium, cut="up")
    sim.run(0.3)
    sim.kill("a1")
    for medium in ("wlan", "lte"):
        sim.link(medium, cut=None)
    sim.run(0.5)
    sim.start_routers("a1")
    sim.run(5)
    assert drops(sim, "a1")["before_start"] > 0
    assert running.datagrams.twice == 0


@pytest.mark.parametrize("delay", [0, 3, 10])
def test_a_small_flow_does_not_wait_for_the_window_of_a_link_that_is_cut(start, delay):
    sim = start("two-radios", links={name: {"delay": delay} for name in ("wlan", "lte")})
    sim.run(3)
    running = streams(sim, 3, per_s=1000) + streams(sim, 3, per_s=1000, dscp=EF)
    sim.run(2)
    sim.link("wlan", cut="both")
    sim.run(1)
    assert_whole(sim, *running)
    assert max(map(slowest_ms, running)) < 40 + 3 * delay
