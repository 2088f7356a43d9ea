"""`lab simulate`, as a user runs it."""

import json
import re
import shutil
import subprocess
import sys
from statistics import fmean

import pytest
from click.testing import CliRunner

from netlab.cli import main
from netlab.scenario import SCENARIOS
from tests.packets import CHECKOUT

MANUAL = (CHECKOUT / "docs" / "simulator.md").read_text()
ONE_LINK = 'formations.a.cars = [1]\nlinks.lte = { router = "a1", rate = "2mbit", delay = 20 }\n'


def lab(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def simulate(*words):
    done = lab("simulate", *words, "--json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_the_manuals_journey_shows_what_an_edit_to_the_config_does(tmp_path):
    [scenario] = re.findall(r"```\n(formations.*?)```", MANUAL, re.DOTALL)
    (path := tmp_path / "journey.toml").write_text(scenario)
    for name in ("lte1-up", "lte1-down", "lte2-up", "lte2-down"):
        (tmp_path / f"{name}.csv").write_text("1.8,Mbits/sec\n" * 30)

    def frames_with(camera):
        (tmp_path / "fleet.toml").write_text(f"[classes.camera]\ndscp = 34\npriority = 2\n{camera}")
        report = simulate(path, "--seconds", 15, "--plot", tmp_path / "journey.png")
        assert not report["warnings"]
        return report["flows"]["camera"]["frames_on_time"]

    assert frames_with("") < 0.2 < 0.8 < frames_with('mode = "bond"')
    assert (tmp_path / "journey.png").read_bytes().startswith(b"\x89PNG")


def test_the_manuals_test_passes():
    [example] = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    imports = "from netlab.scenario import load\nfrom netlab.traffic.workloads import Flow\n"
    exec(f"{imports}from netlab.simulator.simulation import Simulation\n{example}", found := {})
    assert found["call"].datagrams.sent == 200


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in SCENARIOS.glob("*.toml")} - {"freight", "fleet"})
)
def test_each_of_the_labs_scenarios_runs(name):
    report = simulate(name, "--traffic", "voice", "--seconds", 2)
    assert report["figure"] > 0.9 and not report["warnings"]


@pytest.mark.parametrize(
    ("traffic", "least", "most"),
    [
        ("bulk", 0.6, 0.9),
        ("both", 0.6, 0.9),
        ("video", 0.9, 1),
        ("web", 100, 3000),
        ("voice", 0.9, 1),
    ],
)
def test_each_workload_gives_its_figure(tmp_path, traffic, least, most):
    (path := tmp_path / "one.toml").write_text(ONE_LINK)
    report = simulate(path, "--traffic", traffic, "--seconds", 20)
    assert least <= report["figure"] <= most
    link = report["links"]["lte"][report["way"]]
    assert link["capacity_bps"] == [2e6] * 20 and 0 < fmean(link["use_bps"]) <= 2e6
    assert min(filter(None, link["delay_ms"])) >= 20
    assert traffic in lab("simulate", path, "--traffic", traffic, "--seconds", 1).stdout


def test_following_a_packet_shows_each_copy_and_changes_nothing():
    plain = simulate("carriers", "--seconds", 8)
    followed = simulate("carriers", "--seconds", 8, "--packet", "control@1.5")
    steps = [(step["router"], step["way"], step["port"]) for step in followed["packet"]["steps"]]
    assert steps[0] == ("a1", "in", "local") and ("ground", "out", "local") in steps
    assert {port for router, way, port in steps if (router, way) == ("a1", "out")} == set(
        plain["links"]
    )
    assert any("duplicated" in line for line in followed["packet"]["steps"][0]["says"])
    assert followed | {"packet": None} == plain


def test_a_packet_that_is_lost_is_said_to_be(tmp_path):
    events = 'events = [{ at = 1, do = "link lte --cut both" }]\n'
    (path := tmp_path / "cut.toml").write_text(events + ONE_LINK)
    done = lab("simulate", path, "--traffic", "voice", "--seconds", 12, "--packet", "voice@6")
    assert "It did not arrive" in done.stdout and "lte to ground: down" in done.stdout


@pytest.mark.parametrize(
    ("text", "options", "error"),
    [
        ('events = [{ at = 1, do = "explode lte" }]', "", r"x.toml:1: .*begin with one of bypass"),
        ('events = [{ at = 1, do = "link lte --lose 3" }]', "", r"x.toml:1: .*--lose"),
        ('events = [{ at = 1, do = "link wlan --loss 3" }]', "", "event at 1 s.*no radio link"),
        ('events = [{ at = 1, do = "link lte --mtu 3" }]', "", "event at 1 s.*--mtu"),
        ('stalls = ["b1"]', "", "no router 'b1'"),
        (
            'traffic.x = { kind = "video", sender = "a1-pc", receiver = "office" }',
            "",
            "needs a rate",
        ),
        (
            'traffic.x = { kind = "transfer", sender = "a1", receiver = "office" }',
            "",
            "a1-pc, office",
        ),
        ('links.b = { router = "a1", shares = "lte" }', "", "name a link that has a trace"),
        ("config.a1.wrong = 1", "", r"a1 does not start:\na1.toml:\d+: wrong"),
        ('releases.a1 = "0.1.0"', "", "runs no other releases"),
        ("", "--packet nothing@1", "control, ordinary, tcp"),
        ("", "--packet tcp@99", "from 0 to before 2"),
        ("", "--plot /no/where.png", "cannot write /no/where.png"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, options, error):
    (path := tmp_path / "x.toml").write_text(f"{text}\n{ONE_LINK}")
    done = lab("simulate", path, "--seconds", 2, *options.split())
    assert done.exit_code == 1 and re.search(error, done.output), done.output


def test_it_needs_no_root():
    """The checkout may lie in a private home, so only the right to read it is kept."""
    reading = ("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search")
    nobody = shutil.which("setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups", *reading
    command = CHECKOUT / "netns-lab" / "netlab", "simulate", "carriers", "--seconds", "2"
    done = subprocess.run([*nobody, sys.executable, "-P", *command], capture_output=True, text=True)
    assert done.returncode == 0 and "share of the capacity" in done.stdout, done.stderr
