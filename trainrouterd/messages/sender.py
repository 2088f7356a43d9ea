"""Moves transfers to one recipient, by one set of links. No I/O of its own, and no clock.

A transfer is offered, and the recipient answers with how much it has. Whenever a transfer has
nothing on its way and nothing to send, it is offered again. That one rule recovers from a lost
receipt, a cut radio, and a restart of either end.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from trainrouterd.messages import wire
from trainrouterd.messages.planner import Terms, price
from trainrouterd.messages.window import Window
from trainrouterd.messages.wire import Receipt, Status, TrainLink
from trainrouterd.ritp.notes import Kind

ACTIVE = 8
BATCH = 64  # pieces at a time, so that packets are never held up for long
EAGER_BYTES = 4096  # so small a transfer goes with its offer
REORDERING = 3
MIN_OFFER_S, MAX_OFFER_S = 0.2, 30.0


@dataclass(eq=False, kw_only=True)
class Transfer:
    id: int
    size: int
    offer: Callable[[], bytes]
    read: Callable[[int, int], bytes | None]
    """Takes a piece's offset and length. After None, its owner must see to another `tick`."""
    terms: Terms
    have: int = 0
    next: int = 0
    lost: deque[tuple[int, int]] = field(default_factory=deque)
    in_flight: int = 0
    is_open: bool = False
    is_over: bool = False
    offered_at: float = -math.inf
    media: set[str] = field(default_factory=set)

    @property
    def bytes_left(self) -> int:
        return self.size - self.next + sum(length for _, length in self.lost)

    @property
    def has_more(self) -> bool:
        more = self.lost or self.next < min(self.size, self.have + wire.SPAN_BYTES)
        return self.is_open and bool(more)

    def start_at(self, offset: int) -> None:
        self.have = self.next = min(offset, self.size)
        self.lost.clear()


class Piece(NamedTuple):
    transfer: Transfer
    offset: int
    length: int
    sent_at: float


class Sending(NamedTuple):
    transfer: Transfer
    kind: Kind
    bodies: list[bytes]


class Sender:
    def __init__(self, room: int) -> None:
        self._piece_bytes = room - wire.DATA.size
        self._going: deque[Transfer] = deque()
        self._flight: dict[int, Piece] = {}
        self._window = Window()
        self._serial = 0
        self.links: tuple[TrainLink, ...] = ()
        self.heard_at = 0.0
        """Or when there was last a reason to expect an answer."""

    def assign(
        self, transfers: Sequence[Transfer], links: tuple[TrainLink, ...], now: float
    ) -> None:
        moved = [(link.router, link.medium) for link in links] != [
            (link.router, link.medium) for link in self.links
        ]
        if moved or not self._going:
            self._window, self.heard_at = Window(), now
            self._write_off(list(self._flight))  # they would be timed against the wrong link
        self._going, self.links = deque(transfers), links

    @property
    def active(self) -> list[Transfer]:
        while self._going and self._going[0].is_over:
            self._going.popleft()
        return list(islice((transfer for transfer in self._going if not transfer.is_over), ACTIVE))

    def hear(self, transfer: Transfer, receipt: Receipt, now: float) -> None:
        self.heard_at = now
        if receipt.status is not Status.TAKING:
            self.close(transfer)
            if receipt.status is Status.DAMAGED:
                transfer.start_at(0)
        elif not receipt.serials and not transfer.in_flight:
            transfer.start_at(receipt.have)
            transfer.is_open = True
        else:
            transfer.have = max(transfer.have, min(receipt.have, transfer.size))
            transfer.next = max(transfer.next, transfer.have)
            self._confirm(receipt.serials, now)

    def pass_over(self, transfer: Transfer) -> None:
        """Until it is assigned again."""
        if transfer in self.active:
            self._going.remove(transfer)

    def close(self, transfer: Transfer) -> None:
        """It must be offered again, if it is to go on."""
        self._write_off([n for n, piece in self._flight.items() if piece.transfer is transfer])
        transfer.is_open = False
        transfer.start_at(transfer.have)

    def _confirm(self, serials: Sequence[int], now: float) -> None:
        pieces = {n: self._flight.pop(n) for n in serials if n in self._flight}
        if not pieces:
            return
        for piece in pieces.values():
            piece.transfer.in_flight -= 1
        newest = max(pieces)
        self._window.confirm(len(pieces), now - pieces[newest].sent_at, len(self._flight), now)
        overtaken = []
        for serial, piece in self._flight.items():
            if serial > newest - REORDERING:
                break
            if piece.transfer is pieces[newest].transfer:  # each transfer's receipts come apart
                overtaken.append(serial)
                self._window.lose(piece.sent_at, now)
        self._write_off(overtaken)

    def _write_off(self, serials: list[int]) -> None:
        for transfer, offset, length, _ in map(self._flight.pop, serials):
            transfer.in_flight -= 1
            transfer.lost.append((offset, length))

    def _offer_due(self, transfer: Transfer) -> float:
        if transfer.in_flight or transfer.has_more:
            return math.inf
        silent_s = transfer.offered_at - self.heard_at
        return transfer.offered_at + min(MAX_OFFER_S, max(MIN_OFFER_S, silent_s / 4))

    @property
    def _time_out_at(self) -> float:
        oldest = next(iter(self._flight.values()), None)
        return oldest.sent_at + self._window.patience_s if oldest else math.inf

    @property
    def deadline(self) -> float:
        return min([self._time_out_at, *map(self._offer_due, self.active)])

    def tick(self, now: float) -> Iterator[Sending]:
        if now >= self._time_out_at:
            if now < self.heard_at + self._window.patience_s:
                self._write_off([next(iter(self._flight))])
            else:
                self._window.time_out()
                for transfer in {piece.transfer for piece in self._flight.values()}:
                    self.close(transfer)
        for transfer in self.active:
            if now >= self._offer_due(transfer):
                is_new, transfer.offered_at = transfer.offered_at == -math.inf, now
                yield Sending(transfer, Kind.OFFER, [transfer.offer()])
                if transfer.size <= EAGER_BYTES and (is_new or transfer.terms.urgent):
                    transfer.is_open = True
            if bodies := list(self._pieces(transfer, now)):
                transfer.offered_at = now
                yield Sending(transfer, Kind.DATA, bodies)

    def _pieces(self, transfer: Transfer, now: float) -> Iterator[bytes]:
        size = self._piece_bytes
        room = min(BATCH, int(self._window.size) - len(self._flight))
        while room > 0 and transfer.has_more:
            fresh = transfer.next, min(size, transfer.size - transfer.next)
            offset, length = transfer.lost[0] if transfer.lost else fresh
            is_needed = offset + length > transfer.have
            if not transfer.terms.affords(length, self.links):
                return
            if (data := transfer.read(offset, length) if is_needed else b"") is None:
                return
            if transfer.lost:
                transfer.lost.popleft()
            else:
                transfer.next += length
            if not is_needed:
                continue
            room, self._serial = room - 1, (self._serial + 1) & 0xFFFFFFFF
            self._flight[self._serial] = Piece(transfer, offset, length, now)
            transfer.in_flight += 1
            transfer.terms.cost += price(length, self.links)
            yield wire.DATA.pack(transfer.id, self._serial, offset) + data
