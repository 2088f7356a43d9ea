"""No flow, and no host, pays for another."""

import pytest

from tests.lab.loads import BOND, bonded, train
from tests.simulator.helpers import SENDERS, UP, assert_whole, flood, rate_mbit, stream, transfer

each_way = pytest.mark.parametrize("way", SENDERS, ids=["up", "down"])
each_mode = pytest.mark.parametrize("plan", [train, bonded], ids=["switched", "bonded"])
LTE = {"rate": "10mbit", "delay": 20}


@each_mode
@each_way
def test_hosts_share_a_link_equally_and_then_a_hosts_flows(start, plan, way):
    sim = start(**plan(lte=LTE) | {"formations": {"a": {"cars": [1, 2]}}})
    neighbours_way = tuple(end.replace("a1", "a2") for end in way)
    transfers = [transfer(sim, neighbours_way), *(transfer(sim, way) for _ in range(20))]
    sim.run(6)
    before = [each.sink.received for each in transfers]
    sim.run(10)
    one, *many = (each.sink.received - n for each, n in zip(transfers, before, strict=True))
    assert one == pytest.approx(sum(many), rel=0.2)
    assert 8 * (one + sum(many)) / 10 > 8e6
    assert min(many) > 0.5 * max(many)


def test_a_load_of_many_small_flows_is_carried_like_one(start):
    sim = start(**bonded(one={"rate": "8mbit", "delay": 25}, two={"rate": "5mbit", "delay": 35}))
    running = []
    for _ in range(500):
        running.append(stream(sim, UP, 6, per_s=2.25, size=1000))
        sim.run(1 / 2.25 / 500)
    sim.run(6)
    assert_whole(sim, *running)
    [tally] = [row for row in sim.show("a1", "classes") if row["name"] == "rest"]
    assert tally["resent"] < 0.05 * tally["sent"]


@each_way
def test_a_missing_packet_holds_up_only_its_own_flow(start, way):
    sim = start(**train(BOND, lte=LTE | {"delay": 50}))
    running = [flood(sim, way, 0.4, 20) for _ in range(10)]
    sim.run(2)
    sim.link("lte", loss=0.5)
    sim.run(18)
    assert_whole(sim, *running)
    late = [delay_s > 0.08 for each in running for delay_s in each.delays_s]
    assert 0.002 < sum(late) / len(late) < 0.05  # in one order for all, it would be a quarter


@each_mode
@each_way
@pytest.mark.parametrize("tunnel_s", [10, 60, 300])
def test_a_transfer_resumes_as_soon_as_the_train_leaves_a_tunnel(start, plan, way, tunnel_s):
    sim = start(**plan(lte=LTE))
    bulk = transfer(sim, way)
    sim.run(3)
    sim.link("lte", cut="both")
    sim.run(tunnel_s)
    sim.link("lte", cut=None)
    assert rate_mbit(sim, bulk, 2) > 0
    sim.run(10)
    assert rate_mbit(sim, bulk, 2) > 5
