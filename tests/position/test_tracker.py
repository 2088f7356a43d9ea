import random

import pytest

from tests.position.lines import degrees, line, segment, sign
from trainrouterd.config.models import Tracking
from trainrouterd.config.railway import Direction
from trainrouterd.errors import UserError
from trainrouterd.position import reports
from trainrouterd.position.fixes import Fix
from trainrouterd.position.tracker import Tracker, Verdict


class Train:
    def __init__(self, *lines):
        self.tracker = Tracker(lines, Tracking())
        self.now = 0.0

    def fix(self, north_m, east_m=0, speed=None, after_s=1.0):
        self.now += after_s
        return self.tracker.fix(Fix(None, degrees(north_m, east_m), speed), "test", self.now)

    def run(self, places, speed=None):
        assert {self.fix(place, speed=speed) for place in places} == {Verdict.TAKEN}

    def report(self, after_s=1.0, **body):
        self.now += after_s
        return reports.take(self.tracker, body, self.now)

    def after(self, seconds=0.0):
        return self.tracker.at(self.now + seconds)


@pytest.fixture
def train(tmp_path):
    signs = sign(0, post=0), sign(9000, post="9k", restarts_at="8k"), sign(2000, beacon="B2")
    return Train(line(tmp_path, segment(0, 50_000), *signs))


@pytest.mark.parametrize("speed", [20, None])
@pytest.mark.parametrize("direction", Direction)
def test_post_direction_and_speed(train, direction, speed):
    assert train.after() is None
    train.run([5000 + 20 * direction * n for n in range(10)], speed)
    position = train.after(0.5)
    assert position.post_m == pytest.approx(5000 + 190 * direction, abs=0.1)
    assert (position.direction, position.speed_mps) == (direction, pytest.approx(20))
    assert (position.age_s, position.source, position.estimated) == (0.5, "test", False)


@pytest.mark.parametrize("speed", [0.2, None])
def test_direction_holds_at_a_stand_and_turns_when_the_train_does(train, speed):
    train.run([1000 + 5 * n for n in range(20)], speed and 5)
    chance = random.Random(1)
    for _ in range(600):
        train.fix(1100 + chance.uniform(-10, 10), speed=speed)
        assert train.after().direction is Direction.DOWN
    train.run([1100 - 3 * n for n in range(20)], speed and 3)
    assert train.after().direction is Direction.UP


def test_a_tunnel(train):
    train.run(range(1000, 1200, 20), speed=20)
    position = train.after(59)
    assert (position.post_m, position.estimated) == (pytest.approx(1180 + 59 * 20), True)
    assert train.after(61) is None
    assert train.fix(1600, speed=5, after_s=50) is Verdict.TAKEN  # it braked out of sight
    assert (train.after().post_m, train.after().direction) == (pytest.approx(1600), Direction.DOWN)


def test_bad_fixes_never_move_the_train(train):
    train.run(range(1000, 1200, 20), speed=20)
    expected = [train.after(n).post_m for n in range(1, 24)]
    bad = [None, degrees(1200, 300), degrees(1100), *(degrees(30_000 + n) for n in range(20))]
    verdicts = []
    for n, place in enumerate(bad, start=1):
        verdicts.append(train.tracker.fix(Fix(None, place, 20), "test", train.now + n))
        assert train.after(n).post_m == expected[n - 1]
    assert verdicts == [Verdict.VOID, Verdict.OFF_LINE, *[Verdict.JUMP] * 21]


def test_a_wrong_first_fix_is_left_behind_once_the_position_is_unknown(train):
    train.fix(45_000)
    assert train.fix(1000, after_s=70) is Verdict.JUMP
    assert train.after() is None
    assert [train.fix(1000) for _ in range(4)][-1] is Verdict.TAKEN
    assert train.after().post_m == pytest.approx(1000)


