"""Which of a train's two links carries a switched class."""

import tomllib

import pytest
import tomli_w

from tests.lab.helpers import links
from tests.lab.loads import shares, train
from tests.simulator.helpers import (
    DOWN,
    EF,
    RESENT,
    SENDERS,
    UP,
    assert_whole,
    carriers,
    finish,
    log_of,
    rate_mbit,
    sample,
    slowest_ms,
    states,
    stream,
    streams,
    transfer,
)

METERED = {"a1": {"media": {"lte": {"metered": True}}}}


def assert_carried_by(sim, medium, **keys):
    assert [carriers(sim, way, **keys) for way in SENDERS] == [{medium}] * 2


@pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
def test_a_clean_slow_link_beats_a_fast_one_that_loses_half(start, way):
    sim = start(**train(wlan={"rate": "28mbit"}, lte={"rate": "5mbit"}))
    sim.run(5)
    assert_carried_by(sim, "wlan")
    sim.link("wlan", loss=50)
    bulk = transfer(sim, way)
    sim.run(3)
    with shares(sim, SENDERS[way]) as share:
        assert rate_mbit(sim, bulk, 5) > 4
    assert share["lte"] > 0.9


def test_delay_counts_against_rate_and_can_be_preferred(start):
    classes = {"all": {"classes": {"quick": {"dscp": EF, "prefer": "delay"}}}}
    sky, lte = {"rate": "25mbit", "delay": 300}, {"rate": "20mbit", "delay": 15}
    sim = start(**train(classes, sky=sky, lte=lte))
    sim.run(5)
    assert max(slowest_ms(sample(sim, way)) for way in SENDERS) < 20

    sim.link("sky", delay=100, rate="50mbit")
    sim.link("lte", rate="3mbit")
    sim.run(30)
    assert_carried_by(sim, "sky")
    assert max(slowest_ms(sample(sim, way, dscp=EF)) for way in SENDERS) < 40


def test_an_idle_quick_link_takes_nothing_from_tcp_on_a_distant_one(start):
    sim = start(**train(far={"rate": "20mbit", "delay": 100}, near={"rate": "5mbit", "delay": 10}))
    sim.run(5)
    with shares(sim, "a1") as share:
        assert rate_mbit(sim, transfer(sim, UP, congestion="bbr"), 10) > 10
    assert share["far"] > 0.95


def test_a_little_loss_or_reordering_sends_next_to_nothing_by_a_metered_link(start):
    wlan, lte = {"rate": "50mbit", "delay": 5}, {"rate": "20mbit", "delay": 25}
    sim = start(**train(METERED, wlan=wlan, lte=lte))
    sim.run(5)
    sim.link("wlan", loss=0.2, reorder=1)
    with shares(sim, "a1", "packets_sent") as up, shares(sim, "ground", "packets_sent") as down:
        running = streams(sim, 10, per_s=500)
        sim.run(10)
    assert [twice for _, twice in finish(sim, *running)] == [0, 0]
    assert max(up["lte"], down["lte"]) < 0.02


def test_a_metered_link_that_is_throttled_is_left(start):
    wlan, lte = {"rate": "10mbit", "delay": 10}, {"rate": "25mbit", "delay": 20}
    sim = start(**train(METERED, wlan=wlan, lte=lte))
    sim.run(5)
    bulk = transfer(sim, DOWN)
    assert rate_mbit(sim, bulk, 3) > 10
    sim.link("lte", rate="1mbit")
    sim.run(10)
    with shares(sim, "ground") as share:
        assert rate_mbit(sim, bulk, 3) > 7
    assert share["wlan"] > 0.95


def test_a_link_that_keeps_failing_is_shunned_for_longer(start):
    def carries_again():
        with shares(sim, "a1", "packets_sent") as share:
            sim.run(0.25)
        return share["lte"] < 0.1

    sim = start(**train(wlan={"rate": "50mbit"}, lte={"rate": "10mbit"}))
    running, shunned_s = stream(sim, UP, per_s=200), []
    sim.run(5)
    for _ in range(3):
        sim.link("wlan", cut="both")
        sim.run(1)
        sim.link("wlan", restore=True)
        since = sim.now
        sim.wait_for(carries_again, "the WLAN's return")
        shunned_s.append(sim.now - since)
    assert shunned_s[0] < 5 < shunned_s[-1]
    assert_whole(sim, running)


def test_near_equal_media_do_not_flap(start):
    config = {"a1": {"media": {"lte": {"metered": False}}}}
    sim = start("two-radios", links={"wlan": {"rate": "21mbit"}}, config=config)
    running = streams(sim, per_s=200)
    sim.run(3)
    before = log_of(sim, "a1")
    with shares(sim, "a1", "packets_sent") as share:
        sim.run(30)
    assert max(share.values()) > 0.99
    assert log_of(sim, "a1") == before
    assert_whole(sim, *running)


def test_the_order_of_media_in_the_file_changes_no_choice(start):
    def choices():
        sim.run(10)
        return {name: row["chosen_for"] for name, row in links(sim, "a1").items()}

    sim = start("two-radios")
    best = {"wlan": ["cost", "delay", "duplicate", "loss", "rate"], "lte": ["duplicate"]}
    assert choices() == best
    settings = tomllib.loads((sim.folder / "a1.toml").read_text())
    settings["media"] = dict(reversed(settings["media"].items()))
    sim.write("a1.toml", tomli_w.dumps(settings))
    sim.kill("a1")
    sim.start_routers("a1")
    assert choices() == best


@pytest.mark.parametrize("cut", ["up", "down", "both"])
def test_switch_mode_leaves_a_cut_medium_and_returns(start, cut):
    sim = start("two-radios")
    sim.run(5)
    running = streams(sim)
    sim.run(1)
    sim.link("wlan", cut=cut)
    sim.run(5)
    assert_whole(sim, *running)
    assert max(map(slowest_ms, running)) < 300
    assert_carried_by(sim, "lte")
    assert states(sim, "a1")["wlan"] == "down"
    sim.link("wlan", restore=True)
    sim.run(10)
    assert_carried_by(sim, "wlan")


def test_classes_follow_rate_and_loss_as_measured_while_idle(start):
    sim = start("two-radios")
    sim.link("wlan", loss=10)
    sim.wait_for(lambda: links(sim, "a1")["wlan"]["loss_out"] > 0.04, "the loss to show")
    assert links(sim, "a1")["lte"]["loss_out"] == 0
    sim.run(5)
    assert carriers(sim, UP, dscp=RESENT) == {"lte"}

    sim.link("wlan", loss=0, rate="2mbit")
    sim.run(30)
    assert states(sim, "a1")["wlan"] == "up"
    assert_carried_by(sim, "lte")
