"""How the notes of transfers leave this router: the applications' way, and the reserved one.

A note that is exempt passes limits and a spent quota. The first router takes only 8 kB/s of them
from a train, so that is shared out here: a half for the reserved way, a quarter for applications'
alarms, and the rest for reports.
"""

from collections.abc import Sequence
from time import monotonic

from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Carriage, Treatment
from trainrouterd.messages import wire
from trainrouterd.messages.planner import URGENT_RECEIPT_PRIORITY
from trainrouterd.messages.routing import CONTROL, STEERING
from trainrouterd.messages.sender import EAGER_BYTES
from trainrouterd.messages.wire import Offer, Receipt, Status
from trainrouterd.ritp.notes import HEADER, Kind, Notes, Ways
from trainrouterd.system.allowance import Allowances

URGENT_PRIORITY, USUAL_PRIORITY = 1, 7
URGENT_RECEIPT = STEERING._replace(
    treatment=STEERING.treatment._replace(policy=Policy.ALL_MEDIA, priority=URGENT_RECEIPT_PRIORITY)
)
# Each in bytes a second, and at once
TRAINS_ALARMS = 2000, 5000
TRAINS_RESERVE = 4000, 8000
RESERVE_TO_EACH = 8000, wire.MAX_OWN_ITEM_BYTES
STEERING_BYTES = 1000  # of a reserve, which data leave for offers and receipts


def carried(carriage: Carriage, *, urgent: bool) -> Carriage:
    """A class gives a transfer its priority. The plan gives its media; `Sender` resends it."""
    policy = Policy.ALL_MEDIA if urgent else Policy.LEAST_COST
    treatment = carriage.treatment._replace(policy=policy, resent=False, lifetime_s=2)
    return carriage._replace(treatment=treatment, spare_copies=False)


def usual_carriage(*, urgent: bool) -> Carriage:
    priority = URGENT_PRIORITY if urgent else USUAL_PRIORITY
    return carried(Carriage(Treatment(Policy.LEAST_COST, priority)), urgent=urgent)


class Outlet:
    def __init__(self, notes: Notes) -> None:
        self._notes, self.room = notes, notes.room
        self._alarms = Allowances(*TRAINS_ALARMS)

    def send(
        self,
        to: int,
        kind: Kind,
        bodies: Sequence[bytes],
        carriage: Carriage = STEERING,
        *,
        is_alarm: bool = False,
        ways: Ways | None = None,
    ) -> None:
        """An alarm must pass even where sensors have taken all of a port's capacity."""
        if is_alarm and self._notes.on_train:
            size = sum(HEADER.size + len(body) for body in bodies)
            is_alarm = self._alarms.take(None, size, monotonic())
        self._notes.send(to, kind, bodies, carriage, exempt=is_alarm, ways=ways)

    def answer(self, to: int, receipt: Receipt, offer: Offer | None) -> None:
        if offer and isinstance(offer.label, wire.Message) and offer.label.urgent:
            is_alarm = offer.size <= EAGER_BYTES and receipt.status is Status.DONE
            self.send(to, Kind.RECEIPT, [receipt.encode()], URGENT_RECEIPT, is_alarm=is_alarm)
        else:
            self.send(to, Kind.RECEIPT, [receipt.encode()])


class ReservedOutlet:
    """Nothing holds these notes back, so they are held to a small rate, whoever asks for them."""

    def __init__(self, notes: Notes) -> None:
        self._notes, self.room = notes, notes.room
        self._allowances = Allowances(*(TRAINS_RESERVE if notes.on_train else RESERVE_TO_EACH))

    def _take(self, to: int, size: int, leaving: int = 0) -> bool:
        party = None if self._notes.on_train else to
        return self._allowances.take(party, HEADER.size + size, monotonic(), leaving=leaving)

    def pay_for_piece(self, to: int, length: int) -> bool:
        return self._take(to, wire.DATA.size + length, STEERING_BYTES)

    def send(self, to: int, kind: Kind, bodies: Sequence[bytes]) -> None:
        """Data have been paid for. Any other note is left out if it cannot be, and is repeated."""
        paid = [body for body in bodies if kind is Kind.DATA or self._take(to, len(body))]
        self._notes.send(to, kind, paid, CONTROL, exempt=True)

    def answer(self, to: int, receipt: Receipt, offer: Offer | None) -> None:
        self.send(to, Kind.RECEIPT, [receipt.encode()])
