"""What wayside units and trains say to each other. docs/wire-formats.md gives the layouts."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import count as count_from
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field

from trainrouterd.config.fields import Name, Real, Text
from trainrouterd.config.railway import MAX_POST_M, Direction
from trainrouterd.config.wayside import Format

MAX_FRAME_BYTES = 1 << 20
MAX_GROUPS = 16
MAX_WANTED = 100
MAX_DATAGRAM_BYTES = 1 << 16
MAX_CLOCK_S = 1e12
PIECE = struct.Struct("!IHH")  # the frame's serial, this piece's index, and how many there are
READING = struct.Struct("!dd")  # the value, and its age in seconds
ANSWER = struct.Struct("!BIdf?")
MARK = struct.Struct("!BIdII")
ANSWER_KIND, MARK_KIND = 1, 2

ClockReading = Annotated[float, Field(ge=-MAX_CLOCK_S, le=MAX_CLOCK_S)]
Metres = Annotated[float, Field(ge=-MAX_POST_M, le=MAX_POST_M)]


class Whereabouts(BaseModel):
    line: Annotated[str, Field(max_length=200)]
    direction: Direction | None
    post_m: Metres
    speed_mps: Annotated[float, Field(ge=0, le=1000)] = 0


class Presence(BaseModel):
    """A train's. It gives its position for unicast, and the groups that it is in for multicast."""

    formation: Name
    at: Whereabouts | None = None
    groups: Annotated[tuple[IPv4Address, ...], Field(max_length=MAX_GROUPS)] = ()
    timed: bool = False
    """The train wants an answer, and marks among its frames."""
    echo: tuple[int, ClockReading] | None = None
    """The epoch of the router's clock, and the time that it has at least reached."""


class Notice(BaseModel):
    """Says what a feed is. No limit stops it, so a cab knows of a crossing that it cannot see."""

    name: Name
    title: Text | None = None
    format: Format
    line: Text | None = None
    post_m: Metres | None = None
    unit: Text | None = None
    warn_above: Real | None = None
    stale_after_s: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    triggered: bool = False
    ended: bool = False
    resends: bool = False
    """Its unit answers a train's request for frames that went missing."""
    timed: bool = False
    """Marks come with its frames."""
    warning: bool | None = None
    """Whether its warning stands, even if it has ended for this train. Older units do not say."""


class Answer(NamedTuple):
    """To a presence. It and a mark go as pieces of no sensor, which older trains pass over."""

    epoch: int
    """Random at each start, since the clock may then have begun anew."""
    clock_s: float
    lag_s: float | None
    """How far the echo was behind the clock."""
    needs_direction: bool = False
    """A window lies where the train is, but is only for trains that know their direction."""
    warnings: tuple[int, ...] = ()
    """The sensors whose warnings stand."""

    def encode(self) -> bytes:
        lag_s = math.nan if self.lag_s is None else self.lag_s
        head = ANSWER.pack(ANSWER_KIND, self.epoch, self.clock_s, lag_s, self.needs_direction)
        return head + struct.pack(f"!{len(self.warnings)}I", *self.warnings)


class Mark(NamedTuple):
    """The frame with this serial, and each after it, reached the unit at this time or later."""

    epoch: int
    clock_s: float
    sensor: int
    serial: int

    def encode(self) -> bytes:
        return MARK.pack(MARK_KIND, *self)


def read_timing(body: bytes) -> Answer | Mark | None:
    """None for a kind that a later version has added."""
    timing: Answer | Mark
    if body[:1] == bytes([MARK_KIND]):
        timing = Mark(*MARK.unpack(body)[1:])
    elif body[:1] == bytes([ANSWER_KIND]):
        _, epoch, clock_s, lag_s, needs_direction = ANSWER.unpack_from(body)
        warnings = tuple(each for (each,) in struct.iter_unpack("!I", body[ANSWER.size :]))
        known_s = lag_s if math.isfinite(lag_s) else None
        timing = Answer(epoch, clock_s, known_s, needs_direction, warnings)
    else:
        return None
    if not abs(timing.clock_s) <= MAX_CLOCK_S / 2:
        raise ValueError("not a time")
    return timing


