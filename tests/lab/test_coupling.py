"""[a1]=[a2]=[a3]     [b1]=[b2]=[b3]     [c1]=[c2]=[c3], coupled as each test says."""

import pytest

from netlab import scenario
from tests.lab.helpers import arrives_intact, checked_lab, connect, exchange


@pytest.fixture(scope="module")
def depot():
    with checked_lab(scenario.load("coupling")) as lab:
        yield lab


@pytest.fixture
def couple(depot):
    """Makes up a train, and parts it again after the test."""

    def make_up(*couplings):
        for pair in couplings:
            depot.couple(*pair.split())
        depot.settle()
        return depot

    yield make_up
    for pair in depot.state.scenario.couplings:
        depot.uncouple(*pair)
    depot.settle()


@pytest.mark.parametrize(
    ("couplings", "c_from_a", "a_from_c"),
    [
        (["a:high b:low", "b:high c:low"], 66, 62),
        (["a:high b:high", "b:low c:low"], 66, 62),
        (["a:high b:low", "b:high c:high"], 66, 66),
        (["a:low b:low", "b:high c:high"], 62, 66),
        (["a:low c:high"], 63, 65),
    ],
)
def test_any_orientation(couple, couplings, c_from_a, a_from_c):
    lab = couple(*couplings)
    for car in (1, 2, 3):
        seen = exchange(lab, "a2-pc", f"c{car}-pc", f"10.{c_from_a}.{car}.10", b"hello")
        assert seen == f"10.{a_from_c}.2.10"
    near, far = connect(lab, "a1-pc", "c3-pc", f"10.{c_from_a}.3.10")
    with near, far:
        assert arrives_intact(near, far, 5_000_000)
