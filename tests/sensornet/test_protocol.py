"""The nodes on the simulated radio."""

import math
import struct
from random import Random

import pytest

from netlab.experiments import freight
from trainrouterd.config.addressing import tag_of
from trainrouterd.config.sensornet import Air, Rounds
from trainrouterd.sensornet import roles
from trainrouterd.sensornet.frames import Frame, Kind, Seal
from trainrouterd.sensornet.node import Rest, Timing
from trainrouterd.sensornet.reports import Readings
from trainrouterd.sensornet.simulation import KEY, World
from trainrouterd.sensornet.stepwise import Follower, Step, Verb

both = pytest.mark.parametrize("procedure", ["fast", "stepwise"])


def relays(count, first=1):
    return [f"r{number}" for number in range(first, first + count)]


def train(cars=26, loss=0.0, seed=1, readings=1, air=None, range_cars=3, **rounds):
    world = World(air or Air(), Rounds(**rounds), range_cars, loss, seed)
    world.form_train("cab", relays(cars), readings)
    world.records = []
    world.hosts["cab"].on_record = world.records.append
    return world


def frames(world):
    return sum(body.use["sent"] for body in world.bodies.values())


@both
@pytest.mark.parametrize(("cars", "reach"), [(1, 3), (2, 1), (9, 1), (26, 3), (40, 5)])
def test_every_reading_of_every_car_comes_once(procedure, cars, reach):
    world = train(cars, readings=8, procedure=procedure, reach=reach, range_cars=reach + 1)
    assert world.run_round("cab").missing == []
    assert len(world.records) == len({record[:2] for record in world.records}) == 8 * cars


@both
def test_while_the_list_stands_it_only_collects_and_relays_sleep_between(procedure):
    world = train(procedure=procedure, period="10min")
    built, building = world.run_round("cab"), frames(world)
    collected = world.run_round("cab")
    assert (built.built, collected.built, collected.missing) == (True, False, [])
    assert frames(world) - building < 0.7 * building
    world.run(3000)
    assert all(world.bodies[name].use["asleep"] > 0.9 * 3000e6 for name in relays(26))


@pytest.mark.parametrize("seed", range(20))
def test_with_a_fifth_lost_and_a_relay_dead_every_other_car_is_collected(seed):
    world, dead = train(loss=0.2, seed=seed), 1 + seed
    world.bodies[f"r{dead}"].alive = False
    assert [world.run_round("cab").missing for _ in range(2)] == [[dead]] * 2


@both
def test_a_relay_that_dies_is_routed_round_and_one_that_restarts_is_taken_back(procedure):
    world = train(12, procedure=procedure, period="10min")
    world.run_round("cab")
    world.run(300)
    world.bodies["r3"].alive = False
    assert world.run_round("cab")[::2] == (False, [3])
    counter = world.bodies["r3"].node.seal.counter
    world.add("r3", roles.relay(Seal(KEY, tag_of("r3"), counter), world.timing, Readings()), 3)
    assert world.run_round("cab")[::2] == (False, [])


def test_a_faded_link_is_mended_with_no_rebuilding():
    world = train(range_cars=3.4)
    world.run_round("cab")
    building = frames(world)
    stride = next(record.stride for record in world.records if record.place == 10)
    world.fades.add(frozenset(("r10", f"r{10 - stride}")))
    world.records.clear()
    assert world.run_round("cab")[::2] == (False, [])
    assert next(record.stride for record in world.records if record.place == 10) != stride
    assert frames(world) - building < 0.7 * building


@both
def test_trains_side_by_side_keep_to_their_lists_through_a_shunt(procedure):
    world, ours, theirs = train(10, procedure=procedure), relays(10), relays(10, 11)
    for name in theirs:
        world.add_relay(name, 2)
    world.form_train("other", theirs)
    for swapped in ([], [4]):
        for place in swapped:
            ours[place - 1], theirs[place - 1] = theirs[place - 1], ours[place - 1]
        world.form_train("cab", ours)
        world.form_train("other", theirs)
        for _ in range(4):
            world.records.clear()
            outcome = world.run_round("cab")
        assert outcome.missing == world.run_round("other").missing == []
        assert sorted({r.place for r in world.records if r.siblings == 2}) == swapped


