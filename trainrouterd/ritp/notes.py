"""Notes: datagrams from one daemon to another, however many relays lie between.

The first router checks a train's notes, and relays trust each other. So `origin` and `from_train`
can be relied on.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from trainrouterd.fastpath.core import NARROW_MTU, Drop
from trainrouterd.fastpath.tables import Carriage, Way
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.node import Node
from trainrouterd.system.allowance import Allowances
from trainrouterd.system.edges import monotonic

FROM_TRAIN = 0x01
EXEMPT = 0x02
HEADER = struct.Struct("!BBI")

Ways = Sequence[Way | Key]
"""A car that stands by names the links of its lead."""


class Kind(IntEnum):
    PRESENCE = 1
    FEED_NOTICE = 2
    FEED_PIECE = 3
    OUTLOOK = 4
    OFFER = 5
    DATA = 6
    RECEIPT = 7
    WANT = 8
    LACK = 9
    FLEET_REPORT = 10
    FLEET_NOTICE = 11


# In a second, from one origin. These notes are dear to parse, and each is repeated if it is lost.
MOST_NOTES = {Kind.OFFER: 1000, Kind.WANT: 1000, Kind.LACK: 1000} | dict.fromkeys(
    (Kind.PRESENCE, Kind.OUTLOOK, Kind.FLEET_REPORT, Kind.FLEET_NOTICE), 200
)


class CrowdedError(Exception):
    """There is no room for a note just now."""


class Note(NamedTuple):
    origin: int
    from_train: bool
    source: int
    body: bytes


class Notes:
    def __init__(self, node: Node) -> None:
        self._pipeline = node.pipeline
        self.on_train = bool(node.config.formation)
        self._handlers: dict[int, Callable[[Note], None]] = {}
        self._ritp = node.ritp
        self._allowances = {kind: Allowances(most, most) for kind, most in MOST_NOTES.items()}
        self.room = min(node.config.ritp.mtu, NARROW_MTU) - HEADER.size
        """The most bytes in a body that is to pass any medium."""
        node.ritp.notes.handler = self._receive
        self.outlet: Callable[..., None] = node.pipeline.send_notes
        self.on_arrival: Callable[[int, bytes], bool] = lambda origin, note: False
        """Says whether the note is for another car alone."""

    def room_to(self, destination: int) -> int:
        """The most that passes the media which lead there now."""
        return self._ritp.mtu_to(destination) - HEADER.size

    def listen(self, kind: Kind, handler: Callable[[Note], None]) -> None:
        """A handler raises `ValueError` or `struct.error` for a bad note, or `CrowdedError`."""
        self._handlers[kind] = handler

    def is_listened_for(self, kind: int) -> bool:
        return kind in self._handlers

    def send(
        self,
        to: int,
        kind: Kind,
        bodies: Iterable[bytes],
        carriage: Carriage,
        *,
        source: int = 0,
        exempt: bool = False,
        ways: Ways | None = None,
    ) -> None:
        """Limits take `source` for its source address, unless it is `exempt` from them.

        `ways` take the place of those that its policy has chosen.
        """
        header = HEADER.pack(kind, FROM_TRAIN * self.on_train | EXEMPT * exempt, source)
        self.outlet(to, carriage, [header + body for body in bodies], ways)

    def _receive(self, origin: int, data: bytes) -> None:
        if not self.on_arrival(origin, data):
            self.deliver(origin, data)

    def deliver(self, origin: int, data: bytes) -> None:
        kind, flags, source = HEADER.unpack_from(data)
        if not (handler := self._handlers.get(kind)):
            self._pipeline.drops.count(Drop.NO_SERVICE)
            return
        try:
            # Exempt notes are counted apart, so that an application's cannot crowd them out.
            allowances = self._allowances.get(kind)
            if allowances and not allowances.take((origin, flags & EXEMPT), 1, monotonic()):
                raise CrowdedError
            handler(Note(origin, bool(flags & FROM_TRAIN), source, data[HEADER.size :]))
        except CrowdedError:
            self._pipeline.drops.count(Drop.CONTROL_QUEUE_FULL)
        except (ValueError, struct.error):
            self._pipeline.drops.count(Drop.BAD_CONTROL)
