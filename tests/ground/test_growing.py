import asyncio
from contextlib import ExitStack, closing
from ipaddress import IPv4Network
from types import SimpleNamespace

import pytest

from netlab.namespaces import wait_for
from tests.ground import test_leases
from trainrouterd.config.models import Pool
from trainrouterd.errors import UserError
from trainrouterd.ground.fleet import Fleet
from trainrouterd.ground.store import Store
from trainrouterd.ritp.link.advert_format import Advert, Card

NETWORK = "100.80.0.0/16"


class Network(test_leases.Network):
    def introduce(self, advert):
        if isinstance(advert.about, Card):
            self.on_fact(advert)
        else:
            super().introduce(advert)


class Ground(ExitStack):
    """Each step runs in the event loop, as it does in the daemon."""

    def __init__(self, folder, runner):
        super().__init__()
        self.folder, self._runner, self._serial = folder, runner, 0

    def step(self, work=lambda: None):
        async def run():
            work()
            await self.fleet.check()

        self._runner.run(run())
        return {name: str(block) for name, block in self.network.trains.blocks.items()}

    def start(self, networks=NETWORK, **pool):
        def work():
            self.close()
            self.config = SimpleNamespace(pool=Pool(networks=networks, **pool), blocks={})
            self.network, store = Network(), self.enter_context(closing(Store(self.folder)))
            self.fleet = self.enter_context(closing(Fleet(self.config, self.network, store)))

        return self.step(work)

    def call(self, formation, *cars, **hosts):
        self._serial += 1
        card = Card(formation=formation, hosts=hosts, consist=[formation], cars=cars)
        self.network.call(formation)
        advert = Advert(serial=self._serial, incarnation=1, about=card)
        return self.step(lambda: self.network.introduce(advert))

    def reload(self, **settings):
        vars(self.config).update(settings)
        self.network.trains.blocks |= self.config.blocks
        return self.step(self.fleet.follow_settings)

    def shown(self, field):
        return {row["formation"]: row[field] for row in self.fleet.describe()}


@pytest.fixture
def ground(tmp_path):
    with asyncio.Runner() as runner, Ground(tmp_path, runner) as running:
        yield running


def lease_to_a_and_b(ground, **pool):
    ground.start(**pool)
    ground.call("a", 1, 2)
    assert ground.call("b", 1, 2) == {"a": "100.80.0.0/22", "b": "100.80.4.0/22"}


def test_with_no_prefix_given_a_new_lease_holds_all_its_cars(ground):
    lease_to_a_and_b(ground)
    blocks = ground.call("c", *range(1, 17))
    assert blocks == {"a": "100.80.0.0/22", "b": "100.80.4.0/22", "c": "100.80.32.0/19"}
    assert ground.start() == blocks
    assert ground.shown("cars_outside_block")["c"] == []


def test_unasked_an_old_lease_grows_only_where_no_address_changes(ground):
    lease_to_a_and_b(ground)
    ground.call("c", 1)
    ground.start()
    for name in "abc":
        blocks = ground.call(name, 1, 2, 3, 4)
    assert blocks == {"a": "100.80.0.0/22", "b": "100.80.4.0/22", "c": "100.80.8.0/21"}
    assert ground.shown("cars_outside_block") == {"a": [4], "b": [4], "c": []}


@pytest.mark.parametrize(("networks", "car"), [("100.80.0.0/21", 4), (NETWORK, 255)])
def test_unasked_no_train_takes_what_others_will_need(ground, networks, car):
    ground.start(networks)
    assert ground.call("a", 1, car) == {"a": "100.80.0.0/22"}


def test_a_larger_prefix_moves_only_the_lease_that_is_too_small(ground):
    lease_to_a_and_b(ground, prefix=22)
    assert ground.call("a", 1, 2, 3, 4)["a"] == "100.80.0.0/22"
    blocks = ground.reload(pool=Pool(networks=NETWORK, prefix=20))
    assert blocks == {"a": "100.80.16.0/20", "b": "100.80.4.0/22"} == ground.start(prefix=22)


def test_where_leases_may_be_lost_a_lease_grows_far_from_them(ground):
    lease_to_a_and_b(ground)
    (ground.folder / "trains.damaged").touch()
    ground.start(prefix=21)
    assert IPv4Network(ground.call("a", 4)["a"]).subnet_of(IPv4Network("100.80.192.0/18"))


@pytest.mark.parametrize(
    ("held", "given"),
    [("100.80.0.0/22",) * 2, ("100.80.32.0/19",) * 2, ("100.80.0.0/16", "100.80.0.0/20")],
)
def test_a_lost_lease_comes_back_at_the_size_that_it_had_if_that_is_believable(ground, held, given):
    ground.start(prefix=20)
    assert str(ground.network.call("a", IPv4Network(held))) == given


def test_a_card_with_its_cars_outranks_the_copy_that_the_first_release_passed_on():
    card = Card(formation="a", hosts={}, consist=["a"], cars=[1, 4])
    whole, cut = (
        Advert(serial=1, incarnation=1, about=each)
        for each in (card, card.model_copy(update={"cars": ()}))
    )
    assert whole.rank > cut.rank


def test_a_full_pool_leaves_the_lease_as_it_is_and_says_so(ground, caplog):
    lease_to_a_and_b(ground, networks="100.80.0.0/21")
    ground.start("100.80.0.0/21", prefix=21)
    assert ground.call("a", 1, 4)["a"] == "100.80.0.0/22"
    assert "no /21 is left for formation a" in caplog.text


def test_a_pin_that_grows_over_a_lease_moves_that_lease(ground):
    lease_to_a_and_b(ground)
    blocks = ground.reload(blocks={"a": IPv4Network("100.80.0.0/20")})
    assert blocks["a"] == "100.80.0.0/20"
    assert not IPv4Network(blocks["b"]).overlaps(IPv4Network(blocks["a"]))


def test_a_lead_that_names_no_cars_shows_them_by_its_hosts(ground):
    ground.start(prefix=22)
    ground.call("a", pc=1 << 8 | 10, camera=5 << 8 | 10)
    assert ground.shown("cars_outside_block") == {"a": [5]}


def test_the_ground_remembers_a_formations_cars_until_told_otherwise(ground):
    ground.start()
    ground.call("a", 1, 2, 3)
    ground.call("a", 1)

    def after_a_restart(expected):
        ground.start()
        wanted = {"a": expected}
        return wait_for(lambda: ground.step() and ground.shown("missing_cars") == wanted, "cars")

    assert after_a_restart([2, 3])
    with pytest.raises(UserError, match="say which formation"):
        ground.fleet.forget_cars({"forget": []})
    ground.step(lambda: ground.fleet.forget_cars({"formation": "a", "forget": [3]}))
    assert after_a_restart([2])
    ground.call("a")
    assert ground.shown("missing_cars") == {"a": []}
