"""The radios of a formation, and of those coupled to it, as one set."""

import pytest

from tests.lab.helpers import drops, links
from tests.lab.loads import shares
from tests.lab.test_lending import CLASSES, ONLY_LENDS, both_ends
from tests.simulator.helpers import (
    EF,
    RESENT,
    SENDERS,
    UP,
    assert_whole,
    finish,
    flood,
    rate_mbit,
    reaches,
    sample,
    slowest_ms,
    source_seen,
    states,
    stream,
    streams,
    transfer,
)

B_UP, B_DOWN = ("b1-pc", "office"), ("office", "b1-pc")


def wait_for_links(sim, router, expected):
    sim.wait_for(lambda: states(sim, router) == expected, f"{router} to have {expected}", 10)


def lead_and_other(sim):
    lead = sim.wait_for(lambda: sim.lead_of("a2"), "a lead")
    [other] = {"a1", "a3"} - {lead}
    return lead, other


@pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
def test_one_connection_fills_the_radios_of_two_cars(start, way):
    sim = start(**both_ends({"a3": ONLY_LENDS}, rate="5mbit", delay=10))
    bulk = transfer(sim, way)
    sim.run(2)
    with shares(sim, SENDERS[way]) as share:
        assert rate_mbit(sim, bulk, 3) > 8
    assert share == pytest.approx({"lte1": 0.5, "a.3.lte3": 0.5}, abs=0.1)


def test_a_duplicated_class_outlasts_either_radio_and_the_car_that_lends(start):
    sim = start(**both_ends({"a3": ONLY_LENDS}, rate="10mbit"))
    both = {"lte1": "up", "a.3.lte3": "up"}
    running = streams(sim, per_s=200, dscp=EF)
    for link, name in (("lte3", "a.3.lte3"), ("lte1", "lte1")):
        sim.link(link, cut="both")
        wait_for_links(sim, "a1", both | {name: "down"})
        sim.link(link, restore=True)
        wait_for_links(sim, "a1", both)
        sim.run(1)
    sim.kill("a3")
    wait_for_links(sim, "a1", {"lte1": "up"})
    assert_whole(sim, *running)
    assert max(map(slowest_ms, running)) < 50


def test_a_lent_medium_keeps_the_settings_of_its_own_car(start):
    limit = {"port": "lte3", "source": "10.64.2.0/24", "rate": "10 pps"}
    lender = ONLY_LENDS | {"limits": [limit], "media": {"lte3": {"quota": "10 MB/month"}}}
    sim = start(**both_ends({"a3": lender}))
    sim.link("lte1", cut="both")
    wait_for_links(sim, "a1", {"lte1": "down", "a.3.lte3": "up"})
    held = sample(sim, ("a2-pc", "office"), 5, per_s=100)
    assert 50 <= 500 - held.lost <= 70
    assert drops(sim, "a1")["over_limit"] == held.lost

    flood(sim, UP, 10, 1)
    sim.run(1)
    sim.reload("a3", media={"lte3": {"quota": "1 MB/month", "quota_priority": 1}})
    sim.run(5)
    assert [links(sim, each)["a.3.lte3"]["worst_priority"] for each in ("a1", "ground")] == [1, 1]


def test_each_half_of_a_cut_formation_stays_in_contact_and_nothing_comes_twice(start):
    def trains():
        routes = sim.show("ground", "routes")
        return {row["to"]: row["networks"] for row in routes if row["kind"] == "train"}

    def in_contact():
        sim.run(5)
        ways = {car: (f"{car}-pc", "office") for car in ("a1", "a2", "a3")}
        return {car for car, way in ways.items() if reaches(sim, way) and reaches(sim, way[::-1])}

    sim = start(**both_ends())
    _, other = lead_and_other(sim)
    running = [
        stream(sim, way, dscp=dscp)
        for terminal in ("a1-pc", "a3-pc")
        for way in ((terminal, "office"), ("office", terminal))
        for dscp in (EF, RESENT)
    ]
    whole = {"a": ["100.64.0.0/22"]}
    sim.kill("a2")
    assert in_contact() == {"a1", "a3"}
    assert trains() == whole | {f"a.part.{other}": [f"100.64.{other[1]}.0/24"]}
    sim.start_routers("a2")
    assert in_contact() == {"a1", "a2", "a3"}
    assert trains() == whole

    lead, other = lead_and_other(sim)
    sim.kill("a2")
    assert in_contact() == {"a1", "a3"}
    sim.kill(lead)
    assert in_contact() == {other}
    sim.wait_for(lambda: trains() == whole, "the part to become the train")
    assert [twice for _, twice in finish(sim, *running)] == [0] * 8


