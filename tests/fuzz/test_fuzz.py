import os
import re
import subprocess
import sys

from tests.packets import CHECKOUT


def test_no_input_breaks_a_parser():
    """FUZZ_INPUTS and FUZZ_SEED make a longer run, or another. FUZZ_KEEP keeps what it finds."""
    inputs, seed = os.environ.get("FUZZ_INPUTS", "25000"), os.environ.get("FUZZ_SEED", "1")
    done = subprocess.run(
        [sys.executable, "-m", "tests.fuzz", inputs, seed],
        cwd=CHECKOUT,
        env=os.environ | {"PYTHONPATH": str(CHECKOUT / "netns-lab")},
        capture_output=True,
        text=True,
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert sum(map(int, re.findall(r"(\d+) inputs", done.stdout))) >= int(inputs)
