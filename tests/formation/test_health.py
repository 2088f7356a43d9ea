import math
import random
from ipaddress import IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trainrouterd.formation import health
from trainrouterd.formation.health import Exchange, Health, Trouble
from trainrouterd.formation.hello import Car, Side

TROUBLED = Health(
    ((1, 1), (2, 1), (7, 2)),
    (Trouble(Side.HIGH, "車間2", "one way"),),
    IPv4Network("100.64.0.0/22"),
)


class Cars:
    """The routers of one formation, under a simulated clock."""

    def __init__(self, *numbers):
        self.routers, self.exchanges, self.now, self.sent = {}, {}, 0.0, 0
        for number in numbers:
            self.restart(number)

    def restart(self, number, router=None):
        self.routers[number] = router or health.new_router_id("a", number)
        self.exchanges[number] = Exchange(self.routers[number])
        self.show_all()

    def show(self, number, others):
        cars = [Car(self.routers[each], "a", each, Side.LOW) for each in others]
        self.exchanges[number].follow(cars, self.now)

    def show_all(self):
        for number in self.exchanges:
            self.show(number, self.routers)

    def say(self, number, said):
        self.exchanges[number].say(said, self.now)

    def run(self, is_lost=lambda: False):
        """Until nobody has anything to send."""
        for _ in range(10_000):
            if (at := min(each.deadline for each in self.exchanges.values())) == math.inf:
                return
            self.now = max(self.now, at)
            for sender, exchange in self.exchanges.items():
                for to, note in exchange.due(self.now):
                    self.sent += 1
                    if not is_lost():
                        self.exchanges[to].receive(sender, note, self.now)
        raise AssertionError("the notes never end")


@given(st.integers(), st.lists(st.tuples(st.sampled_from("srb"), st.integers(1, 4)), max_size=8))
def test_after_any_changes_and_losses_every_car_has_the_latest_and_falls_silent(seed, steps):
    cars, said, chance = (
        Cars(1, 2, 3, 4),
        dict.fromkeys((1, 2, 3, 4), Health()),
        random.Random(seed),
    )
    for count, (step, number) in enumerate(steps, start=1):
        if step == "s":
            said[number] = TROUBLED._replace(counts=((number, count),))
            cars.say(number, said[number])
        elif step == "r":
            cars.restart(number, cars.routers[number] ^ 1 << count)
            said[number] = Health()
        else:  # it loses the others so briefly that they never notice
            cars.show(number, [number])
            cars.show_all()
        if chance.random() < 0.5:
            cars.run(lambda: chance.random() < 0.4)
    cars.run(lambda: chance.random() < 0.4)
    for number, exchange in cars.exchanges.items():
        assert exchange.heard == {other: each for other, each in said.items() if other != number}


def test_what_a_car_said_goes_with_it_and_a_late_note_does_not_bring_it_back():
    cars = Cars(1, 2)
    cars.say(2, TROUBLED)
    [(_, late)] = cars.exchanges[2].due(1)
    cars.run()
    assert cars.exchanges[1].heard == {2: TROUBLED}
    cars.say(2, Health())
    cars.run()
    cars.exchanges[1].receive(2, late, cars.now)
    assert cars.exchanges[1].heard == {2: Health()}
    cars.restart(2, cars.routers[2] ^ 1)
    cars.exchanges[1].receive(2, late, cars.now)
    assert cars.exchanges[1].heard == {}


def test_a_router_of_an_older_release_is_sent_nothing():
    exchange, chance = Exchange(health.new_router_id("a", 1)), random.Random(1)
    exchange.follow([Car(chance.getrandbits(32), "a", n, Side.LOW) for n in range(2, 33)], 0)
    exchange.say(TROUBLED, 0)
    assert exchange.due(100) == []


def test_the_longest_note_fits_one_packet():
    troubles = (Trouble(Side.LOW, "x" * 15, "silent"),) * health.MAX_CABLES
    longest = Health(tuple((car, 0xFFFF) for car in range(1, 256)), troubles, TROUBLED.block)
    cars = Cars(1, 2)
    cars.say(1, longest)
    [(_, note)] = cars.exchanges[1].due(1)
    cars.exchanges[2].receive(1, note, 1)
    assert len(note) <= 1180 and cars.exchanges[2].heard == {1: longest}


@pytest.mark.parametrize(
    "data",
    [
        health.encode(TROUBLED)[:-1],
        health.encode(TROUBLED)[:12],
        health.encode(Health(((0, 1),))),
        health.encode(Health(troubles=(Trouble(Side.LOW, "a\x1bb", "silent"),))),
        health.encode(Health(troubles=TROUBLED.troubles * 5)),
        b"\x64\x40\0\1\x16\0",
        bytes(5) + b"\1\0\x09\1x",
    ],
)
def test_a_bad_note_is_refused(data):
    with pytest.raises(ValueError, match=r"note|host bits|interface"):
        health.decode(data)