def test_a_coupled_formation_borrows_only_what_is_lent(start):
    sim = start(
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1]}},
        links={
            name: {"router": router, "rate": "5mbit"}
            for name, router in (("lte", "a1"), ("own", "b1"), ("sat", "a1"))
        },
        config={"a1": {"media": {"lte": {"lend": True}}}, "all": {"classes": CLASSES}},
    )
    both = {"own": "up", "a.1.lte": "up"}
    sim.link("own", cut="both")
    assert not reaches(sim, B_UP)
    sim.couple("a:high", "b:high")
    sim.run(5)
    assert states(sim, "b1") == both | {"own": "down"}
    assert reaches(sim, B_DOWN)
    assert source_seen(sim, B_UP) == "100.65.1.10"
    assert set(links(sim, "a1")) == {"lte", "sat"}

    sim.link("own", restore=True)
    wait_for_links(sim, "b1", both)
    bulk = transfer(sim, B_UP)
    sim.run(3)
    assert rate_mbit(sim, bulk, 2) > 7
    sim.uncouple("a", "b")
    sim.run(2)
    assert states(sim, "b1") == {"own": "up"}
    assert rate_mbit(sim, bulk, 2) > 3.5
    bulk.stop()

    [account] = sim.show("a1", "lending")
    assert (account["medium"], account["formation"], account["car"]) == ("lte", "b", None)
    assert account["bytes_sent"] > 1_000_000
    sim.kill("a1")
    sim.start_routers("a1")
    sim.run(1)
    assert sim.show("a1", "lending") == [account]

    sim.couple("a:high", "b:low")
    wait_for_links(sim, "b1", both)
    sim.reload("a1", media={"lte": {"quota": "100 kB/month"}})
    bulk = transfer(sim, B_UP)
    sim.wait_for(lambda: "quota is spent" in str(links(sim, "b1")["a.1.lte"]), "the quota", 10)
    bulk.stop()
    sim.reload("a1", media={"lte": {"lend": False}})
    wait_for_links(sim, "b1", {"own": "up"})


def test_sections_and_the_table_go_by_each_antenna(start):
    """Only car 1 has a receiver, and the antenna in car 3 is 400 m further down the line."""
    cells = [{"router": "w1", "start": "1k000m", "end": "1k200m"}]
    sim = start(
        formations={"a": {"cars": [1, 2, 3], "car_length": "200m"}},
        line={"length": "3km"},
        waysides=["w1"],
        links={
            "lte": {"router": "a1"},
            "wlan": {"router": "a3", "cells": cells},
            "fibre": {"router": "w1"},
        },
        config={
            "a1": {"position": {"high_end": "down"}},
            "a3": ONLY_LENDS | {"position": False},
        },
    )
    sim.move("a", 1100)
    wait_for_links(sim, "a1", {"lte": "up", "a.3.wlan": "up"})
    sim.run(10)
    newest = sim.show("a1", "media", rows=1)
    posts_m = {row["medium"]: row["post_m"] for row in newest}
    assert posts_m == pytest.approx({"lte": 700, "a.3.wlan": 1100}, abs=1)


def test_a_formation_with_no_radio_at_all_can_borrow(start):
    sim = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}},
        couplings=[("a:low", "b:low")],
        links={"lte": {"router": "a1"}},
        config={"a1": {"media": {"lte": {"lend": True}}}, "b1": {"ritp": {"lead": True}}},
    )
    sim.run(5)
    assert reaches(sim, B_UP) and reaches(sim, B_DOWN)
