from types import SimpleNamespace

import pytest

from tests.messages.routers import with_routers
from tests.packets import CHECKOUT
from trainrouterd.config.loader import load
from trainrouterd.errors import UserError
from trainrouterd.messages.recipients import on_board, on_the_ground

NUMBERS = {"a": "1234M", "b": None, "c": "ICE7", "d": "9M", "e": "9M", "f": "G1"}


@pytest.fixture(scope="module")
def configs():
    car, ground = (load(CHECKOUT / f"config/{name}.toml")[0] for name in ("radio-car", "ground"))
    return SimpleNamespace(car=car, ground=ground)


@pytest.mark.parametrize(
    ("to", "meant"),
    [("1234M", "a"), ("1234m", "a"), ("ICE7", "c"), ("101", "101"), ("e235-07", "e235-07")],
)
def test_on_the_ground_a_number_means_its_formation(configs, to, meant):
    assert on_the_ground(to, configs.ground, ["w1", "101"], NUMBERS) == meant


@pytest.mark.parametrize(
    ("to", "why"),
    [
        ("1235M", "no train runs as 1235M now"),
        ("1A23", "no train runs as"),
        ("9M", "is set in d and e"),
        ("g1", 'did you mean "G1"'),
        ("B", 'did you mean "b"'),
        ("W1", 'did you mean "w1"'),
        ("Ground", "is this router"),
        ("100.64.1.10", "is an address"),
        ("pc.1234m.trains.example", "is a host's name"),
    ],
)
def test_on_the_ground_what_can_be_no_recipient_is_refused(configs, to, why):
    with pytest.raises(UserError, match=why):
        on_the_ground(to, configs.ground, ["w1"], NUMBERS)


def test_a_train_sends_only_to_what_may_be_a_router(configs):
    for to in ("ground", "w2", "101", "depot"):
        assert on_board(to, configs.car, ["ground", "101"]) == to
    refused = {"1234M": "a train number", "W2": '"w2"', "A": "this router", "10.0.0.1": "address"}
    for to, why in refused.items():
        with pytest.raises(UserError, match=why):
            on_board(to, configs.car, ["ground"])


@with_routers
async def test_a_repeat_sends_nothing_though_the_number_has_moved(routers):
    ground = await routers.start("ground")
    ground.routing.numbers = {"1234M": "a"}
    first = await ground.send(b"x", "1234M", key="k")
    ground.routing.numbers = {"1234M": "b"}
    assert await ground.send(b"x", "1234M", key="k") == first
    assert [row["to"] for row in await ground.call("GET /v1/outbox")] == ["a"]
    with pytest.raises(UserError, match="belongs to another message"):
        await ground.send(b"x", "b", key="k")
