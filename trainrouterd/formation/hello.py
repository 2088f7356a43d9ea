"""What a car tells its neighbour. docs/wire-formats.md gives the layout."""

import struct
from enum import IntEnum
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from trainrouterd.config import railway, values
from trainrouterd.config.addressing import Plan, tag_of
from trainrouterd.fastpath.core import HELLO_PREFIX

VERSION = HELLO_PREFIX[0]
MAX_COUNTER = (1 << 64) - 1

_HEAD = struct.Struct("!2sBBHIQQB")
_CAR = struct.Struct("!IBB")
_NEAR_IS_HIGH, _LOW_CLOSED, _HIGH_CLOSED = 1, 2, 4
_RADIO_SHIFT = 3
_TAKES_NUMBERED = 32  # among the flags of the sender alone
_KNOWS_STRAYS, _IS_STRAY = 64, 128
_MAX_RUN = 255


class Side(IntEnum):
    """An end of a car or of a formation. The value is its sign."""

    LOW = -1
    HIGH = 1

    @property
    def opposite(self) -> "Side":
        return Side(-self)

    def __str__(self) -> str:
        return self.name.lower()


class Radio(IntEnum):
    NONE = 0
    FITTED = 1
    CONNECTED = 2


class TrainNumber(NamedTuple):
    serial: int = 0
    text: str = ""

    @property
    def rank(self) -> tuple[int, int]:
        return self.serial, tag_of(self.text)


class Car(NamedTuple):
    router: int
    """Drawn at random when its daemon starts, so that it is unique even where names are not."""
    formation: str
    number: int
    near: Side
    """Its port that faces whoever holds this record."""
    closed_loop: frozenset[Side] = frozenset()
    """Its ports whose cable, when plugged in, closed a loop."""
    radio: Radio = Radio.NONE
    knows_strays: bool = True
    """The first release does not, and clears this in every record that it passes on."""
    is_stray: bool = False
    """By its own account. The train number in its hello is then that of the formation round it."""

    def __str__(self) -> str:
        return f"car {self.number} of formation {self.formation}"


class Hello(NamedTuple):
    plan: Plan
    mtu: int
    heard: int
    """The router that the sender hears on this port, or 0."""
    counter: int
    cars: tuple[Car, ...]
    """The sender, then the cars behind it in order."""
    number: TrainNumber
    """Of the sender's formation."""
    takes_numbered: bool = True
    """And parts, feedback and keepalives. The first release does not."""


def encode(hello: Hello) -> bytes:
    number = hello.number.text.encode()
    head = *hello.plan[:2], hello.mtu, hello.heard, hello.counter, hello.number.serial, len(number)
    parts = [_HEAD.pack(HELLO_PREFIX, *head), number]
    for formation, group in groupby(hello.cars, key=lambda car: car.formation):
        name, cars = formation.encode(), list(group)
        for start in range(0, len(cars), _MAX_RUN):
            run = cars[start : start + _MAX_RUN]
            parts.append(bytes([len(name), len(run)]) + name)
            parts += [_CAR.pack(car.router, car.number, _flags(car)) for car in run]
    data = bytearray(b"".join(parts))
    senders_flags_at = sum(map(len, parts[:4])) - 1
    data[senders_flags_at] |= _TAKES_NUMBERED * hello.takes_numbered
    return bytes(data)


def _flags(car: Car) -> int:
    return (
        _NEAR_IS_HIGH * (car.near is Side.HIGH)
        | _LOW_CLOSED * (Side.LOW in car.closed_loop)
        | _HIGH_CLOSED * (Side.HIGH in car.closed_loop)
        | car.radio << _RADIO_SHIFT
        | _KNOWS_STRAYS * car.knows_strays
        | _IS_STRAY * car.is_stray
    )


@lru_cache(maxsize=4)
def decode(data: bytes) -> Hello:
    """Raises ValueError for anything but a whole hello of our version."""
    try:
        prefix, first_byte, offset, mtu, heard, counter, serial, length = _HEAD.unpack_from(data)
        cars: list[Car] = []
        takes_numbered = False
        at = _HEAD.size + length
        text = railway.train_number(data[_HEAD.size : at].decode()) if length else ""
        while at < len(data):
            name_length, count = struct.unpack_from("BB", data, at)
            at += 2 + name_length
            formation = values.name(data[at - name_length : at].decode())
            for _ in range(count):
                cars.append(_car(formation, *_CAR.unpack_from(data, at)))
                at += _CAR.size
                takes_numbered |= len(cars) == 1 and bool(data[at - 1] & _TAKES_NUMBERED)
    except struct.error:
        raise ValueError("the hello is cut short") from None
    if prefix != HELLO_PREFIX or not cars:
        raise ValueError("not a hello of our version")
    plan, number = Plan(first_byte, offset), TrainNumber(serial, text)
    return Hello(plan, mtu, heard, counter, tuple(cars), number, takes_numbered)


def _car(formation: str, router: int, number: int, flags: int) -> Car:
    closed = {Side.LOW: _LOW_CLOSED, Side.HIGH: _HIGH_CLOSED}
    near = Side.HIGH if flags & _NEAR_IS_HIGH else Side.LOW
    closed_loop = frozenset(side for side in Side if flags & closed[side])
    radio, strays = Radio(flags >> _RADIO_SHIFT & 3), (flags & _KNOWS_STRAYS, flags & _IS_STRAY)
    return Car(router, formation, number, near, closed_loop, radio, *map(bool, strays))
