import pytest

from tests.fastpath.rig import connect
from tests.fastpath.simulated import Machine


@pytest.fixture
def rig(loopback):
    """Makes a car and a ground, and closes them afterwards."""
    routers = []

    def make(**options):
        routers.extend(pair := connect(loopback, **options))
        return pair

    yield make
    for router in routers:
        router.close()


@pytest.fixture
def machine():
    with Machine() as made:
        yield made
