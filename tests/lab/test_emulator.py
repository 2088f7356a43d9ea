"""The lab's own links, seen through real sockets."""

import json
import os
import signal
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

import pytest

from netlab import scenario, timestamps
from netlab.experiments import carriers
from netlab.lab import Lab
from netlab.namespaces import LabError, wait_for
from netlab.traffic.flows import OFFICE, Stream
from netlab.wiring import sets
from tests.lab.helpers import exchange, lab_command, lab_name
from trainrouterd.errors import UserError

UP, DOWN = ("a1", "ground", "192.0.2.1"), ("ground", "a1", "192.0.2.14")
STEADY = {"up": "steady:8mbit", "down": "steady:8mbit"}


@contextmanager
def one_link(**link):
    """With no daemons."""
    plan = scenario.Scenario(
        formations={"a": {"cars": [1]}}, links={"lte": {"router": "a1"} | link}
    )
    with Lab(lab_name()).running(plan, routers=False) as lab:
        yield lab


def burst(lab, ends=UP, count=100, rate=10**6):
    """Of 1,000 bytes each, with their IP headers."""
    return Stream(lab, *ends, count=count, rate=rate, size=972)


def test_recordings_play_each_way_from_their_start_second_whenever_they_are_replayed(tmp_path):
    (tmp_path / "x.csv").write_text("9,Mbits/sec\n0,bits/sec\n400,Kbits/sec\n0.8,Mbits/sec\n")
    (tmp_path / "x.down").write_text("1\n" + "2500\n" * 20 + "3500\n" * 60 + "9000\n")
    trace = {"up": f"{tmp_path}/x.csv", "down": f"{tmp_path}/x.down", "start": 1, "queue": 120}
    with one_link(trace=trace) as lab:
        assert "link/none" in lab.run("a1", "ip", "link", "show", "lte")
        for _ in range(2):
            lab.replay()
            streams = [burst(lab, ends, 150) for ends in (UP, DOWN)]
            assert [stream.finish().received for stream in streams] == [120, 120]
            assert lab.use()["lte"] == {
                "up": {"bytes": pytest.approx([0, 50_000, 70_000], abs=1000), "dropped": 30},
                "down": {"bytes": [0, 30_000, 90_000], "dropped": 30},
            }


def test_a_player_that_was_held_up_loses_neither_packets_nor_capacity():
    with one_link(trace={"up": "steady:800kbit", "down": "steady:1mbit", "queue": 100}) as lab:
        player, began = lab.pid("wiring", "player"), lab.replay()
        os.kill(player, signal.SIGSTOP)
        stream = burst(lab, count=150, rate=80).wait_until_sent(150)  # more than the queue holds
        resumed_s = monotonic() - began
        os.kill(player, signal.SIGCONT)
        assert stream.finish().received == 150
        carried = lab.use()["lte"]["up"]["bytes"]
        assert sum(carried[: int(resumed_s)]) >= 40_000


def test_lab_link_impairs_a_link_with_a_trace():
    with one_link(trace=STEADY, delay=40) as lab:
        assert min(burst(lab).finish().delays_ms) >= 40
        lab.link("lte", delay=200, loss=30)
        lossy = burst(lab, count=400).finish()
        assert min(lossy.delays_ms) >= 200 and 80 < lossy.lost < 160
        lab.link("lte", restore=True, cut="up")
        streams = [burst(lab, ends) for ends in (UP, DOWN)]
        assert [stream.finish().received for stream in streams] == [0, 100]
        lab.link("lte", restore=True, rate="800kbit")
        slowed = burst(lab).finish()
        assert max(slowed.delays_ms) + 1000 * slowed.seconds >= 1000
        with pytest.raises(LabError, match="--load: lte plays a trace"):
            lab.link("lte", load="1mbit")


@pytest.fixture(params=[{}, {"trace": STEADY}], ids=["ordinary", "trace"])
def either(request):
    with one_link(**request.param) as lab:
        exchange(lab, *UP, b"ARP is done")
        yield lab


def test_a_deep_buffer_holds_a_burst(either):
    either.link("lte", rate="4mbit", buffer="1 MB")
    delivery = burst(either, count=900).finish()
    assert delivery.lost == 0 and max(delivery.delays_ms) + 1000 * delivery.seconds >= 1750


