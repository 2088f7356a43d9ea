"""A seed decides everything, and a simulated router touches nothing real."""

import os
import subprocess
import sys

import tomli_w

from netlab.swarm import generate, shorten
from tests.packets import CHECKOUT

BUSY_SEED = 19  # three formations, a wayside router, couplings, and faults of most kinds
# Whatever a router may only ask of an edge fails, if it is asked while a router runs.
SEALED_OFF = """
import os, sys, threading, time
from trainrouterd.system import edges

def forbid(what):
    frame = sys._getframe(2)
    while frame and "/trainrouterd/" not in frame.f_code.co_filename:
        is_import = "importlib" in frame.f_code.co_filename
        frame = None if is_import or "logging" in frame.f_code.co_filename else frame.f_back
    if edges.stand_ins and frame and not frame.f_code.co_filename.endswith("/authority.py"):
        print("reached", what, "from", frame.f_code.co_filename, frame.f_lineno, file=sys.stderr)

def guard(module, name):
    real = getattr(module, name)
    setattr(module, name, lambda *arguments: forbid(name) or real(*arguments))

for name in "monotonic", "monotonic_ns", "time", "clock_gettime", "thread_time":
    guard(time, name)
guard(os, "urandom")
guard(threading.Thread, "start")
def audit(event, arguments):
    is_kernels = event == "open" and str(arguments[0]).startswith(("/proc/sys/net", "/sys"))
    if is_kernels or event.startswith(("socket.", "subprocess.", "os.fork", "os.posix_spawn")):
        forbid(event)
sys.addaudithook(audit)
from netlab.cli import main
main()
"""


def simulate(path, seed, hash_seed):
    options = f"--seconds 60 --seed {seed} --log --json".split()
    environment = {"PYTHONHASHSEED": str(hash_seed), "PYTHONPATH": str(CHECKOUT / "netns-lab")}
    done = subprocess.run(
        [sys.executable, "-c", SEALED_OFF, "simulate", path, *options],
        env=os.environ | environment,
        capture_output=True,
    )
    assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode()[-2000:]
    return done.stdout


def test_one_seed_gives_the_same_bytes_and_another_gives_others(tmp_path):
    settings = shorten.settings_of(generate.scenario_of(BUSY_SEED))
    assert len(settings["formations"]) == 3 and settings["events"]
    settings["line"] = {"length": 5000}
    settings["events"].append({"at": 0, "do": "move a --speed 80"})
    settings["config"]["ground"] = {"dns": {"zone": "trains.test"}, "http": {}}
    name, link = next(each for each in settings["links"].items() if each[1]["router"] != "w1")
    own = settings["config"].setdefault(link["router"], {}).setdefault("media", {})
    own.setdefault(name, {}).update(quota="1 GB/day")
    (path := tmp_path / "busy.toml").write_text(tomli_w.dumps(settings))
    first = simulate(path, 1, hash_seed=1)
    assert first == simulate(path, 1, hash_seed=2) != simulate(path, 2, hash_seed=1)
