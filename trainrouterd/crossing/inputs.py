"""Brings a sensor's data and its trigger to its sender. Each input recovers by itself."""

import asyncio
from collections.abc import Coroutine, Iterator
from contextlib import ExitStack, aclosing, closing
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from time import monotonic
from typing import Any

from trainrouterd.config import values
from trainrouterd.config.models import Config
from trainrouterd.config.textfile import decode
from trainrouterd.config.wayside import Format
from trainrouterd.crossing import membership
from trainrouterd.crossing.datagrams import Datagrams
from trainrouterd.crossing.framing import JpegSplitter
from trainrouterd.crossing.sender import Sender
from trainrouterd.crossing.video import rtsp, sdp
from trainrouterd.crossing.video.repeater import Repeater
from trainrouterd.crossing.wire import MAX_FRAME_BYTES
from trainrouterd.errors import SettingError, UserError
from trainrouterd.system import streams
from trainrouterd.system.tasks import in_background

LOOK_S = 0.02  # a GPIO's file gives no notice of a change
RETRY_S = 1.0
MAX_LINES, MAX_LINE_BYTES = 32, 256  # at once; the rest are refused
WORDS = {"1": True, "on": True, "true": True, "0": False, "off": False, "false": False}


def faults_in_files(config: Config) -> Iterator[SettingError]:
    """For `check`. The daemon runs in spite of them, and reports them."""
    for name, feed in config.feeds.items():
        try:
            if feed.sdp_file and feed.udp:
                sdp.read(feed.sdp_file, feed.udp.port)
            if feed.credentials_file:
                rtsp.read_credentials(feed.credentials_file)
        except UserError as error:
            key = "sdp_file" if feed.sdp_file and feed.udp else "credentials_file"
            yield SettingError(("feeds", name, key), str(error))


def connect(sender: Sender, config: Config, parts: ExitStack) -> None:
    def run(work: Coroutine[Any, Any, None]) -> None:
        parts.callback(in_background(work).cancel)

    feed, intake = sender.settings, _Intake(sender)
    if feed.udp:
        key, address = ("feeds", sender.name, "udp"), feed.udp.address
        sensor, take = sender.sensor.address.network_address, partial(intake.take, feed.format)
        sender.datagrams = parts.enter_context(closing(Datagrams(feed.udp, key, sensor, take)))
        if isinstance(address, IPv4Address) and address.is_multicast:
            report = partial(sender.report, "group")
            parts.enter_context(membership.joined(address, sensor, config, report))
        if feed.sdp_file:
            run(_follow_sdp(sender, feed.sdp_file, feed.udp.port, intake.repeater))
    if feed.rtsp:
        report = partial(sender.report, "rtsp")
        run(rtsp.Camera(feed.rtsp, feed.credentials_file, intake.take, report).keep_fetching())
    if feed.serial:
        run(_read_serial(sender, feed.serial))
    if feed.file:
        run(_read_file(sender, feed.file))
    if feed.trigger_file:
        run(_watch(sender, feed.trigger_file))


class _Intake:
    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._splitter = JpegSplitter()
        self._pictureless_bytes = 0
        self._begun_at = 0.0  # when the picture that the splitter holds began to come
        self.repeater = Repeater()

    def take(self, kind: Format, data: bytes, taken_at: float) -> None:
        sender, frames = self._sender, [data]
        sender.set_format(kind)
        if kind == "number":
            _take_lines(sender, data.splitlines(), taken_at)
            return
        if kind == "jpeg":
            self._take_pictures(data, taken_at)
            return
        if kind == "rtp":
            frames = self.repeater.add(data)
            sender.report("rtp", self.repeater.problem)
        for frame in frames:
            sender.take_frame(frame, taken_at)

    def _take_pictures(self, data: bytes, taken_at: float) -> None:
        """A picture is as old as its first byte."""
        before = self._splitter.too_large
        begun_at = self._begun_at if self._splitter.held_bytes else taken_at
        pictures = self._splitter.add(data)
        for picture in pictures:
            self._sender.take_frame(picture, begun_at)
            begun_at = taken_at
        self._begun_at = begun_at if self._splitter.held_bytes > len(data) else taken_at
        self._sender.refused += self._splitter.too_large - before
        self._pictureless_bytes = 0 if pictures else self._pictureless_bytes + len(data)
        problem = "what arrives is not JPEG files of up to 1 MiB"
        self._sender.report("jpeg", problem if self._pictureless_bytes > MAX_FRAME_BYTES else None)


def _take_lines(sender: Sender, lines: list[bytes], taken_at: float) -> None:
    sender.refused += len(lines[:-MAX_LINES])
    for line in lines[-MAX_LINES:]:
        try:
            if len(line) > MAX_LINE_BYTES:
                raise ValueError("too long for a number")
            value = values.reading(decode(line))
        except ValueError:
            sender.refused += 1
        else:
            sender.take_value(value, taken_at)


def _report(sender: Sender, path: Path, problem: str | None) -> None:
    sender.report(str(path), problem and f"{path}: {problem}")


async def _follow_sdp(sender: Sender, path: Path, port: int, repeater: Repeater) -> None:
    while True:
        try:
            repeater.describe(await asyncio.to_thread(sdp.read, path, port))
            sender.report("sdp", None)
        except UserError as error:
            sender.report("sdp", str(error))
        await asyncio.sleep(RETRY_S)


async def _read_file(sender: Sender, path: Path) -> None:
    """In a thread, since a driver converts while we read. An empty file is being rewritten."""
    feed, was_empty = sender.settings, False
    while True:
        try:
            text = decode(await asyncio.to_thread(streams.read_value, path)).strip()
            if text or was_empty:
                sender.take_value((values.reading(text) + feed.offset) * feed.scale, monotonic())
                _report(sender, path, None)
            was_empty = not text
        except OSError as error:
            _report(sender, path, streams.reason_of(error))
        except ValueError:
            sender.refused += 1
            _report(sender, path, "it must hold one number, such as 12.5")
        await asyncio.sleep(feed.interval)


async def _read_serial(sender: Sender, path: Path) -> None:
    while True:
        lines, whole = streams.Lines(), False
        try:
            async with aclosing(streams.from_serial(path, sender.settings.baud)) as chunks:
                while chunk := await anext(chunks):
                    _report(sender, path, None)
                    if not whole:  # we may have come in halfway through a number
                        chunk, whole = _after_first_line(chunk)
                    _take_lines(sender, lines.add(chunk), monotonic())
            _report(sender, path, "it has gone")
        except OSError as error:
            _report(sender, path, streams.reason_of(error))
        await asyncio.sleep(RETRY_S)


def _after_first_line(chunk: bytes) -> tuple[bytes, bool]:
    _, end, rest = chunk.replace(b"\r", b"\n").partition(b"\n")
    return rest, bool(end)


async def _watch(sender: Sender, path: Path) -> None:
    """A file that cannot be read, or is being rewritten, leaves the trigger as it was."""
    while True:
        try:
            word = values.plain(decode(streams.read_value(path))).lower()
        except OSError as error:
            _report(sender, path, streams.reason_of(error))
        else:
            if word in WORDS:
                sender.set_trigger("file", WORDS[word])
            _report(sender, path, None if word in WORDS or not word else "it must hold 1 or 0")
        await asyncio.sleep(LOOK_S)
