import math
from random import Random

import pytest

from trainrouterd.crossing.clocks import Backlog, PeerClock
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.wayside import LinkDelay
from trainrouterd.crossing.wire import READING, Answer, Mark, Notice, pieces, read_timing


def exchange(clock, theirs, now, up_s, down_s, epoch=1):
    """A report that leaves now, and its answer. `theirs` gives the router's time for ours."""
    echo, clock_s = clock.echo(now), theirs(now + up_s)
    lag_s = clock_s - echo[1] if echo and echo[0] == epoch else None
    answer = read_timing(Answer(epoch, clock_s, lag_s).encode())
    clock.hear(*answer[:3], now + up_s + down_s)


@pytest.mark.parametrize("offset_s", [-1e6, 0, 3, 1e9])
@pytest.mark.parametrize("rate", [0.9995, 1, 1.0005])
def test_a_time_is_never_taken_for_later_than_it_was_and_seldom_much_earlier(offset_s, rate):
    clock, chance, errors_s = PeerClock(), Random(1), []

    def theirs(now):
        return offset_s + rate * now

    for now in range(0, 3600, 4):
        queue_s = 3 * (1000 < now < 1060)
        exchange(clock, theirs, now, chance.uniform(0.02, 0.1), queue_s + chance.uniform(0.02, 0.1))
        errors_s.append(now - clock.earliest(1, theirs(now)))
    assert errors_s[0] == math.inf and min(errors_s) > 0 and max(errors_s[1:]) < 0.25


@pytest.mark.parametrize(("epoch", "step_s"), [(2, -500), (2, 500), (1, -5), (1, 5)])
def test_a_clock_that_begins_anew_or_jumps_is_timed_again(epoch, step_s):
    clock = PeerClock()
    for now in range(5):
        exchange(clock, lambda at: at, now, 0.01, 0.01)
    for now in range(5, 8):
        exchange(clock, lambda at: at + step_s, now, 0.01, 0.01, epoch)
        assert clock.earliest(epoch, now + step_s) <= now
    assert clock.earliest(epoch, 7 + step_s) == pytest.approx(7, abs=0.05)


def timed_feed(kind, delay_s):
    feed = Reception(Notice(name="x", format=kind, stale_after_s=0.8, timed=True), 0)
    for now in (-20, -10):
        exchange(feed.wayside.clock, lambda at: at + 5000, now, 0.01, delay_s)
    return feed


@pytest.mark.parametrize("kind", ["jpeg", "mpegts", "number"])
@pytest.mark.parametrize(("usual_s", "delay_s"), [(0.01, 0.01), (0.01, 3), (3, 3)])
def test_a_frame_is_as_old_as_its_way_was_long(kind, usual_s, delay_s):
    feed = timed_feed(kind, usual_s)
    feed.marks.add(Mark(1, 5000, 9, 2**32 - 1))
    feed.marks.add(Mark(1, 5000 + delay_s, 9, 1))  # it has overtaken the frame
    feed.take(*pieces(0, READING.pack(1, 0), 99), delay_s)
    row = feed.describe(None, delay_s)
    assert row["age_s"] == pytest.approx(delay_s, abs=0.05)
    assert (row["state"] == "stale") == (delay_s > 1)


def test_a_frame_whose_mark_is_lost_is_not_fresh():
    feed = timed_feed("jpeg", 0.01)
    feed.take(*pieces(1, b"picture", 99), 0)
    assert (feed.describe(None, 0)["state"], feed.picture_age_s(0)) == ("stale", math.inf)


def test_an_older_routers_frame_is_as_old_as_the_links_round_trip():
    feed = Reception(Notice(name="x", format="jpeg", stale_after_s=0.8), 0)
    feed.wayside.round_trip_s = 3
    feed.take(*pieces(1, b"picture", 99), 0)
    assert feed.picture_age_s(0) == 3


def test_after_a_silence_the_link_is_taken_to_be_that_slow_until_it_has_been_timed():
    delay, round_trips_s = LinkDelay(), [0.01, *[math.inf] * 4, 0.01, 0.01]
    assert [delay.at(each, now) for now, each in enumerate(round_trips_s)][-2:] == [3, 0.01]


def waits(arrivals):
    backlog = Backlog(wrap_s=100)
    return [backlog.waited_s(stamp_s % 100, now) for stamp_s, now in arrivals]


def test_what_was_held_up_is_old_until_the_camera_has_caught_up():
    found = waits((95 + n / 10, max(n / 10, 6 + n / 1000) if n > 20 else n / 10) for n in range(99))
    assert max(found[:21]) == max(found[63:]) == 0
    assert found[21:60] == pytest.approx([3.9 - n / 10 for n in range(39)], abs=0.2)


def test_a_link_that_cannot_keep_up_makes_it_older_and_older():
    assert waits((n / 20, n / 10) for n in range(100))[-1] > 2


@pytest.mark.parametrize(
    "camera",
    [
        lambda n: (n / 10, n / 10 + 5 * (n > 20)),
        lambda n: (n / 12, n / 10),
        lambda n: (n % 30 / 10, n / 10),
        lambda n: (7, n / 10),
    ],
    ids=["pauses", "slow", "restarts", "stands"],
)
def test_a_camera_that_keeps_poor_time_is_forgiven(camera):
    assert max(waits(map(camera, range(99)))[35:]) == 0
