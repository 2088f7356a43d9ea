"""The oldest libraries that we declare do work. These tests between them use every one."""

import os
import subprocess
import sys

from packaging.version import Version

from tests import lowest
from tests.packets import CHECKOUT

TESTS = """
tests/lab/test_tutorial.py
tests/lab/test_looking.py::test_promtool_accepts_the_metrics
tests/cli/test_output.py
tests/trust/test_signing.py
tests/ground/test_spelling.py
tests/position/test_logs.py
"""


def test_the_lowest_versions_work():
    environment = os.environ | {"PYTHONPATH": str(lowest.installed())}

    def python(*words):
        command = [sys.executable, *words]
        done = subprocess.run(
            command, cwd=CHECKOUT, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    versions = "import importlib.metadata as m, sys; print(*map(m.version, sys.argv[1:]))"
    in_use = python("-c", versions, *lowest.pins()).split()
    assert list(map(Version, in_use)) == list(map(Version, lowest.pins().values()))
    python("-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS.split())
