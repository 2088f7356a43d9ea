"""Tells recipients that no more of a message will come, so that they free its room.

The sender says so with a receipt that refuses its own message. A released router ignores that, and
never answers, so it is said only a few times. Time out of contact does not count.
"""

from dataclasses import dataclass
from itertools import islice
from time import monotonic

from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.routing import Routing
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.ritp.notes import Kind
from trainrouterd.system.alarm import Alarm

MAX_KEPT = 5000
LOOK_S, LOOKED_AT = 0.5, 100
TRIES = 10  # each after twice as long as the last


@dataclass
class Withdrawal:
    to: str
    tries: int = 0
    next_at: float = 0.0


class Withdrawals:
    def __init__(self, routing: Routing, outlet: Outlet) -> None:
        self._routing, self._outlet = routing, outlet
        self._untold: dict[int, Withdrawal] = {}  # in the order of their turns
        self._alarm = Alarm(self._tick)

    def close(self) -> None:
        self._alarm.cancel()

    def add(self, to: str, transfer: int) -> None:
        if len(self._untold) >= MAX_KEPT:
            del self._untold[next(iter(self._untold))]
        self._untold[transfer] = Withdrawal(to)
        self._tell([transfer])

    def hear(self, origin: int, receipt: Receipt) -> bool:
        """Returns whether it was about one of ours. One that is still taking it has yet to hear."""
        known = self._untold.get(receipt.id)
        if not known or self._routing.id_of(known.to) != origin:
            return False
        if receipt.status in (Status.UNKNOWN, Status.DONE):
            del self._untold[receipt.id]
        return True

    def _tick(self) -> None:
        self._tell(list(islice(self._untold, LOOKED_AT)))

    def _tell(self, transfers: list[int]) -> None:
        now = monotonic()
        situations = self._routing.situations([self._untold[each].to for each in transfers])
        for transfer, situation in zip(transfers, situations, strict=True):
            each = self._untold.pop(transfer)
            if situation and now >= each.next_at:
                each.tries, each.next_at = each.tries + 1, now + LOOK_S * 2**each.tries
                body = Receipt(transfer, Status.REFUSED).encode()
                self._outlet.send(self._routing.id_of(each.to), Kind.RECEIPT, [body])
            if each.tries < TRIES:
                self._untold[transfer] = each
        if self._untold:
            self._alarm.set_once(now + LOOK_S)
