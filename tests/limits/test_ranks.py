from trainrouterd.config.railway import Direction
from trainrouterd.config.wayside import Sensor
from trainrouterd.fastpath.core import REMOVED_RANK, UNLISTED_RANK
from trainrouterd.limits.ranks import Place, Receiver, ranks


def at(post_m, **keys):
    return Sensor(address="198.18.1.0/24", post=post_m, **keys)


def order(row):
    return sorted(range(len(row)), key=row.__getitem__)


def test_a_priority_comes_first_and_then_the_nearer():
    sensors = [at(900), at(100), at(5000, priority=1), at(450), None]
    usual, _ = ranks(sensors, Place(None, None, 400), {})
    assert order(usual) == [2, 3, 1, 0, 4]
    assert usual[4] == REMOVED_RANK


def test_equal_priorities_are_equal_wherever_they_are():
    usual, _ = ranks([at(100, priority=2), at(900, priority=2)], Place(None, None, 0), {})
    assert usual[0] == usual[1]


def test_two_trains_each_get_their_next_crossing_before_either_gets_a_second():
    sensors = [at(400), at(800), at(100)]
    down, up = Place(None, Direction.DOWN, 390), Place(None, Direction.UP, 1500)
    _, rows = ranks(sensors, None, {1: Receiver(down, {0, 1, 2}), 2: Receiver(up, {0, 1, 2})})
    assert (order(rows[1]), order(rows[2])) == ([0, 1, 2], [1, 0, 2])
    assert rows[1][0] == rows[2][1] < rows[1][1] == rows[2][0]


def test_any_listed_sensor_beats_an_unlisted_source():
    usual, _ = ranks([at(0, priority=n) for n in range(1000)], None, {})
    assert max(usual) < UNLISTED_RANK
