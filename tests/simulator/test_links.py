"""Ordinary links on which a tunnel is easily worse than none."""

import pytest

from netlab.scenario import Scenario
from netlab.simulator.simulation import Simulation
from netlab.traffic.workloads import Flow, percentile
from tests.lab.helpers import links
from tests.lab.loads import bonded, train
from tests.simulator.helpers import (
    DOWN,
    EF,
    SENDERS,
    UP,
    assert_whole,
    carriers,
    flood,
    log_of,
    rate_mbit,
    slowest_ms,
    stream,
    streams,
    transfer,
)

each_way = pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
each_mode = pytest.mark.parametrize("plan", [train, bonded], ids=["switched", "bonded"])
LTE = {"rate": "10mbit", "delay": 20}


def p95_ms(running):
    return 1000 * percentile(running.delays_s, 95)


@each_mode
@pytest.mark.parametrize("buffer", ["125 kB", "500 kB"])
def test_it_holds_its_own_beside_a_neighbours_tcp_and_then_empties_the_queue(start, plan, buffer):
    sim = start(**plan(lte=LTE | {"buffer": buffer}))
    download = transfer(sim, DOWN)
    sim.run(3)
    sim.link("lte", neighbour="down")
    sim.run(8)
    assert 2.5 < rate_mbit(sim, download, 20) < 7.5
    sim.link("lte", neighbour=None)
    sim.run(25)
    control = stream(sim, DOWN, 5, dscp=EF)
    assert rate_mbit(sim, download, 6) > 8
    assert p95_ms(control) < 70


@pytest.mark.parametrize(
    "conditions",
    [{"wander": 30}, {"jitter": 4, "steps": [0, 15, 4, 40], "step_every": 6, "step_hold": 100}],
    ids=["wanders", "steps"],
)
def test_delay_that_is_the_links_own_does_not_slow_it(start, conditions):
    sim = start(**train(lte=LTE | {"buffer": "250 kB"} | conditions))
    download = transfer(sim, DOWN)
    sim.run(3)
    assert rate_mbit(sim, download, 24) > 7.5


def test_three_links_in_one_cell_do_not_take_each_other_for_neighbours(start):
    cell = {"delay": 20, "trace": {"up": "steady:10mbit", "down": "steady:10mbit"}}
    sim = start(
        **bonded(one=cell, two={"delay": 28, "shares": "one"}, three={"delay": 40, "shares": "one"})
    )
    download = transfer(sim, DOWN)
    sim.run(15)
    call = stream(sim, DOWN, 5)
    assert rate_mbit(sim, download, 6) > 7.5
    assert p95_ms(call) < 100


@each_mode
@each_way
def test_a_burst_that_the_link_can_carry_is_not_dropped(start, plan, way):
    sim = start(**plan(lte=LTE))
    pictures = stream(sim, way, 12, per_s=0.25, burst=400, size=1300)
    sim.run(12)
    assert_whole(sim, pictures)


@each_mode
@pytest.mark.parametrize("rate_up", ["100kbit", "200kbit"])
def test_a_download_is_not_held_back_by_a_weak_uplink(start, plan, rate_up):
    settings = plan(lte=LTE | {"rate_up": rate_up, "buffer": "100 kB"})
    with Simulation(Scenario(**settings), routers=False) as bare:
        download = bare.send(Flow(kind="transfer", sender=DOWN[0], receiver=DOWN[1]), by="lte")
        bare.run(8)
        alone_mbit = rate_mbit(bare, download, 15)
    sim = start(**settings)
    download = transfer(sim, DOWN)
    sim.run(8)
    assert rate_mbit(sim, download, 15) > max(alone_mbit, 6)


def test_our_own_small_flows_on_a_slow_link_are_not_taken_for_a_neighbour(start):
    sim = start(**bonded(lte={"rate": "500kbit", "delay": 20, "buffer": "500 kB"}))
    download, calls = transfer(sim, DOWN), [stream(sim, DOWN, dscp=dscp) for dscp in (0, EF)]
    sim.run(20)
    control = stream(sim, DOWN, 20, per_s=5, dscp=EF)
    assert rate_mbit(sim, download, 21) > 0.15
    assert p95_ms(control) < 130
    assert_whole(sim, *calls)


