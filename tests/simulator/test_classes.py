"""What a class's keys promise: priority, share, media, spilling, and a deadline."""

from itertools import product

import pytest

from netlab.traffic.workloads import Flow
from tests.lab.loads import shares, through_wayside, train
from tests.simulator.helpers import (
    DOWN,
    EF,
    SENDERS,
    UP,
    assert_whole,
    finish,
    flood,
    rate_mbit,
    sample,
    slowest_ms,
    stalling,
    stream,
    transfer,
)

each_way = pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
ONE, OTHER = 34, 10
LTE = {"rate": "10mbit", "delay": 20}
MODES = {
    "switch": {},
    "bond": {"mode": "bond"},
    "cheap bond": {"mode": "bond", "prefer": "cost"},
    "duplicate": {"mode": "duplicate"},
}


def classes(one, other=None, **more):
    listed = {"control": {"dscp": EF, "priority": 0}, "one": {"dscp": ONE} | one}
    return {"all": {"classes": listed | {"other": {"dscp": OTHER} | (other or {})}}} | more


def rates_mbit(sim, seconds, *transfers):
    before = [each.sink.received for each in transfers]
    sim.run(seconds)
    return [8e-6 * (t.sink.received - n) / seconds for t, n in zip(transfers, before, strict=True)]


def came_mbit(sim, running, seconds):
    before = running.datagrams.sent - running.lost
    sim.run(seconds)
    return (running.datagrams.sent - running.lost - before) / 100 / seconds


@pytest.mark.parametrize(("better", "worse"), list(product(MODES, ["switch", "bond"])))
def test_priority_holds_between_any_two_modes(start, better, worse):
    sim = start(**train(classes(MODES[better] | {"priority": 1}, MODES[worse]), lte=LTE))
    for way in SENDERS:
        last = transfer(sim, way, dscp=OTHER)
        sim.run(2)
        first = transfer(sim, way, dscp=ONE)
        sim.run(4)
        assert rates_mbit(sim, 3, first, last)[0] > 8
        first.stop()
        last.stop()
        sim.run(2)


@each_way
@pytest.mark.parametrize(("better", "worse"), [("switch",) * 2, ("bond",) * 2, ("bond", "switch")])
def test_a_share_is_kept_from_better_priorities_but_not_from_priority_0(start, way, better, worse):
    config = classes(MODES[better] | {"priority": 1}, MODES[worse] | {"share": "20%"})
    sim = start(**train(config, lte=LTE))
    first, last = (flood(sim, way, 15, dscp=dscp) for dscp in (ONE, OTHER))
    sim.run(3)
    assert came_mbit(sim, last, 4) == pytest.approx(0.2 * 9.2, rel=0.15)
    first.stop()
    sim.run(2)
    assert came_mbit(sim, last, 2) > 8.5
    control = flood(sim, way, 15, dscp=EF)
    sim.run(2)
    assert came_mbit(sim, control, 2) > 8.5


@each_way
@pytest.mark.parametrize("plan", [train, through_wayside])
@pytest.mark.parametrize("mode", [*MODES.values(), {"resend": True}], ids=str)
def test_a_class_uses_no_medium_but_its_own(start, way, plan, mode):
    config = classes(mode | {"media": ["wlan"]})
    sim = start(**plan(config, wlan={"rate": "5mbit", "delay": 30, "loss": 3}, lte=LTE))

    def on_lte():
        rows = sim.show("ground" if way == UP else "a1", "links")
        return sum(row["packets_received"] for row in rows if row["medium"] == "lte")

    before = on_lte()
    running = [stream(sim, way, dscp=ONE), flood(sim, way, 1, dscp=ONE)]
    sim.run(3)
    assert all(each.lost < 0.2 * each.datagrams.sent for each in running)
    sim.link("wlan", cut="both")
    sim.run(5)
    finish(sim, *running)
    assert on_lte() == before
    assert not sample(sim, way).lost
    sim.link("wlan", cut=None, loss=0)
    sim.run(5)
    assert not sample(sim, way, dscp=ONE).lost