def test_it_keeps_to_its_own_pass_of_a_hairpin(tmp_path):
    train = Train(line(tmp_path, segment(0, 3000, (3000, 30), (0, 30))))
    train.run(range(0, 200, 20), speed=20)
    train.fix(200, east_m=25, speed=20)
    assert train.after().post_m == pytest.approx(200, abs=0.1)


def test_a_ring_line_has_no_end(tmp_path):
    train = Train(line(tmp_path, segment(0, 1000, (1000, 1000), (-1000, 1000), -1000, 0)))
    train.run(range(-200, 200, 20), speed=20)
    assert (round(train.after().post_m), train.after().direction) == (180, Direction.DOWN)


def test_it_changes_line_at_a_junction(tmp_path):
    main = line(tmp_path, segment(0, 5000))
    branch = line(tmp_path, segment((3000, 1000), (1000, 0)), name="branch")
    train = Train(main, branch)
    train.run(range(800, 1000, 20), speed=20)
    names = []
    for step in range(20):
        assert train.fix(1000 + 18 * step, 9 * step, speed=20) is Verdict.TAKEN
        names.append(train.after().line.name)
    assert names == ["main"] * 6 + ["branch"] * 14
    assert train.after().direction is Direction.UP


def test_a_beacon_and_the_odometer(train):
    train.report(odometer_m=70_000)
    train.report(beacon="B2", direction="上り", odometer_m=70_010)
    for total_m in (70_020, 70_045, 70_045, 70_100):
        train.report(odometer_m=total_m, after_s=2)
        assert train.after().post_m == pytest.approx(2000 - (total_m - 70_010))
    for _ in range(590):
        train.report(odometer_m=70_100)
    assert (train.after().post_m, train.after().source) == (pytest.approx(1910), "beacon")
    train.report(odometer_m=0)  # the odometer has restarted
    assert train.after().post_m == pytest.approx(1910)
    train.report(odometer_m=0, after_s=2)
    assert train.after() is None


def test_the_odometer_carries_a_fix_through_a_long_tunnel(train):
    for n in range(10):
        train.fix(1000 + 20 * n, speed=20, after_s=0.5)
        train.report(odometer_m=10 + 20 * n, after_s=0.5)
    for n in range(200):
        train.report(odometer_m=200 + 10 * n)
    assert train.after().post_m == pytest.approx(1000 + 200 + 1990, abs=0.1)


def test_a_plain_position(train):
    assert train.report(post="7k900m") is Verdict.TAKEN
    assert train.report(post="8+100", after_s=10) is Verdict.TAKEN
    assert (train.after().distance_m, train.after().direction) == (
        pytest.approx(8100),
        Direction.DOWN,
    )
    assert train.report(post="30k") is Verdict.JUMP
    assert train.report(post="30k", force=True) is Verdict.TAKEN
    latitude, longitude = degrees(31_010)
    assert train.report(latitude=latitude, longitude=longitude) is Verdict.TAKEN
    assert train.report(latitude=0, longitude=0) is Verdict.VOID
    assert train.after().post_m == pytest.approx(30_010, abs=15)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, "give one of"),
        ({"post": "1k", "beacon": "B2"}, "give one of"),
        ({"latitude": 35}, "together"),
        ({"pots": "1k"}, 'pots: unknown key; did you mean "post"'),
        ({"post": "far"}, "post: 'far' is not a kilometre post"),
        ({"odometer_m": float("nan")}, "odometer_m: "),
        ({"post": "99k"}, "on none of the lines"),
        ({"post": "8k500m"}, "occurs 2 times"),
        ({"beacon": "B3"}, "beacon 'B3' is on none"),
        ({"post": "1k", "line": "mian"}, 'did you mean "main"'),
        ([], "dictionary"),
    ],
)
def test_a_bad_report_is_named_and_changes_nothing(train, body, words):
    with pytest.raises(UserError, match=words):
        reports.take(train.tracker, body, 0)
    assert train.after() is None