def request(sensor: int, serials: list[int]) -> bytes:
    return struct.pack(f"!{1 + len(serials)}I", sensor, *serials)


def read_request(body: bytes) -> tuple[int, list[int]]:
    if len(body) % 4 or not 2 <= len(body) // 4 <= 1 + MAX_WANTED:
        raise ValueError("not a request for frames")
    sensor, *serials = struct.unpack(f"!{len(body) // 4}I", body)
    return sensor, serials


def pieces(serial: int, frame: bytes, room: int) -> list[bytes]:
    size = room - PIECE.size
    starts = range(0, len(frame), size)
    return [
        PIECE.pack(serial & 0xFFFFFFFF, index, len(starts)) + frame[start : start + size]
        for index, start in enumerate(starts)
    ]


class Frame(bytes):
    serial: int
    came_at: float
    follows_loss = False
    taken_at = -math.inf
    """The earliest, on the train's clock, that it can have reached the wayside router."""


class Assembler:
    """Joins one feed's pieces, and gives its frames in order.

    A handover reorders them, so a frame waits up to `patience_s` for one that it has overtaken.
    """

    OPEN_FRAMES = 4
    MAX_PIECES = 4096
    WAITING_FRAMES = 2048  # an HD key frame is hundreds
    WAITING_BYTES = 4 << 20
    LATE_FRAMES = 10_000  # a serial further off than this is from a unit that has restarted

    def __init__(self, patience_s: float, most_bytes: int = MAX_FRAME_BYTES) -> None:
        self.patience_s, self._most_bytes = patience_s, most_bytes
        self._open: dict[int, dict[int, bytes]] = {}
        self._open_bytes: Counter[int] = Counter()
        self._waiting: dict[int, Frame] = {}
        self._waiting_bytes = 0
        self._last: int | None = None
        self.lost = 0

    def add(self, piece: bytes, now: float) -> list[Frame]:
        (serial, index, count), data = PIECE.unpack_from(piece), piece[PIECE.size :]
        if not index < count <= self.MAX_PIECES:
            raise ValueError("a piece lies outside its frame")
        step = (
            0 if self._last is None else (serial - self._last + (1 << 31)) % (1 << 32) - (1 << 31)
        )
        if self._last is None or abs(step) > self.LATE_FRAMES:
            self._last, step, self._waiting, self._waiting_bytes = serial - 1, 1, {}, 0
        if step <= 0 or self._last + step in self._waiting:
            return []
        parts = self._open.setdefault(serial, {})
        self._open_bytes[serial] += len(data) - len(parts.get(index, b""))
        parts[index] = data
        if self._open_bytes[serial] > self._most_bytes:
            self._close(serial)
            raise ValueError("a frame is too large")
        if len(parts) == count:
            self._close(serial)
            frame = Frame(b"".join(part for _, part in sorted(parts.items())))
            frame.serial, frame.came_at = serial, now
            self._waiting[self._last + step] = frame
            self._waiting_bytes += len(frame)
        elif len(self._open) > self.OPEN_FRAMES:
            self._close(next(iter(self._open)))
        return self._release(self._last, now)

    def _close(self, serial: int) -> None:
        del self._open[serial], self._open_bytes[serial]

    def missing(self) -> Iterator[int]:
        """The serials of the frames that are being waited for."""
        if self._waiting and self._last is not None:
            span = range(self._last + 1, max(self._waiting))
            yield from (serial & 0xFFFFFFFF for serial in span if serial not in self._waiting)

    def _release(self, last: int, now: float) -> list[Frame]:
        frames, waiting = [], self._waiting
        while waiting:
            if last + 1 not in waiting:
                since = next(iter(waiting.values())).came_at
                is_full = (
                    len(waiting) >= self.WAITING_FRAMES or self._waiting_bytes > self.WAITING_BYTES
                )
                if now < since + self.patience_s and not is_full:
                    break
                following = next(n for n in count_from(last + 1) if n in waiting)
                self.lost += following - last - 1
                last, waiting[following].follows_loss = following - 1, True
            self._last = last = last + 1
            frames.append(waiting.pop(last))
            self._waiting_bytes -= len(frames[-1])
        return frames
