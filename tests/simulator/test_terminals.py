"""The simulator's TCP, with no tunnel, against what Linux's does on such links."""

from statistics import fmean

import pytest

from netlab.scenario import Scenario
from netlab.simulator.simulation import Simulation
from netlab.traffic.workloads import Flow

GOODPUT = 1448 / 1500


def run(seconds, events=(), kind="transfer", flow=(), tcp_buffer=None, **link):
    trace = dict.fromkeys(("up", "down"), "steady:10mbit")
    link = {"router": "a1", "delay": 20, "trace": trace, "buffer": "100 kB"} | link
    rest = {"events": list(events), "tcp_buffer": tcp_buffer}
    scenario = Scenario(formations={"a": {"cars": [1]}}, links={"lte": link}, **rest)
    with Simulation(scenario, routers=False) as sim:
        sim.replay()
        flow = Flow(kind=kind, sender="office", receiver="a1-pc", **dict(flow))
        running = sim.send(flow, seconds, by="lte")
        sim.run(seconds + 5)
        return running, sim.network.radios["lte"].pipes["down"][0].channel


def mbit_s(transfer, start, end=None):
    return fmean(transfer.rates_bps[start:end]) / 1e6


def test_cubic_fills_the_link_and_its_queue():
    transfer, channel = run(30)
    assert mbit_s(transfer, 2) == pytest.approx(10 * GOODPUT, rel=0.005)
    assert max(channel.slowest_s) == pytest.approx(0.1, abs=0.002)
    assert transfer.source.resent == pytest.approx(channel.dropped, abs=2) and channel.dropped
    assert not transfer.source.timeouts


def test_a_transfer_has_two_thirds_of_its_buffer_in_flight():
    transfer, _ = run(20, tcp_buffer="375 kB", delay=200, buffer="1 MB")
    assert mbit_s(transfer, 8) == pytest.approx(8 * 0.25 / 0.4, rel=0.05)


def test_bbr_fills_the_link_but_not_a_deep_queue():
    transfer, channel = run(30, flow={"congestion": "bbr"}, buffer="2 MB")
    assert mbit_s(transfer, 2) > 9.2 and max(channel.slowest_s[3:30]) < 0.06


def test_random_loss_holds_cubic_near_the_square_root_law_and_not_bbr():
    law_mbit_s = 1448 * 8 / 0.04 * 1.22 / 0.01**0.5 / 1e6
    assert mbit_s(run(60, loss=1)[0], 5) == pytest.approx(law_mbit_s, rel=0.3)
    assert mbit_s(run(30, flow={"congestion": "bbr"}, loss=1)[0], 5) > 8.5


def test_it_learns_to_bear_reordering():
    transfer, channel = run(30, reorder=3, reorder_by=8)
    assert mbit_s(transfer, 5) > 9 and transfer.source.resent < channel.dropped + 30


def test_a_stall_is_undone_and_costs_only_its_own_time():
    transfer, _ = run(12, steps=[0], step_every=6, step_hold=1000, buffer="300 kB")
    assert transfer.source.timeouts and mbit_s(transfer, 8, 11) > 9


def test_after_a_long_cut_the_timer_has_backed_off():
    events = [{"at": 2, "do": "link lte --cut both"}, {"at": 62, "do": "link lte --restore"}]
    transfer, _ = run(125, events)
    resumed_at = next(second for second in range(62, 125) if transfer.rates_bps[second])
    assert 66 < resumed_at < 122 and mbit_s(transfer, resumed_at + 3) > 9


def test_a_fetch_takes_its_handshake_and_slow_starts_round_trips():
    fast = {"trace": dict.fromkeys(("up", "down"), "steady:1gbit"), "buffer": "5 MB", "delay": 50}
    figures = run(20, kind="fetches", flow={"rate": "1mbit"}, **fast)[0].figures()
    round_trips = [figures[f"median_{size}kb_ms"] / 100 for size in (10, 100, 1000)]
    assert round_trips == pytest.approx([2, 4, 8], abs=0.2) and not figures["unfinished"]


def test_a_neighbour_takes_about_half():
    transfer, _ = run(120, [{"at": 5, "do": "link lte --neighbour down"}])
    assert 3.5 < mbit_s(transfer, 30) < 6.5
