"""A medium's quota of data."""

from datetime import datetime

import pytest

from netlab.simulator import stand_ins
from tests.lab.helpers import links
from tests.lab.loads import train
from tests.simulator.helpers import SENDERS, assert_whole, flood, sample, streams


def quota(sim):
    [row] = sim.show("a1", "quotas")
    return row


def use_up(sim):
    for way in SENDERS:
        flood(sim, way, 3, 2)
    sim.run(5)
    assert quota(sim)["over_quota"]


@pytest.mark.parametrize("mode", ["switch", "bond"])
def test_other_traffic_moves_to_another_link(start, mode):
    config = {"all": {"classes": {"rest": {"mode": mode}}}}
    sim = start("two-radios", links={"lte": {"rate": "5mbit"}}, config=config)
    sim.run(5)
    sim.reload("a1", media={"wlan": {"quota": "500 kB/day"}})
    use_up(sim)
    assert links(sim, "ground")["wlan"]["worst_priority"] == 2
    before, running = links(sim, "a1")["wlan"], streams(sim)
    sim.run(5)
    assert_whole(sim, *running)
    after = links(sim, "a1")["wlan"]
    assert [after[key] - before[key] for key in ("packets_sent", "packets_received")] == [0, 0]


@pytest.mark.parametrize("restarts", [False, True])
def test_it_starts_again_in_the_next_period(start, monkeypatch, restarts):
    midnight = datetime(2026, 1, 16).timestamp()
    monkeypatch.setattr(stand_ins, "WALL_ZERO_S", midnight - 30)
    sim = start(**train({"a1": {"media": {"lte": {"quota": "1 MB/day"}}}}, lte={"rate": "20mbit"}))
    use_up(sim)
    assert [sample(sim, way).lost for way in SENDERS] == [50, 50]
    assert quota(sim)["resets_at"] == midnight
    if restarts:
        sim.kill("a1")
        sim.start_routers("a1")
    sim.run_until(29)
    assert quota(sim)["over_quota"]
    sim.run_until(33)
    assert not quota(sim)["over_quota"]
    assert [sample(sim, way).lost for way in SENDERS] == [0, 0]
