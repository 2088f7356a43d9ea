"""A train at 0k100m runs down toward w1's crossing at 0k400m."""

from types import SimpleNamespace

import pytest
from pydantic import TypeAdapter

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.railway import Direction
from trainrouterd.config.wayside import Area
from trainrouterd.crossing.lookout import Lookout, Standing
from trainrouterd.crossing.wayside import Links
from trainrouterd.crossing.wire import READING, Answer, Notice, pieces
from trainrouterd.position.tracker import Position

W1, SENSOR = tag_of("w1"), 21
LINE = SimpleNamespace(name="main", posts=SimpleNamespace(distances_of=lambda post_m: [post_m]))
each_router = pytest.mark.parametrize("is_new", [True, False], ids=["new", "old"])


class Run:
    def __init__(self, is_new=True, **notice):
        self.lookout, self.now, self.is_new = Lookout(), 0.0, is_new
        self.areas = [Area(routers="w1", start=0, end=1000)]
        self.post_m, self.direction, self.has_radio = 100, Direction.DOWN, True
        self.is_on, self.is_sent, self.is_alive, self.needs_direction = False, False, True, False
        self._notice = {"name": "x", "format": "jpeg", "post_m": 400, "stale_after_s": 1} | notice

    def go(self, seconds=5, **changes):
        """What the cab then shows: the state, and the names of the warnings."""
        vars(self).update(changes)
        for _ in range(2 * seconds):
            self.now += 0.5
            at = self.post_m and Position(
                LINE, self.post_m, self.post_m, self.direction, 0, 0, "", 0
            )
            links = Links({W1}, True) if self.has_radio else Links()
            self.lookout.review(self.areas, at, links, self.now)
            self._speak()
            self.lookout.review(self.areas, at, links, self.now)
        warnings = [feed.name for feed in self.lookout.feeds.values() if feed.is_warning]
        return self.lookout.describe()["state"], warnings

    def _speak(self):
        is_heard, was_sent = self.has_radio and self.is_alive, self.is_sent
        is_inside = self.post_m and self.post_m < 350 and self.direction == Direction.DOWN
        self.is_sent = bool(self.is_on and is_heard and is_inside)
        is_number = self._notice["format"] == "number"
        if is_heard and (self.is_sent or was_sent):
            notice = Notice(
                **self._notice,
                triggered=self.is_on and not is_number,
                ended=not self.is_sent,
                warning=self.is_on if self.is_new else None,
            )
            self.lookout.take_notice(W1, SENSOR, notice, self.now)
        if self.is_sent and is_number:
            piece = pieces(int(2 * self.now), READING.pack(30, 0), 99)[0]
            self.lookout.feeds[W1, SENSOR].take(piece, self.now)
        if is_heard and self.is_new:
            answer = Answer(1, self.now, 0, self.needs_direction, (SENSOR,) * self.is_on)
            self.lookout.take_timing(W1, answer, self.now)


@pytest.fixture(params=[{}, {"format": "number", "warn_above": 20}], ids=["trigger", "value"])
def warned(request, is_new):
    run = Run(is_new, **request.param)
    assert run.go() == ("in contact", [])
    assert run.go(is_on=True) == ("in contact", ["x"])
    return run


@each_router
def test_a_warning_ends_as_soon_as_it_is_withdrawn(warned):
    assert warned.go(1, is_on=False) == ("in contact", [])


@each_router
def test_a_warning_outlasts_the_radio_until_it_is_passed(warned):
    assert warned.go(600, has_radio=False) == ("no contact", ["x"])
    assert warned.go(direction=Direction.UP) == ("no contact", ["x"])
    assert warned.go(direction=Direction.DOWN, post_m=399) == ("no contact", ["x"])
    assert warned.go(1, post_m=401) == ("no contact", [])


@each_router
def test_a_warning_that_was_withdrawn_unheard_ends_once_there_is_contact(warned):
    assert warned.go(has_radio=False, is_on=False) == ("no contact", ["x"])
    assert warned.go(6, has_radio=True) == ("in contact", [])


@each_router
@pytest.mark.parametrize("end", [{"post_m": 401}, {"has_radio": True, "is_on": False}], ids=str)
def test_a_warning_outlasts_a_restart(warned, end):
    warned.go(has_radio=False)
    kind = TypeAdapter(list[Standing])
    stored, warned.lookout = kind.dump_json(warned.lookout.standing()), Lookout()
    warned.lookout.recall(kind.validate_json(stored))
    assert warned.go(100) == ("no contact", ["x"])
    assert warned.go(6, **end)[1] == []


@each_router
def test_a_warning_outlasts_the_position(warned):
    assert warned.go(600, post_m=None) == ("position unknown", ["x"])
    assert warned.lookout.to_ask(warned.now) == {W1}
    assert warned.go(post_m=200, direction=None)[1] == ["x"]
    assert warned.go(6, direction=Direction.DOWN, is_on=False) == ("in contact", [])


@each_router
def test_a_warning_stays_between_the_end_of_its_window_and_the_crossing(is_new):
    (run := Run(is_new)).go(is_on=True)
    assert run.go(100, post_m=380) == ("in contact", ["x"])
    assert run.go(1, post_m=410) == ("in contact", [])


@each_router
def test_a_warning_ends_when_the_train_turns_back_in_contact(is_new):
    (run := Run(is_new)).go(is_on=True)
    assert run.go(1, direction=Direction.UP) == ("in contact", [])


@each_router
def test_a_warning_with_no_post_stays_until_its_window_or_area_is_left(is_new):
    (run := Run(is_new, post_m=None)).go(is_on=True)
    assert run.go(1, post_m=360) == ("in contact", [])
    run.go(post_m=100)
    assert run.go(100, has_radio=False, post_m=900) == ("no contact", ["x"])
    assert run.go(1, post_m=1001) == ("no contact", [])


def test_a_link_is_no_contact_if_the_router_has_stopped_answering():
    (run := Run()).go(is_on=True)
    assert run.go(100, is_alive=False) == ("no contact", ["x"])
    assert run.lookout.describe()["silent"] == ["w1"]


def test_every_router_of_the_area_must_be_heard():
    run = Run()
    assert run.go(areas=[Area(routers=["w1", "w2"], start=0, end=500)])[0] == "no contact"
    assert run.lookout.describe()["silent"] == ["w2"]
    assert run.go(post_m=600)[0] == "in contact"


def test_an_unknown_direction_is_said_where_it_would_hide_a_feed():
    assert Run().go(direction=None)[0] == "in contact"
    assert Run().go(direction=None, needs_direction=True)[0] == "direction unknown"
    assert Run(is_new=False).go(direction=None)[0] == "direction unknown"
    one_way = [Area(routers="w1", start=0, end=500, direction="down")]
    assert Run().go(direction=None, areas=one_way)[0] == "direction unknown"


def test_no_router_can_crowd_out_end_or_pose_as_the_feed_of_another():
    (run := Run()).go(is_on=True)
    notice = Notice(name="x", format="jpeg", stale_after_s=1, triggered=True)
    for router in range(1, 4):
        for sensor in range(100):
            run.lookout.take_notice(router, sensor, notice, run.now)
    run.lookout.take_notice(1, SENSOR, notice.model_copy(update={"ended": True}), run.now)
    feeds = run.lookout.feeds
    assert len(feeds) == len({feed.name for feed in feeds.values()}) == 128
    assert feeds[W1, SENSOR].name == "x" and not feeds[W1, SENSOR].is_cut_off(run.now)
