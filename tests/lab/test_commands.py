"""The lab's own commands, run as a user runs them."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from netlab.benchmark import cores
from netlab.lab import Lab
from netlab.namespaces import run, wait_for
from netlab.traffic.flows import GENERAL
from tests.lab.helpers import lab_command, lab_name
from tests.packets import CHECKOUT


@pytest.fixture
def name():
    yield (name := lab_name())
    lab_command(name, "down")


def succeeds(name, *arguments, **options):
    done = lab_command(name, *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_session_at_the_lab(name):
    lab = partial(succeeds, name)
    host_before = run(["ip", "-brief", "address"]), run(["ip", "route"])
    lab("up", "demo")
    assert "is up; run `lab down`" in lab_command(name, "up", "coupling").stderr
    assert lab("exec", "a1-pc", "--", "cat", stdin="passed on") == "passed on"
    assert lab_command(name, "exec", "a1", "--", "sh", "-c", "exit 7").returncode == 7
    assert "default" not in lab("exec", "a1", "--", "ip", "route")

    lab("couple", "a:high", "b:low")
    lab("exec", "a1-pc", "--", "ping", "-c", 1, "-w", 10, "10.65.2.10")
    lab("link", "lte", "--loss", 1, "--delay", 5, "--jitter", 1, "--rate", "5mbit", "--cut", "up")
    lab("kill", "b3")
    status = json.loads(lab("status", "--json"))
    assert (status["couplings"], status["daemons"]["b3"]) == ([["a:high", "b:low"]], None)
    assert "cut up" in lab("status")
    lab("link", "lte", "--restore")
    lab("bypass", "b3")
    assert "bypassed" in lab("status")
    lab("start", "b3")
    lab("uncouple", "b", "a")

    shown = {"links": "wlan", "formation": "[*a 1]=[a 2]=[a 3]", "limits": "No limit", "drops": ""}
    for topic, text in shown.items():
        assert text in lab("exec", "a1", "--", "trainrouterctl", "show", topic)
        json.loads(lab("exec", "a1", "--", "trainrouterctl", "show", topic, "--json"))
    assert "300 packets/s" in lab("exec", "b2", "--", "trainrouterctl", "show", "limits")

    for mistake, answer in {
        "couple a:top b:low": "write FORMATION:low",
        "uncouple a b": "are not coupled",
        "link wifi": "no radio link 'wifi'",
        "link lte --loss 101": "--loss: ",
        "exec z9 -- true": "no host 'z9'",
        "kill office": "no router 'office'",
    }.items():
        assert answer in lab_command(name, *mistake.split()).stderr

    # As if it had crashed half-way. The daemons still write there, so deleting would race them.
    lost = Lab(name).folder.rename(Lab(f"{name}+lost").folder)
    lab("down")
    shutil.rmtree(lost)
    assert Lab(name).hosts() == []
    wait_for(lambda: name not in run(["ps", "-e", "-o", "args"]), "the daemons to end")
    assert (run(["ip", "-brief", "address"]), run(["ip", "route"])) == host_before


def test_a_scenario_that_fails_leaves_nothing(name, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text("formations.a.cars = [1]\nconfig.a1.formation.cra = 1\n")
    assert 'formation.cra: unknown key; did you mean "car"?' in lab_command(name, "up", path).stderr
    assert Lab(name).hosts() == []


def test_the_demo(name):
    told = succeeds(name, "demo")
    assert "b1-pc sees a1-pc as 10.63.1.10" in told and "Bonded: " in told
    assert Lab(f"{name}+demo").hosts() == []


@pytest.mark.heavy
def test_the_benchmark_runs_every_contender(name):
    report = json.loads(succeeds(name, "bench", "--rounds", 1, "--seconds", 1, "--json"))
    assert {"trainrouterd", "OpenVPN", "wireguard-go"} < {
        each["name"] for each in report["results"]
    }
    assert all(value > 0 for each in report["results"] for value in each["median"].values())
    for part in ("cpu_us_per_packet", "p99_ms", "car"):
        assert all(value > 0 for value in report[part].values())
    assert 0 <= report["cores"]["stolen"] < 1


def test_cores_are_kept_awake_by_idle_processes_that_then_end():
    with cores.kept_awake() as pids:
        assert set().union(*map(os.sched_getaffinity, pids)) == os.sched_getaffinity(0)
        assert set(map(os.sched_getscheduler, pids)) == {os.SCHED_IDLE}
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)


def test_without_root_it_says_so():
    script = f"source {CHECKOUT}/netns-lab/prepare.sh; id() {{ echo 1000; }}; need_lab_machine"
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert (done.returncode, "Run it with sudo" in done.stderr) == (1, True)


@pytest.mark.heavy
def test_a_wheel_installed_elsewhere_passes_traffic(name, tmp_path):
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        CHECKOUT, source, ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    )
    run([sys.executable, "-m", "venv", str(venv)])
    quickly = "env", "CFLAGS=-O0", f"{venv}/bin/pip"
    run([*quickly, "wheel", "--no-deps", "-w", str(tmp_path), str(source)], limit_s=600)
    shutil.rmtree(source)
    run(
        [f"{venv}/bin/pip", "install", "--no-compile", *map(str, tmp_path.glob("*.whl"))],
        limit_s=600,
    )

    succeeds(name, "up", "two-radios", TRAINROUTERD_BIN=f"{venv}/bin")
    succeeds(name, "exec", "office", "--", "ping", "-c", 1, "-w", 10, GENERAL)
    Lab(name).stop("a1", "a1")
    Lab(name).configure("a1", http={})
    succeeds(name, "start", "a1")
    assert "chart" in Lab(name).run("a1", "curl", "-s", "http://127.0.0.1:4783/panels.js")
    assert str(venv) in run(["ps", "-o", "args", str(Lab(name).pid("a1", "a1"))])
    assert succeeds(name, "exec", "a1", "--", "which", "trainrouterctl").startswith(str(venv))
