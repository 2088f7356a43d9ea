"""What goes on the air, and its seal. docs/wire-formats.md gives the layouts."""

import hmac
import math
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from trainrouterd.config.sensornet import MAX_CARS, reading_name

VERSION = 1
COUNTER_BYTES, MAC_BYTES = 5, 8
MAX_SENDERS = 1024
MAX_AGE_S = 0xFFFF
MAX_VALUE = 3e38
NEXT_UNIT_S = 0.1
_HEAD = struct.Struct(f"!BI{COUNTER_BYTES}s")
_RECORD = struct.Struct("!BBHfB")
_BEAT = struct.Struct("!IIBBBBBBH")
SEAL_BYTES = _HEAD.size + MAC_BYTES
PROBING, ENDED = 1, 2


class Kind(IntEnum):
    BEAT = 1
    STEP = 2
    REPORT = 3
    THANKS = 4


class Frame(NamedTuple):
    kind: Kind
    body: bytes
    sender: int = 0


class Seal:
    """Authenticates frames under the fleet's key. Each sender's counter must keep rising."""

    def __init__(self, key: bytes, own_id: int, counter: int = 0) -> None:
        self._key, self.own_id, self.counter = key, own_id, counter
        self.highest: dict[int, int] = {}  # the longest unheard first
        self.refused: Counter[str] = Counter()

    def _mac(self, data: bytes) -> bytes:
        return hmac.digest(self._key, data, "sha256")[:MAC_BYTES]

    def close(self, frame: Frame) -> bytes:
        self.counter += 1
        counter = self.counter.to_bytes(COUNTER_BYTES)
        data = _HEAD.pack(VERSION << 4 | frame.kind, self.own_id, counter) + frame.body
        return data + self._mac(data)

    def open(self, data: bytes) -> Frame | None:
        data, mac = data[:-MAC_BYTES], data[-MAC_BYTES:]
        if len(data) < _HEAD.size or not hmac.compare_digest(mac, self._mac(data)):
            return self._refuse("forged")
        first, sender, raw = _HEAD.unpack_from(data)
        if first >> 4 != VERSION or not Kind.BEAT <= first & 0x0F <= Kind.THANKS:
            return self._refuse("unknown_version")
        if sender == self.own_id:
            return None  # a broadcast comes back to its sender
        if (counter := int.from_bytes(raw)) <= self.highest.get(sender, 0):
            return self._refuse("replayed")
        self.highest.pop(sender, None)
        self.highest[sender] = counter
        if len(self.highest) > MAX_SENDERS:
            del self.highest[next(iter(self.highest))]
        return Frame(Kind(first & 0x0F), data[_HEAD.size :], sender)

    def _refuse(self, reason: str) -> Frame | None:
        self.refused[reason] += 1
        return None


class Record(NamedTuple):
    """One reading of one car. A car that has none sends one with no name, to show that it lives."""

    place: int
    name: str = ""
    value: float = 0.0
    age_s: int = 0
    siblings: int = 1
    """How many records its car is sending."""
    stride: int = 0
    """How many cars nearer the host its first hop lands."""

    def encode(self) -> bytes:
        name, both = self.name.encode(), self.stride << 4 | self.siblings
        return _RECORD.pack(self.place, both, self.age_s, self.value, len(name)) + name


def decode_records(data: bytes) -> Iterator[Record]:
    while data:
        place, both, age_s, value, length = _RECORD.unpack_from(data)
        name, data = data[_RECORD.size :][:length].decode(), data[_RECORD.size + length :]
        if not math.isfinite(value):
            raise ValueError("not a reading")
        yield Record(place, name and reading_name(name), value, age_s, both & 0x0F, both >> 4)


def fitting(records: Iterable[Record], room: int) -> list[Record]:
    """As many of the first as fit."""
    taken = []
    for record in records:
        if (room := room - len(record.encode())) < 0:
            break
        taken.append(record)
    return taken


def in_units(seconds: float) -> int:
    return min(0xFFFF, max(0, int(seconds / NEXT_UNIT_S)))


class Call(NamedTuple):
    """What every frame of a round says about it."""

    edition: int
    """Stands for the host and its list."""
    round: int
    length: int
    reach: int
    probes: int


class Beat(NamedTuple):
    call: Call
    place: int
    flags: int
    wants: int
    """The first place beyond its own whose relay it does not know."""
    next_in_s: float
    answers: tuple[tuple[int, int], ...]
    """For each place in reach beyond it: the probes heard, and the serial of the last records."""
    stride: int = 0
    serial: int = 0
    records: tuple[Record, ...] = ()
    relays: tuple[tuple[int, int], ...] = ()
    """Consecutive places, and their relays' ids."""

    @staticmethod
    def room(frame_room: int, reach: int) -> int:
        return frame_room - _BEAT.size - reach

    def encode(self) -> bytes:
        call, load = self.call, b"".join(record.encode() for record in self.records)
        if self.relays:
            ids = [relay for _, relay in self.relays]
            load = struct.pack(f"!B{len(ids)}I", self.relays[0][0], *ids)
        head = _BEAT.pack(
            *call[:3],
            call.reach << 4 | call.probes,
            self.place,
            self.flags,
            self.wants,
            self.stride << 4 | self.serial,
            in_units(self.next_in_s),
        )
        return head + bytes(probes << 4 | serial for probes, serial in self.answers) + load

    @classmethod
    def decode(cls, data: bytes) -> Self:
        edition, number, length, both, place, flags, wants, hop, next_in = _BEAT.unpack_from(data)
        call, data = Call(edition, number, length, *divmod(both, 16)), data[_BEAT.size :]
        if not (
            place <= length <= MAX_CARS and 0 < call.reach <= min(7, len(data)) and call.probes
        ):
            raise ValueError("not a beat")
        answers, load = tuple(divmod(byte, 16) for byte in data[: call.reach]), data[call.reach :]
        beat = cls(call, place, flags, wants, next_in * NEXT_UNIT_S, answers, *divmod(hop, 16))
        if beat.stride:
            return beat._replace(records=tuple(decode_records(load)))
        ids = struct.unpack(f"!{len(load) // 4}I", load[1:])
        if ids and not place < load[0] <= length + 1 - len(ids):
            raise ValueError("relays outside the train")
        return beat._replace(relays=tuple(enumerate(ids, load[0])) if ids else ())