def test_a_very_slow_link_keeps_a_queue_of_about_one_packet(start):
    sim = start(**bonded(radio={"rate": "64kbit", "delay": 100, "buffer": "24 kB"}))
    download = transfer(sim, DOWN)
    sim.run(20)
    control = stream(sim, DOWN, 20, per_s=1, dscp=EF)
    assert rate_mbit(sim, download, 22) > 0.035
    assert p95_ms(control) < 700


def test_probes_do_not_delay_a_call_on_a_slow_line(start):
    dsl = {"rate": "13mbit", "rate_up": "1mbit", "delay": 10}
    sim = start(**bonded(dsl=dsl, lte={"rate": "25mbit", "delay": 35, "jitter": 7}))
    sim.run(5)
    calls = streams(sim, 20, size=172)
    sim.run(20)
    assert_whole(sim, *calls)
    assert all(1000 * percentile(call.delays_s, 99) < 45 for call in calls)


@each_mode
@each_way
def test_a_link_that_begins_to_lose_large_packets_is_given_smaller_ones(start, plan, way):
    sim = start(**plan(lte=LTE))
    bulk = transfer(sim, way)
    sim.run(3)
    sim.link("lte", mtu=1400)
    sim.run(10)
    assert rate_mbit(sim, bulk, 5) > 6


def test_a_link_that_others_swamp_is_not_taken_for_a_narrow_one(start):
    sim = start(**train(lte=LTE, wlan={"rate": "10mbit", "delay": 5}))
    sim.link("wlan", load="40mbit", cut="both")
    sim.run(5)
    sim.link("wlan", cut=None)
    sim.run(20)
    assert links(sim, "a1")["wlan"]["loss_out"] > 0.1
    assert "ritp.mtu" not in log_of(sim, "a1")


@each_way
def test_a_flow_that_the_carrier_slows_gets_a_new_port(start, way):
    sim = start(**train(lte=LTE | {"throttle": "500kbit", "throttle_after": "8 MB"}))
    bulk = transfer(sim, way)
    assert rate_mbit(sim, bulk, 45) > 7


@each_way
@pytest.mark.parametrize("mode", ["switch", "bond"])
def test_a_link_that_drops_a_mark_is_given_unmarked_datagrams(start, mode, way):
    settings = {"all": {"classes": {"video": {"dscp": 34, "mode": mode}}}}
    sim = start(**train(settings, lte=LTE | {"drops_dscp": 34}))
    first = flood(sim, way, 4, 4, dscp=34)
    sim.run(4)
    assert slowest_ms(first) > 200
    later = flood(sim, way, 4, 10, dscp=34)
    sim.run(10)
    assert_whole(sim, later)


def test_a_connection_opens_by_whichever_link_turns_out_quicker(start):
    sim = start(**bonded(one=LTE, two=LTE | {"delay": 25}))
    sim.run(3)
    sim.link("one", delay=400)
    download = transfer(sim, DOWN)
    sim.run(0.06)
    [tally] = [row for row in sim.show("a1", "classes") if row["name"] == "rest"]
    assert tally["copies"] > tally["sent"] and not tally["resent"]
    assert rate_mbit(sim, download, 5) > 5


@pytest.mark.parametrize("batch_ms", [10, 40])
def test_a_modem_that_delivers_in_batches_is_not_taken_for_a_fast_one(start, batch_ms):
    sim = start(
        **train(
            slow={"rate": "6mbit", "delay": 20, "batch": batch_ms}, fast=LTE | {"rate": "20mbit"}
        )
    )
    sim.run(15)
    for _ in range(5):
        sim.run(7)
        slow = links(sim, "a1")["slow"]
        assert max(slow["rate_out_bps"], slow["rate_in_bps"]) < 18e6
    assert carriers(sim, UP) == carriers(sim, DOWN) == {"fast"}
