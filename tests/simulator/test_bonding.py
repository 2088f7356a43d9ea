"""One class over several links at once."""

import pytest

from tests.lab.loads import BOND, bonded, shares, through_wayside
from tests.simulator.helpers import (
    DOWN,
    SENDERS,
    UP,
    assert_whole,
    flood,
    rate_mbit,
    stalling,
    transfer,
)
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.media import callee

LTE = {
    "lte1": {"rate": "8mbit", "delay": 10},
    "lte2": {"rate": "5mbit", "delay": 25},
    "lte3": {"rate": "3mbit", "delay": 40},
}
each_way = pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])


def assert_once_and_in_order(sim, *running):
    """A flow's first few datagrams go as a small flow's, which are not put in order."""
    assert_whole(sim, *running)
    assert max(each.datagrams.overtaken for each in running) <= 7


def assert_tcp_fills(sim, way, router, **rates_mbit):
    """One connection takes these media from that router, and no other."""
    bulk = transfer(sim, way)
    sim.run(4)
    with shares(sim, router) as share:
        assert rate_mbit(sim, bulk, 4) > 0.75 * sum(rates_mbit.values())
    assert {medium for medium, each in share.items() if each > 0.02} == rates_mbit.keys()
    bulk.stop()


@each_way
def test_bulk_takes_every_link_and_arrives_once_and_in_order(start, way):
    sim = start(**bonded(**LTE))
    assert_tcp_fills(sim, way, SENDERS[way], lte1=8, lte2=5, lte3=3)
    sim.run(1)
    running = flood(sim, way, 9, 3)  # more than any one link carries
    sim.run(3)
    assert_once_and_in_order(sim, running)


@pytest.mark.parametrize("mishap", [None, {"loss": 5}, {"cut": "both"}, {"cut": "up"}], ids=str)
def test_a_link_that_stalls_loses_or_is_cut_costs_only_a_pause(start, tmp_path, mishap):
    sim = start(**bonded(lte1=stalling(tmp_path, "both"), lte2=LTE["lte2"]))
    sim.run(3)
    running = [flood(sim, way, 2, 4) for way in SENDERS]
    sim.run(1)
    sim.link("lte1", **mishap) if mishap else sim.replay()
    sim.run(3)
    assert_once_and_in_order(sim, *running)


def test_tcp_goes_on_over_the_link_that_is_left(start):
    sim = start(**bonded(lte1=LTE["lte1"], lte2=LTE["lte2"]))
    bulk = transfer(sim, UP)
    sim.run(3)
    sim.link("lte1", cut="up")
    sim.run(2)
    assert rate_mbit(sim, bulk, 3) > 0.75 * 5
    sim.link("lte1", restore=True)
    sim.run(5)
    assert rate_mbit(sim, bulk, 3) > 0.75 * 13


@pytest.mark.parametrize("router", ["a1", "ground"])
def test_a_connection_outlasts_a_restart_of_either_end(start, router):
    sim = start(**bonded(**LTE))
    running = [transfer(sim, way) for way in (UP, DOWN)]
    sim.run(1)
    sim.kill(router)
    sim.start_routers(router)
    sim.run(8)
    assert min(rate_mbit(sim, bulk, 1) for bulk in running) > 5


def test_new_keys_cost_no_packet_and_no_order(start, monkeypatch):
    renewals, renew = [], Adjacency.renew
    monkeypatch.setattr(callee, "KEY_LIFETIME_DATAGRAMS", 300)
    monkeypatch.setattr(Adjacency, "renew", lambda *a, **k: renewals.append(renew(*a, **k)))
    sim = start(**bonded(**LTE))
    running = [flood(sim, way, 4, 10) for way in SENDERS]
    sim.run(10)
    assert_once_and_in_order(sim, *running)
    assert len(renewals) >= 10


@each_way
def test_preferring_cost_it_takes_only_the_cheapest_links_that_are_up(start, way):
    config = {
        "all": {"classes": {"rest": {"prefer": "cost"}}},
        "a1": {"media": {"lte1": {"metered": True}}},
    }
    sim = start(**bonded(config, **LTE))
    assert_tcp_fills(sim, way, SENDERS[way], lte2=5, lte3=3)
    for medium in ("lte2", "lte3"):
        sim.link(medium, cut="both")
    assert_tcp_fills(sim, way, SENDERS[way], lte1=8)
    sim.link("lte2", restore=True)
    sim.run(5)
    assert_tcp_fills(sim, way, SENDERS[way], lte2=5)


@pytest.mark.parametrize(("narrow", "wide"), [("wlan", "fibre"), ("fibre", "wlan")])
def test_a_link_through_a_wayside_router_bonds_with_a_direct_one(start, narrow, wide):
    hops = {narrow: {"rate": "6mbit", "delay": 5, "buffer": "1 MB"}, wide: {"rate": "50mbit"}}
    sim = start(**through_wayside(BOND, lte=LTE["lte2"], **hops))
    assert_tcp_fills(sim, UP, "a1", wlan=6, lte=5)
    assert_tcp_fills(sim, DOWN, "ground", fibre=6, lte=5)
    for way in (("a1-pc", "w1-pc"), ("w1-pc", "a1-pc")):
        bulk = transfer(sim, way)
        assert rate_mbit(sim, bulk, 1) > 3
        bulk.stop()


def test_traffic_between_trains_is_bonded_up_and_again_down(start):
    routes = {"cars": {"ritp": {"routes": ["198.51.100.0/24", "100.64.0.0/10"]}}}
    of_a = {name: LTE[name] for name in ("lte1", "lte2")}
    of_b = {f"{name}-b": link | {"router": "b1"} for name, link in of_a.items()}
    plan = bonded(routes, **of_a, **of_b)
    plan["formations"]["b"] = {"cars": [1]}
    sim = start(**plan)
    assert_tcp_fills(sim, ("a1-pc", "b1-pc"), "a1", lte1=8, lte2=5)
