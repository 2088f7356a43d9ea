"""A real ffmpeg gives each picture the time that its own data had."""

import asyncio
import subprocess
from contextlib import closing
from time import monotonic

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.crossing.clips import FFMPEG, clip
from trainrouterd.crossing.framing import is_picture
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.video import decoding, mpeg
from trainrouterd.crossing.video.decoder import Decoder
from trainrouterd.crossing.wire import Notice, pieces


def stream(name, container="mpegts", seconds=1):
    command = [*FFMPEG, "-i", clip(name, seconds), "-c", "copy", "-f", container, "-"]
    return subprocess.run(command, capture_output=True, check=True).stdout


def frames_of(name, seconds=1):
    """The bytes of each, in a transport stream."""
    runs = [run.data for run in mpeg.TransportStream().add(stream(name, seconds=seconds))]
    return [runs[0] + runs[1], *runs[2:]]


@settings(max_examples=10, deadline=None)
@given(st.integers(1, 1500))
def test_every_timestamp_is_found_and_replaced_however_the_stream_is_cut(size):
    data, first = stream("b-frames"), mpeg.TransportStream()
    runs = [run for at in range(0, len(data), size) for run in first.add(data[at : at + size])]
    assert data.startswith(b"".join(run.data for run in runs))
    again = mpeg.TransportStream().add(b"".join(run.stamped(77.5) for run in runs))
    found = [run.beginning for run in again if run.beginning]
    assert [each.stamp_s for each in found] == [77.5] * 10
    assert [n for n, each in enumerate(found) if each.is_key] == [0, 5]


@pytest.mark.parametrize("kind", ["mpegts", "bare"])
@pytest.mark.parametrize(("name", "codec"), [("b-frames", "h264"), ("hevc", "hevc")])
def test_a_picture_that_the_decoder_has_held_keeps_its_time(name, codec, kind):
    async def decode():
        shown, then = asyncio.Queue(), monotonic() - 100
        source = "mpegts" if kind == "mpegts" else codec
        with closing(Decoder(["ffmpeg"], source, lambda *e: shown.put_nowait(e))) as decoder:
            data = stream(name, source, seconds=3)
            for run in mpeg.TransportStream().add(data) if kind == "mpegts" else [mpeg.Run(data)]:
                decoder.add(run, then)
            decoder.add(mpeg.Run(b""), then + 100)
            picture, taken_at = await asyncio.wait_for(shown.get(), 60)
        assert is_picture(picture) and taken_at == pytest.approx(then, abs=0.01)

    asyncio.run(decode())


@pytest.fixture
def decoders(monkeypatch):
    """The times that each decoder was given."""
    started = []

    class Recorder:
        failure, has_shown = None, False

        def __init__(self, *_):
            started.append([])

        def add(self, run, taken_at):
            started[-1] += [round(taken_at, 1)] if run.beginning else []

        def close(self):
            pass

    monkeypatch.setattr(decoding, "Decoder", Recorder)
    return started


def play(arrivals):
    feed = Reception(Notice(name="x", format="mpegts", stale_after_s=0.8), 0)
    video = decoding.Decoding(feed, lambda picture: None)
    for serial, frame, now in arrivals:
        video.add(feed.take(*pieces(serial, frame, 65000), now), now, ["ffmpeg"])


def test_nothing_from_before_a_gap_goes_into_the_pictures_after_it(decoders):
    """Frame 9 was held up on its way to the wayside router."""
    frames = frames_of("h264", 6)
    arrivals = [(n, n / 10) for n in range(9)] + [(9, 5), *((n, n / 10) for n in range(50, 60))]
    play((serial, frames[n], now) for serial, (n, now) in enumerate(arrivals))
    assert len(decoders) == 3 and max(decoders[0] + decoders[1]) < 1.1 and min(decoders[2]) > 5


@pytest.mark.parametrize(("lost", "starts"), [({7}, 1), (set(range(5, 60, 5)), 2)])
def test_after_a_loss_decoding_begins_again_unless_a_key_frame_has_come(decoders, lost, starts):
    frames = [frame for n, frame in enumerate(frames_of("h264", 6)) if n not in lost]
    play((n + (n > 5), frame, n / 8) for n, frame in enumerate(frames))
    assert len(decoders) == starts
