"""What each car tells the others of its formation, in a health note. No I/O, and no clock.

- A note goes from router to router as a packet, so cars of any release pass it on.
- It is sent when it changes, and repeated until the other has it. A sound formation sends none.
- What a router has said counts only while that router is in the train directory.
- A router's id shows that it takes notes. Older cars pass an id on whole, and no flag is free.

docs/wire-formats.md gives the layout.
"""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Network
from typing import NamedTuple

from trainrouterd.config import values
from trainrouterd.config.addressing import tag_of
from trainrouterd.formation.hello import Car, Side
from trainrouterd.system.edges import random_below

PREFIX = b"\1\3"  # the version, and a kind that the notes between radio cars do not use
FIRST_WAIT_S = 0.05  # so that changes which come together go in one note
FIRST_RETRY_S, MAX_RETRY_S = 0.25, 8.0
MAX_CABLES = 4
STATES = "missing", "no carrier", "silent", "one way", "other neighbour"

_MARK_BITS = 16
_HEAD = struct.Struct("!2sIIII?")  # from, to, our serial, theirs, whether we want an answer
_BODY = struct.Struct("!IBB")  # the block, its prefix length, how many cables follow
_CABLE = struct.Struct("!?BB")  # on the high side, its state, the length of its name
_COUNT = struct.Struct("!BH")


class Trouble(NamedTuple):
    """With one of a side's two cables."""

    side: Side
    interface: str
    state: str


class Health(NamedTuple):
    counts: tuple[tuple[int, int], ...] = ()
    """Of the roster."""
    troubles: tuple[Trouble, ...] = ()
    block: IPv4Network | None = None
    """If this car has had a link."""


def _mark(formation: str, number: int) -> int:
    return tag_of(f"health {number} {formation}") >> _MARK_BITS


def new_router_id(formation: str, number: int) -> int:
    """The mark differs from car to car, so two cars' ids are as unlikely to clash as ever."""
    return _mark(formation, number) << _MARK_BITS | 1 + random_below((1 << _MARK_BITS) - 1)


def takes_notes(car: Car) -> bool:
    return car.router >> _MARK_BITS == _mark(car.formation, car.number)


def encode(health: Health) -> bytes:
    block = (int(health.block[0]), health.block.prefixlen) if health.block else (0, 0)
    parts = [_BODY.pack(*block, len(health.troubles))]
    for side, interface, state in health.troubles:
        name = interface.encode()
        parts += [_CABLE.pack(side is Side.HIGH, STATES.index(state), len(name)), name]
    return b"".join([*parts, *(_COUNT.pack(*each) for each in health.counts)])


def decode(data: bytes) -> Health:
    """Raises `ValueError`."""
    try:
        address, prefix, cables = _BODY.unpack_from(data)
        at, troubles = _BODY.size, []
        for _ in range(cables):
            is_high, state, length = _CABLE.unpack_from(data, at)
            at += _CABLE.size + length
            name = values.interface(data[at - length : at].decode())
            troubles.append(Trouble(Side.HIGH if is_high else Side.LOW, name, STATES[state]))
        counts = tuple(_COUNT.iter_unpack(data[at:]))
    except (struct.error, IndexError):
        raise ValueError("the note is cut short, or names no state") from None
    if at > len(data) or cables > MAX_CABLES or not all(map(all, counts)):
        raise ValueError("the note is cut short, or has a number out of range")
    return Health(counts, tuple(troubles), IPv4Network((address, prefix)) if prefix else None)


@dataclass
class _Peer:
    router: int
    health: Health | None = None
    serial: int = 0
    holds: int = 0  # the serial of ours that it has
    due_at: float = math.inf
    retry_s: float = FIRST_RETRY_S


class Exchange:
    def __init__(self, router: int) -> None:
        self._router = router
        self._own, self._serial = Health(), 1
        self._peers: dict[int, _Peer] = {}

    @property
    def heard(self) -> dict[int, Health]:
        """By car."""
        return {car: peer.health for car, peer in self._peers.items() if peer.health}

    @property
    def deadline(self) -> float:
        return min((peer.due_at for peer in self._peers.values()), default=math.inf)

    def follow(self, cars: Iterable[Car], now: float) -> None:
        """Say which cars the formation has now."""
        before, self._peers = self._peers, {}
        for car in cars:
            if (known := before.get(car.number)) and known.router == car.router:
                self._peers[car.number] = known
            elif car.router != self._router and takes_notes(car):
                self._peers[car.number] = _Peer(car.router, due_at=now + FIRST_WAIT_S)

    def say(self, health: Health, now: float) -> None:
        if health != self._own:
            self._own, self._serial = health, self._serial + 1
            for peer in self._peers.values():
                peer.due_at, peer.retry_s = min(peer.due_at, now + FIRST_WAIT_S), FIRST_RETRY_S

    def receive(self, car: int, note: bytes, now: float) -> None:
        """Raises `ValueError` for a note that cannot be read."""
        if len(note) < _HEAD.size or not note.startswith(PREFIX):
            raise ValueError("no such note")
        _, sender, receiver, serial, holds, wants_answer = _HEAD.unpack_from(note)
        health, peer = decode(note[_HEAD.size :]), self._peers.get(car)
        if not peer or (sender, receiver) != (peer.router, self._router) or serial < peer.serial:
            return  # it is old, or we have yet to see that car; then it is repeated
        peer.health, peer.serial, peer.holds = health, serial, holds
        peer.due_at = now if wants_answer or not self._is_settled(peer) else math.inf

    def due(self, now: float) -> list[tuple[int, bytes]]:
        """Each note with the car that it is for."""
        notes = []
        for car, peer in self._peers.items():
            if now >= peer.due_at:
                asks = not self._is_settled(peer)
                head = _HEAD.pack(
                    PREFIX, self._router, peer.router, self._serial, peer.serial, asks
                )
                notes.append((car, head + encode(self._own)))
                peer.due_at = now + peer.retry_s if asks else math.inf
                peer.retry_s = min(2 * peer.retry_s, MAX_RETRY_S)
        return notes

    def _is_settled(self, peer: _Peer) -> bool:
        return peer.holds == self._serial
