"""Reads and writes the timestamps of MPEG's PES packets (ISO 13818-1). No I/O.

A decoder hands a picture over with the timestamp that its data went in with. So we put our own
there, and know each picture's age however long the decoder has held it.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

TS_BYTES = 188
TICKS_PER_S = 90_000
WRAP_S = (1 << 33) / TICKS_PER_S
PES_START = b"\0\0\1"
VIDEO_IDS = range(0xE0, 0xF0)
HAS_ADAPTATION, RANDOM_ACCESS, HAS_PTS, HAS_DTS = 0x20, 0x40, 0x80, 0x40
FLAGS_AT, PTS_AT, DTS_AT = 7, 9, 14
MAX_LOAD = 1 << 15
MAX_MISSES = 16  # in one datagram; after that, the search goes on a whole packet at a time
_STAMP = struct.Struct("!BHH")
# The header of a TS packet that begins a PES packet, or as much of one as has come
_BEGINNING = re.compile(rb"\x47(?:[\x40-\x5f](?:.[\x10-\x1f\x30-\x3f]|.?\Z)|\Z)", re.DOTALL)


class Beginning(NamedTuple):
    at: int
    """Where the PES header is, in its run"""
    video: int | None
    """The stream's PID, if it is video"""
    stamp_s: float
    is_key: bool


class Run(NamedTuple):
    """Bytes of a transport stream, in which only the first packet can have a timestamp."""

    data: bytes
    beginning: Beginning | None = None

    def stamped(self, stamp_s: float) -> bytes:
        if not self.beginning:
            return self.data
        data, at = bytearray(self.data), self.beginning.at
        if data[at + FLAGS_AT] & HAS_DTS:  # it becomes stuffing
            data[at + FLAGS_AT] &= ~HAS_DTS
            data[at + DTS_AT : at + DTS_AT + _STAMP.size] = b"\xff" * _STAMP.size
        data[at + PTS_AT : at + DTS_AT] = _encode(stamp_s)
        return bytes(data)


class TransportStream:
    """Takes one that is cut anywhere."""

    def __init__(self) -> None:
        self._rest = b""

    def add(self, data: bytes) -> Iterator[Run]:
        data, self._rest = self._rest + data, b""
        start, at, misses, beginning = 0, 0, 0, None
        while found := _BEGINNING.search(data, at):
            at = found.start()
            if at + TS_BYTES > len(data):
                data, self._rest = data[:at], data[at:]
            elif following := _beginning(data[at : at + TS_BYTES]):
                if at > start:
                    yield Run(data[start:at], beginning)
                start, at, beginning = at, at + TS_BYTES, following
            else:
                misses += 1
                at += 1 if misses < MAX_MISSES else TS_BYTES
        if data:
            yield Run(data[start:], beginning)


def _beginning(packet: bytes) -> Beginning | None:
    adaptation = 1 + packet[4] if packet[3] & HAS_ADAPTATION else 0
    header = packet[4 + adaptation :]
    if len(header) < DTS_AT or not header.startswith(PES_START) or header[6] >> 6 != 2:
        return None
    flags = header[FLAGS_AT]
    if not flags & HAS_PTS or (flags & HAS_DTS and len(header) < DTS_AT + _STAMP.size):
        return None
    high, middle, low = _STAMP.unpack_from(header, PTS_AT)
    ticks = (high & 0x0E) << 29 | middle >> 1 << 15 | low >> 1
    video = int.from_bytes(packet[1:3]) & 0x1FFF if header[3] in VIDEO_IDS else None
    is_key = adaptation > 1 and bool(packet[5] & RANDOM_ACCESS)
    return Beginning(4 + adaptation, video, ticks / TICKS_PER_S, is_key)


def _encode(stamp_s: float) -> bytes:
    ticks = round(stamp_s * TICKS_PER_S)
    return _STAMP.pack(0x21 | ticks >> 29 & 0x0E, ticks >> 14 & 0xFFFE | 1, ticks << 1 & 0xFFFE | 1)


def packed(video: bytes, stamp_s: float) -> bytes:
    """Bare H.264 or H.265 as PES packets, which ffmpeg reads as a program stream."""
    header = bytes([0x80, HAS_PTS, _STAMP.size]) + _encode(stamp_s)
    loads = (header + video[at : at + MAX_LOAD] for at in range(0, len(video), MAX_LOAD))
    return b"".join(PES_START + bytes(VIDEO_IDS[:1]) + len(e).to_bytes(2) + e for e in loads)
