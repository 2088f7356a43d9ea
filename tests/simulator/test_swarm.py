"""A minute of the swarm, and proof that each of its rules can fail."""

import gc
import tomllib

import pytest
from click.testing import CliRunner

from netlab.cli import main
from netlab.scenario import Scenario
from netlab.simulator.daemon import Daemon
from netlab.simulator.simulation import Simulation
from netlab.swarm import generate, rules, search
from netlab.wiring.configs import merged
from trainrouterd.fastpath.core import Pipeline
from trainrouterd.ritp.media.caller import CallingMedium

SEEDS = [*range(1, 12), *range(13, 26)]  # 12 is a long one
UP = {"kind": "datagrams", "sender": "a1-pc", "receiver": "office", "seconds": 50, "per_s": 10}
CLASSES = {"control": {"dscp": 46, "priority": 0, "lifetime": "200ms"}}
PLAIN = {
    "formations": {"a": {"cars": [1]}, "b": {"cars": [1]}},
    "links": {name: {"router": f"{name}1", "rate": "1mbit", "delay": 10} for name in "ab"},
    "config": {"all": {"classes": CLASSES}},
    "traffic": {"control": UP | {"dscp": 46}},
}


@pytest.mark.parametrize("seed", SEEDS)
def test_it_holds(seed):
    assert rules.check(generate.scenario_of(seed)) is None


def broken_rule(**more):
    breach = rules.check(Scenario(**merged(PLAIN, more)))
    return breach and breach.rule


def tamper(monkeypatch, change):
    """Put `change(sim, packet, terminal)` in front of the office, as a faulty router would be."""
    from netlab.engine.core import Node

    def replay(sim):
        class Between(Node):
            def take(self, packet):
                change(sim, packet, office)

        office = sim.network.terminals["office"]
        sim.network.daemons["ground"].lan.hosts[office.address] = Between()
        return real(sim)

    real = Simulation.replay
    monkeypatch.setattr(Simulation, "replay", replay)


def test_a_sound_run_breaks_no_rule():
    assert broken_rule() is None


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("once", lambda sim, packet, to: [to.take(packet), to.take(packet)]),
        ("right formation", lambda sim, packet, to: sim.network.terminals["b1-pc"].take(packet)),
        (
            "lifetime",
            lambda sim, packet, to: sim.clock.call_at(sim.now + 1, lambda: to.take(packet)),
        ),
        ("a link that works is used", lambda sim, packet, to: 10 < sim.now < 45 or to.take(packet)),
        ("no exception", lambda sim, packet, to: 1 / 0),
    ],
)
def test_each_rule_catches_its_fault(monkeypatch, rule, change):
    tamper(monkeypatch, change)
    assert broken_rule() == rule


def test_starving_is_caught(monkeypatch):
    tamper(
        monkeypatch, lambda sim, packet, to: (packet[1] and 20 < sim.now < 35) or to.take(packet)
    )
    assert broken_rule() is None
    assert broken_rule(traffic={"flood": UP | {"per_s": 80, "size": 1000}}) == "priority"


def test_packets_that_are_held_for_good_are_caught():
    resent = {"all": {"classes": {"control": {"resend": True, "lifetime": "5min"}}}}
    assert broken_rule(config=resent, events=[{"at": 45, "do": "link a --cut both"}]) == "memory"


def test_a_failure_prints_its_seed_and_a_short_scenario_that_still_fails(monkeypatch, tmp_path):
    """The fault is that a router which has been restarted never calls again."""

    def start(daemon, *arguments):
        daemon.starts = getattr(daemon, "starts", 0) + 1
        real_start(daemon, *arguments)

    real_start, real_tick = Daemon.start, CallingMedium._tick
    monkeypatch.setattr(Daemon, "start", start)
    monkeypatch.setattr(CallingMedium, "_tick", lambda m: Daemon.running.starts > 1 or real_tick(m))
    lines = ["link b --loss 5", "kill a1", "freeze b1", "start a1", "thaw b1", "link b --restore"]
    events = [{"at": at, "do": line} for at, line in enumerate(lines)]
    whole = merged(PLAIN, {"events": events, "traffic": {"other": UP | {"sender": "b1-pc"}}})
    monkeypatch.setattr(generate, "scenario_of", lambda seed: Scenario(**whole))

    done = CliRunner().invoke(main, ["swarm", "--seed", "7", "--runs", "1"])
    first, *scenario, _ = done.stdout.splitlines()
    assert done.exit_code == 1 and first.startswith('Seed 7 breaks the rule "a link that works')
    (path := tmp_path / "short.toml").write_text("\n".join(scenario))
    short = tomllib.loads(path.read_text())
    assert [event["do"] for event in short["events"]] == ["kill a1", "start a1"]
    assert (list(short["formations"]), list(short["traffic"])) == (["a"], ["control"])
    assert not search.check_file(str(path))
    monkeypatch.undo()
    assert search.check_file(str(path))


def test_a_finished_run_keeps_none_of_its_routers():
    def pipelines():
        gc.collect()
        return sum(isinstance(each, Pipeline) for each in gc.get_objects())

    before = pipelines()
    assert rules.check(generate.scenario_of(4)) is None
    assert pipelines() <= before
