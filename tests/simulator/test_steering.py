"""What every link does with nothing configured: it keeps the queue in the router."""

import math
from statistics import median

import pytest

from tests.lab.helpers import links
from tests.lab.loads import through_wayside, train
from tests.simulator.helpers import (
    DOWN,
    EF,
    SENDERS,
    UP,
    arrived_share,
    assert_whole,
    finish,
    flood,
    rate_mbit,
    sample,
    slowest_ms,
    stalling,
    states,
    streams,
    transfer,
)

DEEP = {"rate": "5mbit", "delay": 10, "buffer": "1 MB"}  # which holds 1.6 s
QUICK_MS = 60
each_way = pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])


def beside_a_flood(sim, way):
    """A small flow. The flood is twice what DEEP carries."""
    load = flood(sim, way, 10)
    sim.run(3)
    small = sample(sim, way)
    load.stop()
    sim.run(3)
    return small


@each_way
def test_a_deep_buffer_stays_empty_except_while_shaping_is_off(start, way):
    def shape(to):
        assert not sim.reload("a1", media={"lte": {"shape": to}})["needs_restart"]
        sim.run(2)

    sim = start(**train(lte=DEEP))
    assert slowest_ms(beside_a_flood(sim, way)) < QUICK_MS

    shape("2 Mbit/s")
    bulk = transfer(sim, way)
    sim.run(2)
    assert 1.7 < rate_mbit(sim, bulk, 3) < 2
    bulk.stop()
    shape("off")
    assert median(beside_a_flood(sim, way).delays_s) > 1
    shape("measured")
    assert slowest_ms(beside_a_flood(sim, way)) < QUICK_MS


@each_way
@pytest.mark.parametrize(("narrow", "wide"), [("wlan", "fibre"), ("fibre", "wlan")])
def test_the_bottleneck_may_be_on_either_side_of_a_wayside_router(start, way, narrow, wide):
    sim = start(**through_wayside(**{narrow: DEEP, wide: DEEP | {"rate": "50mbit"}}))
    assert slowest_ms(beside_a_flood(sim, way)) < QUICK_MS + DEEP["delay"]


def test_a_metered_links_rate_is_learnt_from_traffic_as_it_rises_and_falls(start):
    config = {
        "a1": {"media": {"lte": {"metered": True}}},
        "all": {"classes": {"control": {"dscp": EF, "priority": 0}}},
    }
    sim = start(**train(config, lte=DEEP))
    bulk = transfer(sim, DOWN)
    for mbit in (16, 3):
        sim.link("lte", rate=f"{mbit}mbit")
        sim.run(8)
        assert links(sim, "ground")["lte"]["rate_out_bps"] == pytest.approx(mbit * 1e6, rel=0.25)
        assert rate_mbit(sim, bulk, 2) > 0.75 * mbit
    assert slowest_ms(sample(sim, DOWN, dscp=EF)) < 100


@pytest.mark.parametrize(("change", "share"), [({"delay": 60}, 1), ({"loss": 5}, 0.92)], ids=str)
def test_neither_a_longer_route_nor_radio_loss_is_taken_for_congestion(start, change, share):
    sim = start(**train(lte=DEEP))
    before = flood(sim, UP, 3)
    sim.run(1)
    sim.link("lte", **change)
    sim.run(3)
    before.stop()
    after = flood(sim, UP, 3)
    sim.run(3)
    finish(sim, after)
    assert arrived_share(after) >= share
    assert 1000 * median(after.delays_s) < (DEEP | change)["delay"] + 20


def test_a_policer_is_found_and_no_longer_overrun(start):
    def counts():
        ends = ("a1", "packets_sent"), ("ground", "packets_received")
        return [links(sim, router)["lte"][count] for router, count in ends]

    sim = start(**train(lte={"rate": "50mbit", "delay": 20, "police": "5mbit"}))
    flood(sim, UP, 15)
    sim.run(10)
    before = counts()
    sim.run(10)
    sent, arrived = (now - then for now, then in zip(counts(), before, strict=True))
    assert arrived > 0.8 * sent
    assert arrived > 0.8 * 10 * 500  # the policer passes about 500 of them a second
    assert links(sim, "a1")["lte"]["rate_out_bps"] == pytest.approx(5e6, rel=0.3)


@pytest.mark.parametrize(("way", "other"), [("up", True), ("both", False)])
def test_a_stall_of_a_second_is_no_outage_and_no_log_line(start, tmp_path, way, other):
    slow = {"slow": {"rate": "2mbit", "buffer": "1 MB"}} if other else {}
    sim = start(**train(lte=stalling(tmp_path, way), **slow))
    sim.run(5)
    running, bulk = streams(sim), transfer(sim, UP)
    sim.run(3)
    lines = len(sim.log)
    sim.replay()
    for _ in range(30):
        sim.run(0.1)
        assert "down" not in [states(sim, router)["lte"] for router in SENDERS.values()]
    assert rate_mbit(sim, bulk, 3) > 5
    assert sim.log[lines:] == []
    assert_whole(sim, *running)


@pytest.mark.parametrize(("stall_s", "ends_after_s"), [(1, 0), (1, 0.6), (3, 2.6)])
def test_a_section_that_ends_while_the_other_link_stalls_loses_nothing(
    start, tmp_path, stall_s, ends_after_s
):
    """If the WLAN ends at once, the train cannot tell the ground of the stall."""
    section = {"name": "yard", "router": "w1", "medium": "wlan", "start": 0, "end": 500}
    lte = stalling(tmp_path, "both", seconds=stall_s)
    plan = through_wayside({"a1": {"sections": [section]}}, wlan={}, lte=lte)
    sim = start(**plan, line={"length": "1km"})
    sim.move("a", 510)
    sim.run(5)
    assert states(sim, "a1") == {"wlan": "up", "lte": "up"}
    running = streams(sim)
    sim.run(0.5)
    sim.replay()
    sim.run(ends_after_s)
    sim.link("wlan", cut="both")
    sim.run(stall_s + 2)
    assert_whole(sim, *running)


def test_a_lossy_link_is_covered_by_one_that_stalls(start, tmp_path):
    """Without spare copies, about 40 are lost each way. With them, the queue may still drop one."""
    sim = start(**through_wayside(wlan={}, lte=stalling(tmp_path, "both", seconds=2)))
    sim.link("wlan", loss=20)
    running = streams(sim, per_s=100)
    sim.run(3)
    sim.replay()
    sim.run(3)
    finish(sim, *running)
    assert max(each.delays_s[300:].count(math.inf) for each in running) <= 1
