from contextlib import ExitStack, nullcontext

import pytest

from netlab import scenario
from netlab.benchmark import cores
from netlab.namespaces import BUS
from netlab.scenario import Scenario
from netlab.wiring.configs import merged
from tests.lab.helpers import checked_lab


@pytest.fixture(autouse=True)
def punctuality(request):
    with cores.kept_awake() if request.node.get_closest_marker("punctual") else nullcontext():
        yield


@pytest.fixture(autouse=True)
def own_buses(monkeypatch):
    monkeypatch.delenv(BUS, raising=False)


@pytest.fixture
def start():
    """Starts a lab from a scenario's name or settings, and removes it after the test."""
    with ExitStack() as labs:

        def up(name=None, **settings):
            base = scenario.load(name).model_dump() if name else {}
            return labs.enter_context(checked_lab(Scenario(**merged(base, settings))))

        yield up
