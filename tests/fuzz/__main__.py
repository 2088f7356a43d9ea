"""`python -m tests.fuzz INPUTS [SEED]`, as root, with netns-lab on PYTHONPATH.

It makes a namespace, and runs itself there twice: once for the Python parsers, and once for the
sanitized fast path. Each target then has a process of its own, since libFuzzer runs only once.
"""

import gc
import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from netlab.namespaces import Namespaces
from tests.fuzz import sanitized

PROGRESS = re.compile(r"^#\d+\s.* cov: (\d+) .*\n", re.MULTILINE)


def run_all(inputs, seed):
    spaces = Namespaces(f"fuzz-{os.getpid()}")
    try:
        spaces.create(["box"])
        spaces.folder.mkdir(parents=True, mode=0o700)
        spaces.ip("box", "link set lo up", "addr add fe80::1/64 dev lo nodad")
        again = "PYTHONHASHSEED=0", sys.executable, "-m", "tests.fuzz", inputs, seed, spaces.name
        with subprocess.Popen(spaces.command("box", "env", *again)) as python:
            checked = "env", *sanitized.environment(), *again, sanitized.build(spaces.folder)
            failed = subprocess.call(spaces.command("box", *checked))
        return failed or python.returncode
    finally:
        spaces.destroy()


def run_some(inputs, seed, lab_name, core_path=None):
    core = core_path and sanitized.Core(core_path)
    from tests.fuzz import guided  # after that, or it would load the usual build

    names = (
        ["packets", "zones", "lifetimes", "frames"]
        if core
        else ["parsers", "routers", "lending", "modems"]
    )
    modules = [importlib.import_module(f"tests.fuzz.{name}") for name in names]
    if not core:
        guided.instrument_python()
    gc.freeze()  # or each child would copy all the pages that its collector looks at

    def run_one(make, count, spaces):
        guided.fuzz(name_of(make), make(spaces), count, seed, spaces.folder, core)

    passed = [
        in_child(lab_name, run_one, make, int(inputs) * share // 1000)
        for module in modules
        for make, share in module.TARGETS.items()
    ]
    os._exit(not all(passed))


def name_of(make):
    return f"{make.__module__.rpartition('.')[2]}.{make.__name__}"


def in_child(lab_name, run_one, make, count):
    """Returns whether it passed. If not, all that it and libFuzzer have said is shown."""
    spaces = Namespaces(lab_name)
    spaces.folder = Path(tempfile.mkdtemp(dir=spaces.folder))
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        if not (child := os.fork()):
            try:
                os.dup2(log.fileno(), sys.stderr.fileno())
                run_one(make, count, spaces)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        passed = os.waitpid(child, 0)[1] == 0
        log.seek(0)
        said = log.read()
    said += "".join(f"{path.read_bytes()!r}\n" for path in spaces.folder.glob("fault-*"))
    shutil.rmtree(spaces.folder)
    blocks = max(map(int, PROGRESS.findall(said)), default=0)
    print(f"{name_of(make)}: reached {blocks} blocks", flush=True)
    if not passed:
        print(f"{name_of(make)} failed", PROGRESS.sub("", said), sep="\n", flush=True)
    return passed and blocks > 0


if len(sys.argv) > 3:
    run_some(*sys.argv[1:])
sys.exit(run_all(sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "1"))
