"""Brings a sensor's data and its trigger to its sender. Each input recovers by itself."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import ExitStack, aclosing
from pathlib import Path

from trainrouterd.config import values
from trainrouterd.config.textfile import decode
from trainrouterd.crossing.framing import JpegSplitter
from trainrouterd.crossing.sender import Sender
from trainrouterd.system import streams, udp
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

LOOK_S = 0.02  # a GPIO's file gives no notice of a change
RETRY_S = 1.0
WORDS = {"1": True, "on": True, "true": True, "0": False, "off": False, "false": False}


def connect(sender: Sender, parts: ExitStack) -> None:
    feed = sender.settings
    if feed.udp:
        key = "feeds", sender.name, "udp"
        parts.enter_context(udp.receiving(*feed.udp, key, _datagram_taker(sender)))
    if feed.serial:
        parts.callback(in_background(_read_serial(sender, feed.serial)).cancel)
    if feed.trigger_file:
        parts.callback(in_background(_watch(sender, feed.trigger_file)).cancel)


def _datagram_taker(sender: Sender) -> Callable[[bytes, str], None]:
    splitter = JpegSplitter()

    def take(data: bytes, address: str) -> None:
        if address != str(sender.sensor.address.network_address):
            sender.refused += 1
        elif sender.settings.format == "number":
            for line in data.splitlines():
                _take_line(sender, line)
        else:
            for frame in splitter.add(data) if sender.settings.format == "jpeg" else [data]:
                sender.take_frame(frame)

    return take


def _take_line(sender: Sender, line: bytes) -> None:
    try:
        value = values.reading(decode(line))
    except ValueError:
        sender.refused += 1
    else:
        sender.take_value(value)


def _report(sender: Sender, path: Path, problem: str | None) -> None:
    before = sender.problems.pop(str(path), None)
    if problem:
        sender.problems[str(path)] = message = f"{path}: {problem}"
        if message != before:
            log.warning("feed %s: %s", sender.name, message)


async def _read_serial(sender: Sender, path: Path) -> None:
    while True:
        lines, whole = streams.Lines(), False
        try:
            async with aclosing(streams.from_serial(path, sender.settings.baud)) as chunks:
                while chunk := await anext(chunks):
                    _report(sender, path, None)
                    if not whole:  # we may have come in halfway through a number
                        chunk, whole = _after_first_line(chunk)
                    for line in lines.add(chunk):
                        _take_line(sender, line)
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
