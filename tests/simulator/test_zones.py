"""What a zone's traffic may take from the others."""

import pytest

from netlab.traffic.workloads import Flow
from tests.simulator.helpers import EF, arrived_share

ZONES = {
    "cctv": {"network": "192.168.CAR.0/24", "ground": "office-cctv"},
    "guests": {"network": "172.16.0.0/20", "guests": True, "ground": "internet"},
}
TELEMETRY = 26
CLASSES = {
    "control": {"dscp": EF, "priority": 0, "mode": "duplicate"},
    "telemetry": {"dscp": TELEMETRY, "priority": 1},
}


def train(start, **config):
    return start(
        formations={"a": {"cars": [1, 2]}},
        links={"lte": {"router": "a1", "rate": "2mbit", "delay": 20}},
        zones=ZONES,
        config={"all": {"classes": CLASSES} | config},
    )


def datagrams(sim, sender, receiver, seconds=8, **keys):
    return sim.send(Flow(kind="datagrams", sender=sender, receiver=receiver, **keys), seconds)


@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
@pytest.mark.parametrize("ends", [("a2-cctv", "office-cctv"), ("a2-guests", "internet")])
def test_no_mark_or_number_of_flows_lifts_a_zone_above_its_best_priority(start, ends, way):
    sim = train(start, zones={"cctv": {"best_priority": 3}})
    floods = [datagrams(sim, *ends[::way], dscp=EF, size=200, per_s=5) for _ in range(500)]
    ours = [datagrams(sim, *("a2-pc", "office")[::way], dscp=each) for each in (EF, TELEMETRY)]
    sim.run(12)
    assert [each.lost for each in ours] == [0, 0]
    assert max(delay for each in ours for delay in each.delays_s[100:]) < 0.15
    assert 0.1 < sum(map(arrived_share, floods)) / len(floods) < 0.6


@pytest.mark.parametrize(("limit", "starves"), [(0, True), (2, False)])
def test_a_formation_says_how_high_a_coupled_one_may_go(start, limit, starves):
    sim = start(
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1]}},
        couplings=[["a:high", "b:low"]],
        config={"cars": {"classes": CLASSES, "zones": {"main": {"coupled_priority": limit}}}},
    )
    sim.cable("a1:high", rate="2mbit")
    datagrams(sim, "b1-pc", "a1-pc", dscp=EF, size=1200, per_s=1000)
    sim.run(2)
    ours = datagrams(sim, "a2-pc", "a1-pc", 6, dscp=TELEMETRY)
    sim.run(9)
    assert arrived_share(ours) < 0.6 if starves else not ours.lost


@pytest.mark.parametrize("closed", ["a", "b"])
def test_either_formation_can_close_main_at_its_couplings(start, closed):
    shut = {"zones": {"main": {"couplings": False}}}
    sim = start(
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1, 2]}},
        couplings=[["a:high", "b:low"]],
        config={f"{closed}{car}": shut for car in (1, 2)},
    )
    pairs = [("a1-pc", "b2-pc"), ("b2-pc", "a1-pc"), ("a1-pc", "a2-pc"), ("b2-pc", "b1-pc")]
    running = [datagrams(sim, *pair, 1) for pair in pairs]
    sim.run(2)
    assert list(map(arrived_share, running)) == [0, 0, 1, 1]


@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
def test_a_guest_with_many_flows_gets_no_more_than_another(start, way):
    sim = train(start)

    def transfers(guest, count, dscp):
        sender, receiver = (guest, "internet")[::way]
        flow = Flow(kind="transfer", sender=sender, receiver=receiver, dscp=dscp)
        return [sim.send(flow) for _ in range(count)]

    greedy, modest = transfers("a2-guests", 20, EF), transfers("a1-guests", 1, 0)
    sim.run(30)
    much, little = (sum(each.sink.received for each in some) for some in (greedy, modest))
    assert 0.7 < much / little < 1.5


def test_a_limit_may_be_for_one_zone(start):
    sim = train(start)
    sim.reload("a1", limits=[{"port": "lte", "zone": "cctv", "rate": "10 packets/s"}])
    held, free = datagrams(sim, "a2-cctv", "office-cctv"), datagrams(sim, "a2-pc", "office")
    sim.run(9)
    assert (round(arrived_share(held), 1), arrived_share(free)) == (0.2, 1)
    [row] = sim.show("a1", "limits")
    assert [(s["zone"], s["address"]) for s in row["senders"]] == [("cctv", "192.168.2.10")]


def test_a_borrowed_medium_keeps_its_limit_for_one_zone(start):
    sim = start(
        formations={"a": {"cars": [1, 2]}},
        links={"lte": {"router": "a1"}, "other": {"router": "a2"}},
        zones=ZONES,
        config={
            "a1": {"limits": [{"port": "lte", "zone": "cctv", "rate": "10 packets/s"}]},
            "a2": {"limits": [{"port": "other", "zone": "cctv", "rate": "10 packets/s"}]},
        },
    )
    assert [row["zones"] for row in sim.show(sim.lead_of("a1"), "limits")] == [["cctv"]] * 2


def test_a_lease_grows_to_hold_a_zone_that_is_the_whole_formations(start):
    sim = start(
        formations={"a": {"cars": [1]}},
        links={"lte": {"router": "a1"}},
        zones={"old": {"network": "10.0.0.0/18", "ground": "depot"}},
        config={"ground": {"blocks": False, "pool": {"networks": "100.64.0.0/10"}}},
    )
    sim.wait_for(lambda: sim.show("a1", "trains")[0]["block"] == "100.64.0.0/18", "a larger block")
    assert not any(row["problem"] for row in sim.show("a1", "zones"))


def test_a_block_that_is_too_small_for_a_zone_is_reported_at_both_ends(start):
    sim = start(
        formations={"a": {"cars": [1]}},
        links={"lte": {"router": "a1"}},
        zones=ZONES,
        config={"ground": {"blocks": {"a": "100.64.0.0/22"}}},
    )
    problem = sim.wait_for(lambda: sim.show("a1", "zones")[2]["problem"], "the problem")
    assert "Give it a /20" in problem
    sim.run(2)
    assert any(line.router == "ground" and line.text == problem for line in sim.log)


def test_formations_beyond_the_most_have_no_addresses(start):
    sim = start(
        formations={name: {"cars": [1]} for name in "abc"},
        couplings=[["a:high", "b:low"], ["b:high", "c:low"]],
        config={"cars": {"formation": {"max_formations": 2, "offset": 64}}},
    )
    sim.run(2)
    view = sim.show("a1", "formation")
    assert [each["name"] for each in view["formations"]] == ["a", "b"]
    assert "Raise formation.max_formations" in view["faults"][0]["message"]
