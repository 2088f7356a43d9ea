"""Takes transfers in: it puts their pieces in order, writes them, and checks the whole."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from trainrouterd.errors import UserError
from trainrouterd.messages import wire
from trainrouterd.messages.wire import DeclinedError, Offer, Receipt, Status
from trainrouterd.ritp.notes import CrowdedError
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.allowance import Allowances
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

MAX_ARRIVALS = 1024
MAX_BUFFERED_BYTES = 12 << 20
MAX_BUFFERED_OF_ONE = 2 * wire.SPAN_BYTES
LEAST_PIECE_CHARGE = 256
WRITE_BYTES = 1 << 18
WRITE_S = 0.5
IDLE_S = 30.0
RECEIPT_PIECES = 32
RECEIPT_S = 0.001
WARN_S = 60.0  # between warnings about one sender


class Destination(NamedTuple):
    """Where a transfer is to be written, and what is then done with it."""

    append: Callable[[bytes], Awaitable[int]]
    """Returns how much it holds."""
    seal: Callable[[], Awaitable[tuple[int, str]]]
    """Returns its length and hash."""
    finish: Callable[[], Awaitable[None]]
    close: Callable[[Status], Awaitable[None]]
    """Comes last however it has ended, with what the sender is then told."""


Opener = Callable[[Offer, int], Awaitable[Destination | None]]
"""Takes the origin too. Gives None for one that has arrived before, or raises `DeclinedError`."""

Answer = Callable[[int, Receipt, Offer | None], None]


class Arrival:
    def __init__(self, offer: Offer, origin: int) -> None:
        self.offer, self.origin = offer, origin
        self.have: int | None = None
        """Unknown until the disk has said."""
        self.early: dict[int, bytes] = {}
        self.unwritten = bytearray()
        self.serials: list[int] = []
        self.heard_at = monotonic()
        self.wake = asyncio.Event()
        self.charge = 0
        self.refusal: str | None = None
        self.ended = asyncio.Event()

    def join_up(self) -> None:
        while self.have is not None and (piece := self.early.pop(self.have, None)):
            self.unwritten += piece
            self.have += len(piece)
        if len(self.unwritten) >= WRITE_BYTES or self.have == self.offer.size:
            self.wake.set()

    def tidy(self) -> int:
        """Drop pieces that have been passed by, as after a restart, and count what is left."""
        self.early = {at: data for at, data in self.early.items() if at >= (self.have or 0)}
        return len(self.unwritten) + sum(map(_charge, self.early.values()))


def _charge(piece: bytes) -> int:
    return max(len(piece), LEAST_PIECE_CHARGE)


class Receiver:
    def __init__(self, opener: Opener, answer: Answer, most_of_one_sender: int) -> None:
        self._open, self._answer, self._most_of_one = opener, answer, most_of_one_sender
        self.arrivals: dict[int, Arrival] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._owed: set[Arrival] = set()
        self._buffered = 0
        self._places: Counter[int] = Counter()  # by origin
        self._buffered_of: Counter[int] = Counter()
        self._warnings = Allowances(1, WARN_S)
        self._alarm = Alarm(self._send_receipts)

    def close(self) -> None:
        self._alarm.cancel()
        for task in self._tasks:
            task.cancel()

    def stop(self, transfer: int, reason: str) -> Arrival | None:
        """Refuse it, unless it is whole by now. Its `ended` says when that is done."""
        if arrival := self.arrivals.get(transfer):
            arrival.refusal = reason
            arrival.wake.set()
        return arrival

    def take_offer(self, offer: Offer, origin: int) -> None:
        if arrival := self.arrivals.get(offer.id):
            if arrival.origin == origin:
                arrival.heard_at = monotonic()
                self._send_receipt(arrival)
            return
        arrival = Arrival(offer, origin)
        # The fewer places are free, the fewer one sender may have.
        if self._places[origin] >= min(self._most_of_one, MAX_ARRIVALS - len(self.arrivals)):
            self._tell(arrival, Status.LATER, "too many are arriving at once")
            return
        self._places[origin] += 1
        self.arrivals[offer.id] = arrival
        self._tasks.add(task := in_background(self._see_through(arrival)))
        task.add_done_callback(self._tasks.discard)

    def take_data(self, origin: int, transfer: int, serial: int, offset: int, data: bytes) -> None:
        arrival = self.arrivals.get(transfer)
        if not arrival or arrival.origin != origin:
            self._answer(origin, Receipt(transfer, Status.UNKNOWN), None)
            return
        have = arrival.have or 0
        if not data or offset + len(data) > arrival.offer.size:
            raise ValueError("a piece lies outside its transfer")
        crowded = (
            self._buffered > MAX_BUFFERED_BYTES or self._buffered_of[origin] > MAX_BUFFERED_OF_ONE
        )
        if (crowded and (offset != have or arrival.unwritten)) or offset > have + wire.SPAN_BYTES:
            raise CrowdedError  # the disk is behind; to the sender this is loss
        if offset + len(data) > have and offset not in arrival.early:
            arrival.early[max(offset, have)] = data[max(0, have - offset) :]
            self._recharge(arrival, arrival.charge + _charge(data))
            arrival.join_up()
        arrival.heard_at = now = monotonic()
        arrival.serials = [*arrival.serials[-2 * RECEIPT_PIECES :], serial]
        if len(arrival.serials) >= RECEIPT_PIECES:
            self._send_receipt(arrival)
        else:
            self._owed.add(arrival)
            self._alarm.set_once(now + RECEIPT_S)

    def _recharge(self, arrival: Arrival, charge: int) -> None:
        self._buffered += charge - arrival.charge
        self._buffered_of[arrival.origin] += charge - arrival.charge
        arrival.charge = charge

    def _send_receipts(self) -> None:
        while self._owed:
            self._send_receipt(self._owed.pop())

    def _send_receipt(self, arrival: Arrival) -> None:
        self._owed.discard(arrival)
        if arrival.have is not None:
            serials, arrival.serials = tuple(arrival.serials), []
            receipt = Receipt(arrival.offer.id, Status.TAKING, arrival.have, serials)
            self._answer(arrival.origin, receipt, arrival.offer)

    def _tell(self, arrival: Arrival, status: Status, reason: str) -> None:
        receipt = Receipt(arrival.offer.id, status, reason=reason)
        self._answer(arrival.origin, receipt, arrival.offer)

    async def _see_through(self, arrival: Arrival) -> None:
        destination, status, reason, origin = None, Status.UNKNOWN, "", arrival.origin
        try:
            if destination := await self._open(arrival.offer, origin):
                await self._write(arrival, destination)
                await destination.finish()
            status = Status.DONE
        except DeclinedError as error:
            status, reason = error.status, str(error)
        except UserError as error:
            status, reason = Status.LATER, str(error)
            if self._warnings.take(origin, WARN_S, monotonic()):
                log.warning("cannot take a message or item in: %s", error)
        except Exception:  # its place and its room must still be given back
            log.exception("cannot take a message or item in")
        try:
            if destination:
                await destination.close(status)
        finally:
            self._recharge(arrival, 0)
            self._owed.discard(arrival)
            self._places[origin] -= 1
            if not self._places[origin]:
                del self._places[origin], self._buffered_of[origin]
            del self.arrivals[arrival.offer.id]
            arrival.ended.set()
        self._tell(arrival, status, reason)

    async def _write(self, arrival: Arrival, destination: Destination) -> None:
        offer = arrival.offer
        arrival.have = written = await destination.append(b"")
        arrival.join_up()
        self._send_receipt(arrival)
        while written < offer.size:
            if arrival.refusal:
                raise DeclinedError(Status.REFUSED, arrival.refusal)
            if monotonic() > arrival.heard_at + IDLE_S:
                raise DeclinedError(Status.UNKNOWN, "")
            with suppress(TimeoutError):
                async with asyncio.timeout(WRITE_S):
                    await arrival.wake.wait()
            arrival.wake.clear()
            data, arrival.unwritten = bytes(arrival.unwritten), bytearray()
            written = await destination.append(data) if data else written
            self._recharge(arrival, arrival.tidy())
        if await destination.seal() != (offer.size, offer.sha256):
            raise DeclinedError(Status.DAMAGED, "")