@each_way
def test_dearer_links_help_only_while_the_cheap_ones_give_too_little(start, way):
    dear = {"a1": {"media": {"lte": {"cost": 1}}}}
    config = classes({"prefer": "cost", "spill_below": "2 Mbit/s"}, **dear)
    sim = start(**train(config, wlan={"rate": "200kbit", "delay": 5}, lte=LTE))
    bulk = transfer(sim, way, dscp=ONE)
    sim.run(4)
    assert rate_mbit(sim, bulk, 4) > 2
    sim.link("wlan", rate="5mbit")
    sim.run(15)
    with shares(sim, SENDERS[way]) as share:
        assert rate_mbit(sim, bulk, 4) > 3.5
    assert share["lte"] < 0.05


@each_way
def test_a_light_class_does_not_spill_from_a_link_that_carries_it(start, way):
    dear = {"a1": {"media": {"lte": {"cost": 1}}}}
    config = classes({"prefer": "cost", "spill_below": "2 Mbit/s"}, **dear)
    sim = start(**train(config, wlan={"rate": "1mbit", "delay": 30}, lte=LTE))
    with shares(sim, SENDERS[way], "packets_sent") as share:
        running = flood(sim, way, 0.5, 5, dscp=ONE)
        sim.run(5)
    assert_whole(sim, running)
    assert share["lte"] < 0.05


@each_way
def test_a_deadline_is_met_through_a_stall_with_few_copies(start, tmp_path, way):
    config = classes({"mode": "bond", "lifetime": "200ms"})
    sim = start(**train(config, quick=stalling(tmp_path, "both"), lte=LTE | {"delay": 30}))
    sim.run(3)
    flow = Flow(kind="video", sender=way[0], receiver=way[1], rate="3mbit", dscp=ONE)
    video = sim.send(flow, 10)
    sim.run(3)
    sim.replay()
    sim.run(8)
    assert video.figures()["frames_on_time"] > 0.99
    [tally] = [row for row in sim.show(SENDERS[way], "classes") if row["name"] == "one"]
    assert tally["sent"] < tally["copies"] < 1.05 * tally["sent"]


def test_video_that_is_too_fast_loses_whole_frames(start):
    sim = start(**train(classes({"mode": "bond", "lifetime": "200ms"}), lte=LTE))
    video = sim.send(Flow(kind="video", sender=UP[0], receiver=UP[1], rate="12mbit", dscp=ONE), 10)
    sim.run(11)
    assert video.figures()["frames_on_time"] > 0.4


def test_a_backlog_that_waits_to_be_resent_leaves_room_for_better_traffic(start):
    resent = {"resend": True, "lifetime": "2min"}
    sim = start(**train(classes(resent | {"priority": 5}, resent | {"priority": 6}), lte=LTE))
    sim.link("lte", cut="both")
    for dscp in (ONE, OTHER):
        flood(sim, UP, 40, 4, dscp=dscp)
    sim.run(5)
    sim.link("lte", cut=None)
    sim.run(3)
    upload, control = transfer(sim, UP), stream(sim, UP, 4, dscp=EF)
    sim.run(1)
    assert rate_mbit(sim, upload, 3) > 8
    assert_whole(sim, control)
    assert slowest_ms(control) < 100


def test_priority_0_keeps_its_place_on_the_way_to_a_lent_radio(start):
    config = classes({"priority": 2}, a1={"ritp": {"lead": True}})
    links = {"own": {"router": "a1", "rate": "1mbit"}, "lte": {"router": "a2", "rate": "8mbit"}}
    sim = start(formations={"a": {"cars": [1, 2]}}, links=links, config=config)
    sim.link("own", cut="both")
    sim.cable("a1:high", rate="20mbit")
    sim.run(4)
    flood(sim, ("a1-pc", "a2-pc"), 30, dscp=ONE)
    sim.run(1)
    controls = [stream(sim, UP, 3, dscp=EF, size=size) for size in (150, 500, 1300)]
    sim.run(3)
    assert_whole(sim, *controls)
    assert max(map(slowest_ms, controls)) < 50
    assert not sample(sim, DOWN, dscp=EF).lost
