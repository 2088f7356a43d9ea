"""What wayside units and trains say to each other. docs/wire-formats.md gives the layouts."""

import struct
from ipaddress import IPv4Address
from typing import Annotated

from pydantic import BaseModel, Field

from trainrouterd.config.fields import Name, Real, Text
from trainrouterd.config.railway import MAX_POST_M, Direction
from trainrouterd.config.wayside import Format

MAX_FRAME_BYTES = 1 << 20
MAX_GROUPS = 16
PIECE = struct.Struct("!IHH")  # the frame's serial, this piece's index, and how many there are
READING = struct.Struct("!dd")  # the value, and its age in seconds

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


def pieces(serial: int, frame: bytes, room: int) -> list[bytes]:
    size = room - PIECE.size
    starts = range(0, len(frame), size)
    return [
        PIECE.pack(serial & 0xFFFFFFFF, index, len(starts)) + frame[start : start + size]
        for index, start in enumerate(starts)
    ]


class Assembler:
    """Joins one feed's pieces, and gives its frames in order.

    A handover reorders them, so a frame waits up to `patience_s` for one that it has overtaken.
    """

    OPEN_FRAMES = 4
    WAITING_FRAMES = 256
    LATE_FRAMES = 1000  # a serial further off than this is from a unit that has restarted

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._open: dict[int, dict[int, bytes]] = {}
        self._waiting: dict[int, tuple[float, bytes]] = {}
        self._last: int | None = None
        self.lost = 0

    def add(self, piece: bytes, now: float) -> list[bytes]:
        serial, index, count = PIECE.unpack_from(piece)
        if index >= count or (index + 1) * (len(piece) - PIECE.size) > MAX_FRAME_BYTES:
            raise ValueError("a piece lies outside its frame")
        step = (
            0 if self._last is None else (serial - self._last + (1 << 31)) % (1 << 32) - (1 << 31)
        )
        if self._last is None or abs(step) > self.LATE_FRAMES:
            self._last, step, self._waiting = serial - 1, 1, {}
        if step <= 0:
            return []
        parts = self._open.setdefault(serial, {})
        parts[index] = piece[PIECE.size :]
        if len(parts) == count:
            del self._open[serial]
            frame = b"".join(part for _, part in sorted(parts.items()))
            self._waiting.setdefault(self._last + step, (now, frame))
        elif len(self._open) > self.OPEN_FRAMES:
            del self._open[next(iter(self._open))]
        return self._release(self._last, now)

    def _release(self, last: int, now: float) -> list[bytes]:
        frames = []
        for serial in sorted(self._waiting):
            since = next(iter(self._waiting.values()))[0]
            patient = now < since + self._patience_s and len(self._waiting) < self.WAITING_FRAMES
            if serial > last + 1 and patient:
                break
            self.lost += serial - last - 1
            self._last = last = serial
            frames.append(self._waiting.pop(serial)[1])
        return frames