def test_a_policer_drops_what_is_over_its_bucket(either):
    either.link("lte", police="8kbit", bucket="20 kB")
    assert 19 <= burst(either).finish().received <= 25


def test_some_packets_are_overtaken(either):
    either.link("lte", reorder=20, reorder_by=100)
    delivery = burst(either, count=300, rate=1000).finish()
    assert delivery.lost == 0 and 30 < delivery.out_of_order < 90


def test_an_mtu_a_nat_and_a_slow_uplink_work_on_any_link(either):
    either.link("lte", mtu=999)
    assert burst(either, count=5).finish().received == 0
    either.link("lte", restore=True, nat_changes=60)
    with either.socket("a1") as near, either.socket("ground") as far:
        far.bind(("", 0))
        far.settimeout(10)
        to = UP[2], far.getsockname()[1]
        wait_for(lambda: near.sendto(b"out", to) and far.recvfrom(9)[1][1] == 20000, "the NAT")
    exchange(either, *UP, b"and back")
    either.link("lte", restore=True, rate="8mbit", rate_up="800kbit", buffer="1 MB")
    up, down = (burst(either, ends).finish() for ends in (UP, DOWN))
    assert max(up.delays_ms) + 1000 * up.seconds >= 980 > max(down.delays_ms) and not up.lost


def test_a_neighbours_transfer_fills_the_queue_until_it_is_taken_away(either):
    def delay_ms():
        return min(burst(either, DOWN, count=3).finish().delays_ms, default=0)

    either.link("lte", rate="4mbit", buffer="300 kB", neighbour="down")
    wait_for(lambda: delay_ms() > 200, "the queue to fill")
    either.link("lte", restore=True)
    wait_for(lambda: 0 < delay_ms() < 100, "it to empty")


def test_two_links_in_one_cell_share_its_capacity():
    trace = dict.fromkeys(("up", "down"), "steady:800kbit")
    links = {"lte": {"router": "a1", "trace": trace}, "other": {"router": "a1", "shares": "lte"}}
    plan = scenario.Scenario(formations={"a": {"cars": [1]}}, links=links)
    with Lab(lab_name()).running(plan, routers=False) as lab:
        lab.replay()
        streams = [burst(lab, ("a1", "ground", f"192.0.2.{host}")) for host in (1, 17)]
        assert [stream.finish().received for stream in streams] == [100, 100]
        seconds = zip(*(ways["up"]["bytes"] for ways in lab.use().values()), strict=False)
        assert max(map(sum, seconds)) <= 101_000


def test_events_and_stalls_happen_in_real_time(start):
    def is_frozen():
        return "\nState:\tT" in Path(f"/proc/{lab.pid('ground', 'ground')}/status").read_text()

    events = [{"at": 0.5, "do": "link lte --delay 7"}, {"at": 0, "do": "link lte --delay 3"}]
    lab = start("two-radios", events=events, stalls=["ground"], tcp_buffer="64 MB")
    assert lab.run("office", "sysctl", "-n", "net.ipv4.tcp_wmem").split()[-1] == "64000000"
    lab.replay()
    wait_for(lambda: lab.state.conditions["lte"].delay == 7, "the later event")
    wait_for(is_frozen, "a stall", 60)
    wait_for(lambda: not is_frozen(), "its end")


def test_batches_are_not_spread_out_by_the_rate(either):
    either.link("lte", rate="400kbit", batch=400)
    delivery = burst(either, count=40, rate=40).finish()
    assert (delivery.lost, delivery.out_of_order) == (0, 0)
    assert sum(gap_s < 0.01 for gap_s in delivery.intervals_s) >= 30  # the rate's gap is 0.02


@pytest.mark.parametrize("batch", [0, 20])
def test_other_users_load_shares_the_queue(batch):
    with one_link() as lab:
        exchange(lab, *UP, b"ARP is done")
        lab.link("lte", rate="1mbit", load="4mbit", batch=batch)
        assert burst(lab, count=100, rate=80).finish().lost > 10  # by itself it would fit


def test_a_packet_is_timed_by_its_arrival_and_not_by_its_reading(loopback):
    with loopback.socket("box") as sock:
        timestamps.enable(sock)
        sock.bind(("127.0.0.1", 0))

        def stamped_while_sending():  # the kernel takes a moment to start stamping
            before = monotonic()
            sock.sendto(b"x", sock.getsockname())
            after = monotonic()
            return before < timestamps.receive(sock, timestamps.wall_clock_lead_s())[2] < after

        assert wait_for(stamped_while_sending, "a stamp from before the reading")


