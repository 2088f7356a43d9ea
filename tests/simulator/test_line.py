"""test-line: a train, four wayside routers in a ring with the centre, and three radios."""

import pytest

from netlab.experiments.ritp import line_for
from netlab.traffic.flows import GENERAL
from tests.lab.helpers import drops
from tests.simulator.helpers import (
    DOWN,
    EF,
    RESENT,
    UP,
    arrived_share,
    assert_whole,
    finish,
    log_of,
    rate_mbit,
    reaches,
    sample,
    source_seen,
    stream,
    streams,
    transfer,
)

LINE_M = 760


def way_to(sim, router, goal):
    return next(row["by"] for row in sim.show(router, "routes") if row["to"] == goal)


def wait_for_way(sim, router, goal, *ways):
    sim.wait_for(lambda: way_to(sim, router, goal) == [*ways], f"{router} to reach {goal}", 10)


def train_uses(sim):
    rows = sim.show("a1", "links")
    return [f"{row['medium']} at {row['peer']}" for row in rows if "rate" in row["chosen_for"]]


def stand_at(sim, post_m, way):
    sim.move("a", post_m)
    sim.wait_for(lambda: train_uses(sim) == [way], f"the train to use {way}", 10)


def drive(start, case, mode, *speeds_kmh):
    """The headline of `lab run ritp`: the share that arrives, up and down."""
    sim = start(**line_for(case, mode).model_dump() | {"formations": {"a": {"cars": [1]}}})
    sim.move("a", 0)
    sim.run(3)
    running = streams(sim, per_s=100)
    for speed_kmh in speeds_kmh:
        sim.move("a", None, speed_kmh)
        sim.run(LINE_M / abs(speed_kmh / 3.6))
    assert [twice for _, twice in finish(sim, *running)] == [0, 0]
    return sim, [arrived_share(each) for each in running]


@pytest.mark.parametrize("case", ["", "wrong table", "one access point"])
def test_switching_delivers_three_nines(start, case):
    _, arrived = drive(start, case, "switch", 60, -60)
    assert min(arrived) >= 0.999


def test_the_published_rate_rule_does_not_and_takes_no_notice_of_sections(start):
    sim, (_, down) = drive(start, "", "plain", 60)
    assert down < 0.99
    assert "the old link is down" in log_of(sim, "a1")
    assert "section" not in log_of(sim, "a1")


def test_a_run_along_the_line_and_what_the_next_one_learns_from_it(start):
    sim = start("test-line")
    running = streams(sim, per_s=100, dscp=RESENT)
    sim.move("a", 60, 100)
    sim.run(10)
    assert_whole(sim, *running)
    assert "section 4 ends" in log_of(sim, "a1")
    assert "earlier runs" not in log_of(sim, "a1")
    [resent] = [row for row in sim.show("a1", "classes") if row["name"] == "monitoring"]
    assert resent["confirmed"] == resent["sent"] == running[0].datagrams.sent

    sim.move("a", 60)
    sim.kill("a1")
    sim.start_routers("a1")
    stand_at(sim, 60, "mmwave at w4")
    sim.move("a", 60, 100)
    sim.run(2.2)  # it has not yet come to the fade
    assert "earlier runs lost packets at 0k1" in log_of(sim, "a1")


def test_relays_route_round_a_failed_link_and_a_failed_router(start):
    sim = start("test-line", config={"a1": {"media": {"wlan": {"shape": "4 Mbit/s"}}}})
    sim.link("lte", cut="both")
    stand_at(sim, 540, "wlan at w2")
    wait_for_way(sim, "ground", "a", "wlan at w2")
    wait_for_way(sim, "w2", "ground", "w1")

    bulk = transfer(sim, UP)
    sim.link("w1-w2", cut="up")
    sim.run(3)
    assert rate_mbit(sim, bulk, 1) > 2
    assert way_to(sim, "ground", "w2") == ["w4"]
    bulk.stop()
    sim.link("w1-w2", restore=True)
    wait_for_way(sim, "w2", "ground", "w1")

    bulk = transfer(sim, DOWN)
    sim.kill("w1")
    sim.run(4)
    assert rate_mbit(sim, bulk, 1) > 2
    bulk.stop()
    wait_for_way(sim, "ground", "w1")
    sim.start_routers("w1")
    wait_for_way(sim, "ground", "w2", "w1")
    assert all(drops(sim, router)["hop_limit"] == 0 for router in ("ground", "w2", "w3", "w4"))


def test_waysides_and_a_train_go_on_while_the_centre_is_down(start):
    sim = start("test-line", links={"wlan": {"loss": 0}})  # single datagrams must arrive
    sim.kill("ground")
    sim.kill("a1")
    sim.start_routers("a1")
    stand_at(sim, 680, "wlan at w1")
    sim.run(5)
    assert [way_to(sim, "w4", goal) for goal in ("a", "w1")] == [["wlan at w1"], ["w3"]]
    for one, other, sources in (
        ("w4-pc", "a1-pc", ["198.18.4.10", GENERAL]),
        ("a1-pc", "w2-pc", [GENERAL, "198.18.2.10"]),
        ("w1-pc", "w4-pc", ["198.18.1.10", "198.18.4.10"]),
    ):
        assert [source_seen(sim, way, 1472) for way in ((one, other), (other, one))] == sources


def test_the_train_leaves_a_wayside_that_is_cut_off(start):
    sim = start("test-line")
    stand_at(sim, 60, "mmwave at w4")
    for fibre in ("ground-w4", "w3-w4"):
        sim.link(fibre, cut="both")
    sim.run(5)
    assert train_uses(sim) == ["lte at ground"]
    assert reaches(sim, UP) and reaches(sim, DOWN)
    assert "w4 has no route to the ground" in log_of(sim, "a1")


def test_a_wayside_relays_between_two_trains(start):
    sim = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}},
        waysides=["w1"],
        links={
            "wlan": {"router": "a1", "to": "w1"},
            "wlan2": {"router": "b1", "to": "w1"},
            "lte": {"router": "b1"},
            "fibre": {"router": "w1"},
        },
        config={
            "cars": {"ritp": {"routes": ["100.64.0.0/10", "198.51.100.0/24"]}},
            "all": {"classes": {"control": {"dscp": EF, "mode": "duplicate", "resend": True}}},
        },
    )
    ways = ("a1-pc", "b1-pc"), ("b1-pc", "a1-pc")
    running = [stream(sim, way, 1, per_s=200, dscp=EF) for way in ways]
    sim.run(1)
    assert_whole(sim, *running)
    assert sim.show("a1", "classes")[0]["confirmed"] == 200
    sim.kill("ground")
    sim.run(5)
    assert [sample(sim, way).lost for way in ways] == [0, 0]
