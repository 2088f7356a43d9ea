"""Sends the daemon's own transfers, from memory. They wait for no plan and for no other queue."""

import logging
import math
from dataclasses import dataclass
from time import monotonic

from trainrouterd.messages.outlets import ReservedOutlet
from trainrouterd.messages.planner import Terms
from trainrouterd.messages.sender import ACTIVE, Sender, Transfer
from trainrouterd.messages.wire import Message, Offer, Receipt, Status
from trainrouterd.system.alarm import Alarm

log = logging.getLogger(__name__)

LOOK_S = 0.25  # for the outlet to allow more
LATER_S = 5.0
ENDINGS = Status.DONE, Status.REFUSED, Status.DAMAGED


@dataclass(eq=False, kw_only=True)
class Parcel(Transfer):
    subject: str | None
    """Of a message."""
    patience_s: float
    moved_at: float
    not_before: float = 0.0


class Courier:
    def __init__(self, outlet: ReservedOutlet) -> None:
        self._outlet = outlet
        self._rounds: dict[int, _Round] = {}

    def close(self) -> None:
        for each in self._rounds.values():
            each.alarm.cancel()

    def is_sending(self, to: int, subject: str) -> bool:
        parcels = self._rounds[to].parcels.values() if to in self._rounds else ()
        return any(parcel.subject == subject for parcel in parcels)

    def add(self, to: int, offer: Offer, data: bytes, patience_s: float) -> None:
        """It is given up after `patience_s` with no progress, and left out if `ACTIVE` are going.

        Either way, whoever wants it asks again.
        """

        def read(offset: int, length: int) -> bytes | None:
            is_paid = self._outlet.pay_for_piece(to, length)
            return data[offset : offset + length] if is_paid else None

        if to not in self._rounds:
            self._rounds[to] = _Round(to, self._outlet, self._rounds)
        going = self._rounds[to]
        if offer.id not in going.parcels and len(going.parcels) < ACTIVE:
            body = offer.model_dump_json(exclude_none=True).encode()
            going.parcels[offer.id] = Parcel(
                id=offer.id,
                size=offer.size,
                offer=lambda: body,
                read=read,
                terms=Terms(),
                subject=offer.label.name if isinstance(offer.label, Message) else None,
                patience_s=patience_s,
                moved_at=monotonic(),
            )
            going.tick()

    def hear(self, origin: int, receipt: Receipt) -> bool:
        """Returns whether it was for one of ours."""
        going = self._rounds.get(origin)
        if not going or receipt.id not in going.parcels:
            return False
        going.hear(going.parcels[receipt.id], receipt)
        return True


class _Round:
    """What is on its way to one recipient. It leaves `rounds` when it has nothing more."""

    def __init__(self, to: int, outlet: ReservedOutlet, rounds: "dict[int, _Round]") -> None:
        self._to, self._outlet, self._rounds = to, outlet, rounds
        self._sender = Sender(outlet.room)
        self.parcels: dict[int, Parcel] = {}
        self.alarm = Alarm(self.tick)

    def hear(self, parcel: Parcel, receipt: Receipt) -> None:
        now, had = monotonic(), parcel.have
        self._sender.hear(parcel, receipt, now)
        if receipt.status in ENDINGS:
            del self.parcels[parcel.id]
            if parcel.subject and receipt.status is not Status.DONE:
                why = receipt.reason or "it arrived damaged"
                log.warning("our message %s is refused: %s", parcel.subject, why)
        elif receipt.status is Status.LATER:
            parcel.not_before = now + LATER_S
        elif parcel.have > had:
            parcel.moved_at = now
        self.tick()

    def tick(self) -> None:
        now, sender = monotonic(), self._sender
        for parcel in list(self.parcels.values()):
            if now > parcel.moved_at + parcel.patience_s:
                sender.close(self.parcels.pop(parcel.id))
        ready = [parcel for parcel in self.parcels.values() if now >= parcel.not_before]
        sender.assign(sorted(ready, key=lambda parcel: parcel.size), (), now)
        for _, kind, bodies in sender.tick(now):
            self._outlet.send(self._to, kind, bodies)
        self.alarm.set(min(sender.deadline, now + LOOK_S) if self.parcels else math.inf)
        if not self.parcels:
            del self._rounds[self._to]