def test_a_scenario_finds_recordings_beside_it_and_names_their_faults(tmp_path):
    (tmp_path / "x.up").write_text("1\n2000\n")
    (tmp_path / "bad.up").write_text("1\ntwo\n")
    path, lab = tmp_path / "x.toml", Lab(lab_name())
    for trace, error in {
        'up = "bad.up"': "bad.up:2: 'two' is not",
        'up = "absent.up"': "absent.up: cannot read it",
        'up = "x.up", start = 2': "x.up is only 2 s long",
        'up = "cellular:fast"': "x.toml:3: links.lte.trace.up: 'fast' is not a rate",
    }.items():
        link = f'links.lte.router = "a1"\nlinks.lte.trace = {{ down = "x.up", {trace} }}'
        path.write_text(f"formations.a.cars = [1]\n{link}\n")
        with pytest.raises((LabError, UserError), match=error):
            lab.up(scenario.load(str(path)))
        assert lab.hosts() == []


def test_routers_work_over_the_generated_links(start):
    lab = start("carriers")
    assert lab_command(lab.name, "replay").returncode == 0
    assert "plays cellular:9mbit up" in lab_command(lab.name, "status").stdout
    assert exchange(lab, "a1-pc", "office", OFFICE, b"hello") == "100.64.1.10"


@pytest.mark.parametrize("way", ["up", "down"])
def test_mptcp_uses_every_link_and_the_best_alone_uses_one(way, tmp_path):
    links = carriers.links_of("carriers", tmp_path)
    for contender, count in {"mptcp": 3, "alone": 1}.items():
        series = carriers.trial(Lab(lab_name()), links, contender, way, seconds=3)["series"]
        used = {name: sum(rates) for name, rates in series["use_bps"].items()}
        assert sum(bits > 0 for bits in used.values()) == count
        assert 0 < sum(series["tcp_bps"]) < sum(used.values())
        for name, capacity in series["capacity_bps"].items():
            assert used[name] <= sum(capacity) + 1


@pytest.mark.parametrize(
    ("traffic", "contender"),
    [("web", "mptcp"), ("web", "bond"), ("both", "bond"), ("voice", "alone")],
)
def test_each_workload_runs_on_real_sockets(traffic, contender):
    links = sets.settings_of("1m")["links"]
    found = carriers.trial(Lab(lab_name()), links, contender, "down", traffic, seconds=2)
    if traffic == "web":
        assert found["web"]["fetches"] and not found["web"]["unfinished"] and found["figure"] > 100
    else:
        assert 0 < found["figure"] <= 1
        assert traffic == "voice" or min(found["tcp_share"], found["tcp_back_share"]) > 0


def test_a_daemon_that_refuses_its_config_fails_the_trial_and_leaves_nothing():
    lab, settings = Lab(lab_name()), {"config": {"a1": {"wrong": 1}}}
    with pytest.raises(LabError, match=r"a1\.toml:\d+: wrong"):
        carriers.trial(lab, carriers.links_of("single"), "switch", settings=settings)
    assert lab.hosts() == []


def test_the_experiment_says_that_it_has_no_recordings_and_draws_its_plot(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    options = "--set rail-up --contender switch --traffic eight --traffic video --seconds 3"
    options += f" --rounds 1 --json --recordings {tmp_path}"
    done = lab_command(name := lab_name(), "run", "carriers", *options.split())
    assert "holds no recordings" in done.stderr and done.returncode == 0, done.stderr
    eight, video = (result["median"] for result in json.loads(done.stdout)["results"])
    assert 0 < eight["tcp_share"] < 1 and 1 / 8 <= eight["fairness"] <= 1
    assert video["tcp_share"] is None and video["streams"]["video"]["p50_ms"] >= 25
    assert 0 <= video["figure"] == video["streams"]["video"]["frames_on_time"] <= 1
    assert (tmp_path / "lab-results" / "carriers.png").exists() and not Lab.beside(name)
    report = json.loads(done.stdout)
    report["results"][0]["trials"] += [eight | {"tcp_share": share} for share in (0, 1)]
    carriers.show(report)
    assert f"{eight['tcp_share']:.0%} (0% to 100%)" in capsys.readouterr().out
