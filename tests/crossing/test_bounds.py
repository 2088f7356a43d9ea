"""What one camera, train, router or viewer can make a router do or hold."""

import asyncio
import tracemalloc
from contextlib import suppress
from unittest.mock import Mock

import pytest
from aiohttp.test_utils import make_mocked_request
from aiohttp.web import HTTPRequestTimeout, HTTPTooManyRequests

from trainrouterd.crossing import framing, web, wire
from trainrouterd.crossing.audience import Audience
from trainrouterd.crossing.history import History
from trainrouterd.crossing.video import rtp, sdp, smjpeg

VIDEO = "m=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\n"


def peak_mib(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("noise", [b"\xff\xd8\xff", b"\xff", b"\xff\xe0\0\2", b"\xff\xd8\xff\xd9"])
def test_the_search_for_pictures_takes_few_steps_whatever_comes(noise, monkeypatch):
    steps, segments, splitter = [], framing._segments, framing.JpegSplitter()
    monkeypatch.setattr(
        framing, "_segments", lambda jpeg: (steps.append(at) or at for at in segments(jpeg))
    )
    splitter.add(b"\xff\xd8" + noise * (60_000 // len(noise)))
    assert len(steps) < 3000
    picture = b"\xff\xd8\xff\xda\0\2data\xff\xd9"
    assert splitter.add(bytes(1 << 17) + picture * 2)[-1] == picture


def test_an_aggregate_gives_few_units():
    assert len(list(rtp.H264.parts(b"\x18" + b"\0\1a" * 20_000))) == rtp.MAX_AGGREGATED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VIDEO + "a=x\n" * 5000, "over 16,000 characters"),
        (VIDEO.replace(" 96\n", " 96" * 99 + "\n", 1), "over 32 types"),
        (VIDEO + "a=fmtp:96 sprop-parameter-sets=" + "Z0LADQ==,aM4P," * 99, "over 32 parameter"),
    ],
    ids=["long", "types", "sets"],
)
def test_an_sdp_that_no_camera_writes_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        sdp.parse(text, 5004)


def test_frames_that_wait_or_never_end_take_little_memory():
    assembler = wire.Assembler(patience_s=99)

    def flood():
        for serial in [0, *range(2, 1000)]:
            assembler.add(wire.PIECE.pack(serial, 0, 1) + bytes(60_000), 0)
        for index in range(1000):
            with suppress(ValueError):
                assembler.add(wire.PIECE.pack(5000, index, 4000) + bytes(60_000), 0)

    assert peak_mib(flood) < 8


def test_a_feeds_history_takes_little_memory():
    history = History()
    assert peak_mib(lambda: [history.add(n, bytes(60_000), 0) for n in range(1000)]) < 10
    assert history.again(999, 1, 0)


@pytest.mark.parametrize("data", [bytes(1 << 17), b"HENDvidD\0\0\0\0\xff\xff\xff\xff"], ids=len)
def test_ffmpeg_cannot_make_us_wait_for_an_endless_picture(data):
    with pytest.raises(ValueError, match=r"not SMJPEG|over 16 MiB"):
        smjpeg.Pictures().add(data)


def test_a_train_that_floods_is_heard_less_and_the_others_as_before():
    audience = Audience()
    with pytest.raises(ValueError, match="too many notes"):
        [audience.admit(1, 0.5) for _ in range(101)]
    audience.admit(2, 0.5)
    audience.admit(1, 1.5)


def test_a_client_has_few_pictures_under_way_and_none_for_long(monkeypatch):
    monkeypatch.setattr(web, "TRANSFER_S", 0.01)
    transfers = web._Transfers()

    async def stall(client):
        async with transfers.one(
            make_mocked_request("GET", "/", transport=Mock()).clone(remote=client)
        ):
            await asyncio.Event().wait()

    async def fates(*clients):
        return list(map(type, await asyncio.gather(*map(stall, clients), return_exceptions=True)))

    expected = [HTTPRequestTimeout] * 8 + [HTTPTooManyRequests, HTTPRequestTimeout]
    assert asyncio.run(fates(*"aaaaaaaaab")) == asyncio.run(fates(*"aaaaaaaaab")) == expected
