from hypothesis import given
from hypothesis import strategies as st

from trainrouterd.crossing.framing import JpegSplitter
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.wire import Assembler, Notice, pieces

THUMBNAIL = b"\xff\xe1\x00\x07\xff\xd8\xff\xff\xd9"


def jpeg(body):
    return b"\xff\xd8" + THUMBNAIL + b"\xff\xda" + body + b"\xff\xd9"


@given(st.integers(1, 40))
def test_pictures_are_found_however_they_are_cut(size):
    stream, splitter = b"noise" + jpeg(b"one") + jpeg(b"lost")[:-2] + jpeg(b"two"), JpegSplitter()
    found = [p for at in range(0, len(stream), size) for p in splitter.add(stream[at : at + size])]
    assert found == [jpeg(b"one"), jpeg(b"two")]


@given(st.binary(min_size=1, max_size=300), st.randoms())
def test_a_frame_is_whole_once_in_any_order(frame, chance):
    parts, assembler = pieces(2**32 - 1, frame, 40) * 2, Assembler(0)
    chance.shuffle(parts)
    assert [whole for part in parts for whole in assembler.add(part, 0)] == [frame]


def test_an_overtaken_frame_is_waited_for_but_not_for_long():
    assembler, first = Assembler(0.15), 2**32 - 2
    arrivals = [(0, 0), (2, 0), (1, 0.1), (4, 1), (5, 1.1), (6, 1.2), (3, 1.3)]
    given = [assembler.add(*pieces(first + n, b"%d" % n, 99), now) for n, now in arrivals]
    assert list(map(b"".join, given)) == [b"0", b"", b"12", b"", b"", b"456", b""]
    assert assembler.lost == 1


def test_a_picture_is_stale_within_a_second_and_a_gap_shows():
    feed = Reception(Notice(name="x", format="mpegts", stale_after_s=0.8), 0)
    states = [feed.describe(None, 0)["state"]]
    for serial, now, later in [(1, 0, 0.5), (2, 1, 2), (4, 3, 3), (5, 3.2, 3.2)]:
        feed.take(*pieces(serial, b"video", 100), now)
        states.append(feed.describe(None, later)["state"])
    assert states == ["stale", "live", "stale", "stale", "broken"]
