import os
from contextlib import ExitStack

import pytest

from netlab import scenario
from netlab.scenario import Scenario
from netlab.simulator.simulation import Simulation
from netlab.wiring.configs import merged


@pytest.fixture
def start():
    """Simulates a scenario, from its name or settings, until it has settled.

    The variable SIMULATOR_SEED gives another seed. No daemon may log an exception.
    """
    with ExitStack() as running:

        def check_log(sim):
            log = "\n".join(f"{line.time:8.3f} {line.router}: {line.text}" for line in sim.log)
            print(log)  # pytest shows it if the test has failed
            assert "Traceback" not in log

        def up(name=None, **settings):
            base = scenario.load(name).model_dump() if name else {}
            seed = {"seed": int(os.environ.get("SIMULATOR_SEED", 1))}
            sim = running.enter_context(Simulation(Scenario(**merged(base, settings) | seed)))
            running.callback(check_log, sim)
            sim.settle()
            return sim

        yield up
