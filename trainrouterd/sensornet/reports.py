"""A car's readings, and their way from a sensor to its relay. No I/O, and no clock."""

import math
import struct
from collections import deque
from collections.abc import Collection
from random import Random

from trainrouterd.config.sensornet import MAX_READINGS
from trainrouterd.sensornet.frames import (
    MAX_AGE_S,
    MAX_VALUE,
    Frame,
    Kind,
    Record,
    decode_records,
    fitting,
)
from trainrouterd.sensornet.node import Timing

TRIES = 3
FORGET_S = 3600.0  # a full table gives up a name that has been silent for this long
_ADDRESS = struct.Struct("!IB")  # whom it is for, and the report's serial


class Readings:
    """The newest value under each name."""

    def __init__(self, reserved: Collection[str] = ()) -> None:
        """Each name that is `reserved` has a place, whatever else is sent."""
        self.values: dict[str, tuple[float, float]] = {}
        self._reserved = set(reserved)
        self.refused = 0

    def take(self, name: str, value: float, at: float) -> None:
        if abs(value) > MAX_VALUE:
            raise ValueError(f"{value:g} is too large")
        if len({name, *self.values, *self._reserved}) > MAX_READINGS:
            others = {n: when for n, (_, when) in self.values.items() if n not in self._reserved}
            oldest = min(others, key=others.__getitem__, default=None)
            if not oldest or at < others[oldest] + FORGET_S:
                raise ValueError(f"a car has up to {MAX_READINGS} readings, and this one has them")
            del self.values[oldest]
        self.values[name] = value, at

    def records(self, place: int, now: float) -> list[Record]:
        return [
            Record(place, name, value, min(MAX_AGE_S, max(0, int(now - at))), len(self.values))
            for name, (value, at) in self.values.items()
        ] or [Record(place)]


class Intake:
    """A relay's side."""

    def __init__(self, own_id: int, readings: Readings) -> None:
        self._own_id, self._readings = own_id, readings
        self._owed: deque[bytes] = deque(maxlen=MAX_READINGS)

    @property
    def deadline(self) -> float:
        return -math.inf if self._owed else math.inf

    def hear(self, frame: Frame, now: float) -> None:
        relay, serial = _ADDRESS.unpack_from(frame.body)
        if relay == self._own_id:
            for record in decode_records(frame.body[_ADDRESS.size :]):
                try:
                    if record.name:
                        self._readings.take(record.name, record.value, now - record.age_s)
                except ValueError:  # it must not hold up the sensor's other readings
                    self._readings.refused += 1
            self._owed.append(_ADDRESS.pack(frame.sender, serial))

    def tick(self, now: float) -> Frame:
        return Frame(Kind.THANKS, self._owed.popleft())


class Reporter:
    """A sensor's side. Its relay may be asleep, so it tries again whenever it hears the relay."""

    def __init__(
        self, timing: Timing, own_id: int, relay: int, readings: Readings, chance: Random
    ) -> None:
        self._timing, self._own_id, self._relay = timing, own_id, relay
        self._readings, self._chance = readings, chance
        self._delivered: dict[str, tuple[float, float]] = {}
        self._sent: dict[str, tuple[float, float]] = {}
        self._serial = self._tries = 0
        self._again_at = -math.inf

    @property
    def pending(self) -> set[str]:
        return {n for n, each in self._readings.values.items() if self._delivered.get(n) != each}

    @property
    def deadline(self) -> float:
        return self._again_at if self.pending else math.inf

    def _soon(self, now: float) -> float:
        return now + self._timing.slot_s * self._chance.uniform(2, 5)

    def hear(self, frame: Frame, now: float) -> None:
        if frame.sender != self._relay:
            return
        if frame[:2] == (Kind.THANKS, _ADDRESS.pack(self._own_id, self._serial)):
            known = self._delivered | self._sent
            self._delivered = {name: known[name] for name in known.keys() & self._readings.values}
        self._tries, self._again_at = 0, min(self._again_at, self._soon(now))

    def tick(self, now: float) -> Frame:
        waiting = [
            record for record in self._readings.records(0, now) if record.name in self.pending
        ]
        records = fitting(waiting, self._timing.room - _ADDRESS.size)
        self._sent = {record.name: self._readings.values[record.name] for record in records}
        self._serial, self._tries = (self._serial + 1) % 256, (self._tries + 1) % TRIES
        self._again_at = self._soon(now) + (0 if self._tries else self._timing.rounds.period / 2)
        load = b"".join(record.encode() for record in records)
        return Frame(Kind.REPORT, _ADDRESS.pack(self._relay, self._serial) + load)