def test_a_relay_given_a_new_place_drops_the_probing_that_it_had_begun():
    relay = Follower(Timing(Air(), Rounds()), 7, Rest(), lambda *_: [])

    def hear(edition, verb, own_id, place, **route):
        step = Step(edition, 1, 1, verb, load=struct.pack("!IBB", own_id, place, 5), **route)
        relay.hear(Frame(Kind.STEP, step.encode()), 0)

    hear(1, Verb.PING, 7, 1)
    hear(1, Verb.PROBE, 8, 2, to=1, route=(0, 1))
    hear(2, Verb.PING, 7, 4)
    sent = [Step.decode(frame.body).verb for now in range(20) if (frame := relay.tick(now))]
    assert sent == [Verb.PONG, Verb.ACK, Verb.PONG]
    assert relay.deadline == math.inf


def test_a_dozing_relay_is_woken_and_cars_with_no_relay_are_passed_over():
    world = World(Air(), Rounds(doze="5s"), 3, 0, 1)
    for name in relays(12):
        world.add_relay(name, 1)
    world.run(1000)
    assert world.bodies["r1"].use["listening"] < 0.07 * 1000e6
    world.form_train("cab", [*relays(6), None, *relays(6, 7)])
    assert world.run_round("cab").missing == []


def test_a_sensor_reaches_its_own_relay_even_if_that_is_asleep():
    world, readings = train(5), Readings()
    world.run_round("cab")
    world.run(20)
    readings.take("door", 1, world.now)
    sensor = roles.sensor(Seal(KEY, 7), world.timing, readings, tag_of("r2"), Random(1))
    world.add("sensor", sensor, 2.5)
    world.run(200)
    assert {record.place for record in world.records if record.name == "door"} == {2}


def test_no_node_goes_over_the_duty_limit():
    world = train(6, period="5s", air=Air(rate="10 kbit/s", duty="20s"))
    world.run(3600)
    assert 19e6 < max(body.use["sending"] for body in world.bodies.values()) <= 20e6
    assert world.bodies["r1"].node.counts["over_duty"]


def test_a_frame_under_another_key_or_heard_before_is_refused():
    ours, frame = Seal(KEY, 1), Frame(Kind.BEAT, b"x")
    sealed = Seal(KEY, 2).close(frame)
    heard = [Seal(b"another fleet", 2).close(frame), sealed[:-1], sealed, sealed]
    assert [bool(ours.open(data)) for data in heard] == [False, False, True, False]
    assert ours.refused == {"forged": 2, "replayed": 1}


@pytest.mark.parametrize("case", freight.CASES)
def test_the_fast_procedure_misses_no_car_whatever_the_radio_and_the_neighbour(case):
    assert [each.missing for each in freight.rounds_in(case, "fast", seed=4, count=3)] == [[]] * 3


def test_26_cars_take_a_tenth_of_the_published_time_and_energy():
    published, ours = (freight.simulate(each, 26, seed=1) for each in freight.PROCEDURES)
    assert published["build_s"] == pytest.approx(390, rel=0.05)
    assert ours["build_s"] < 42 and ours["busiest_j"] < published["busiest_j"] / 8
    assert ours["missing"] == published["missing"] == 0


@pytest.mark.parametrize("seed", [1, 52, 66, 69])
def test_a_jammed_attempt_or_hosts_that_keep_beginning_together_cost_no_car(seed):
    rounds = freight.rounds_in("The same, reaching 5 cars", "fast", seed, count=2)
    assert [each.missing for each in rounds] == [[], []]
