"""All that applications have for one recipient: plans it, and joins its senders to notes."""

import math
from bisect import insort
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from time import monotonic

from trainrouterd.fastpath.tables import Carriage
from trainrouterd.messages import planner
from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.routing import WIRED, Routing
from trainrouterd.messages.sender import EAGER_BYTES, Sender, Transfer
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.ritp.notes import Kind, Ways
from trainrouterd.system.streams import reason_of

LATER_S = 5.0
RETRY_S = 0.05  # between the offers of those that the recipient has put off
SILENT_S = 3.0
MAX_DAMAGE = 3
LARGE_BYTES = 1 << 20


@dataclass(eq=False, kw_only=True)
class QueuedTransfer(Transfer):
    to: str
    carriage: Carriage
    on_end: Callable[[str | None], None]
    """Takes why it has failed, or None if it is delivered."""
    why: str | None = "it has only just been accepted"
    """Why it waits."""
    not_before: float = 0.0
    damage: int = 0

    @cached_property
    def turn(self) -> tuple[bool, int, bool, float, bool]:
        terms, priority = self.terms, self.carriage.treatment.priority
        return not terms.urgent, priority, not terms.asked_for, terms.due, self.size > LARGE_BYTES


class UnreadableError(Exception):
    def __init__(self, transfer: int, error: OSError) -> None:
        super().__init__(reason_of(error))
        self.transfer = transfer


class Queue:
    def __init__(
        self, to: str, routing: Routing, outlet: Outlet, on_remove: Callable[[QueuedTransfer], None]
    ) -> None:
        self.to, self._routing, self._outlet, self._on_remove = to, routing, outlet, on_remove
        self.transfers: dict[int, QueuedTransfer] = {}
        self._in_turn: list[QueuedTransfer] = []  # each plan weeds out those that are over
        self._senders = {urgent: Sender(outlet.room) for urgent in (True, False)}
        self._planning: Iterator[None] | None = None
        self._planned_at, self._plan_at = -math.inf, math.inf
        self._retry_at = 0.0
        self.situation: object = None
        """As `Routing` gave it for the last plan."""

    def add(self, transfer: QueuedTransfer) -> None:
        self.transfers[transfer.id] = transfer
        transfer.terms.priority = transfer.carriage.treatment.priority
        transfer.terms.media = transfer.carriage.treatment.media
        insort(self._in_turn, transfer, key=lambda each: each.turn)
        self.replan(at_once=transfer.terms.urgent and len(self.transfers) < 100)

    def remove(self, transfer: QueuedTransfer) -> None:
        transfer.is_over = True
        del self.transfers[transfer.id]
        self._senders[transfer.terms.urgent].close(transfer)
        self._on_remove(transfer)

    def _is_silent(self, transfer: QueuedTransfer) -> bool:
        return monotonic() > self._senders[transfer.terms.urgent].heard_at + SILENT_S

    def why(self, transfer: QueuedTransfer) -> str | None:
        if self._routing.is_unknown(self.to):
            return f"no router or formation named {self.to} has been heard of yet"
        if transfer.why or not self._is_silent(transfer):
            return transfer.why
        return f"{self.to} does not answer"

    def hear(self, transfer: QueuedTransfer, receipt: Receipt) -> None:
        now, sender = monotonic(), self._senders[transfer.terms.urgent]
        sender.hear(transfer, receipt, now)
        transfer.damage += receipt.status is Status.DAMAGED
        if receipt.status is Status.DONE:
            self.end(transfer, None)
        elif receipt.status is Status.REFUSED:
            self.end(transfer, f"{self.to} refused it: {receipt.reason}")
        elif transfer.damage == MAX_DAMAGE:
            self.end(transfer, "it keeps arriving damaged; check this router's disk")
        elif receipt.status is Status.LATER and now >= transfer.not_before:
            self._retry_at = transfer.not_before = max(now + LATER_S, self._retry_at + RETRY_S)
            transfer.why = f"{self.to} says: {receipt.reason}"
            sender.pass_over(transfer)
            self.replan()

    def end(self, transfer: QueuedTransfer, failure: str | None) -> None:
        self.remove(transfer)
        transfer.on_end(failure)

    # Planning

    def replan(self, *, at_once: bool = False) -> None:
        """A long queue is planned less often, so that it never takes much of the router's time."""
        pause_s = 0 if at_once else len(self.transfers) / 10_000
        self._plan_at = min(self._plan_at, self._planned_at + pause_s)

    def plan(self, period_s: float) -> None:
        """Do a short step of the plan, if one is due. With no link, it waits for `replan`."""
        now = monotonic()
        if not self._planning and now >= self._plan_at:
            [self.situation] = self._routing.situations([self.to])
            period_s = max(period_s, len(self.transfers) / 2000) if self.situation else math.inf
            self._planned_at, self._plan_at = now, now + period_s
            self._planning = self._plan(now)
        if self._planning and next(self._planning, True):
            self._planning = None

    def _plan(self, now: float) -> Iterator[None]:
        self._in_turn = [transfer for transfer in self._in_turn if not transfer.is_over]
        ready = [transfer for transfer in self._in_turn if now >= transfer.not_before]
        put_off = (transfer.not_before for transfer in self._in_turn if now < transfer.not_before)
        if not self.situation:  # no plan would come for them
            self._plan_at = min(self._plan_at, max(min(put_off, default=math.inf), now + LATER_S))
        soonest = min((p.terms.due if p.why else now for p in ready), default=math.inf)
        outlook = self._routing.outlook(self.to, soonest - now)
        jobs = (planner.Job(transfer.terms, transfer.bytes_left) for transfer in ready)
        plans = yield from planner.planning(jobs, outlook, now)
        going: dict[bool, list[tuple[QueuedTransfer, planner.Links]]] = {True: [], False: []}
        for transfer, plan in zip(ready, plans, strict=True):
            if now >= transfer.not_before:  # it may have been put off meanwhile
                transfer.why = plan if isinstance(plan, str) else "others go first"
                if not isinstance(plan, str):
                    going[transfer.terms.urgent].append((transfer, plan))
        for urgent, sender in self._senders.items():
            links = going[urgent][0][1] if going[urgent] else ()
            sender.assign([each for each, own in going[urgent] if own == links], links, monotonic())
            for each in sender.active:
                self.transfers[each.id].why = None

    # Sending

    @property
    def deadline(self) -> float:
        """For `plan` and `drive`."""
        plan_at = 0 if self._planning else self._plan_at
        return min(plan_at, *(sender.deadline for sender in self._senders.values()))

    def drive(self) -> None:
        for sender in self._senders.values():
            self._drive(sender, monotonic())

    def _drive(self, sender: Sender, now: float) -> None:
        ways = self._routing.ways(self.to, sender.links) if sender.active else []
        if ways == [] and sender.active:
            sender.assign([], (), now)  # the link has gone since the plan was made
        active = sender.active
        try:
            for each, kind, bodies in sender.tick(now):
                transfer = self.transfers[each.id]
                transfer.why = None
                if kind is Kind.DATA:
                    transfer.media |= {
                        link.medium for link in sender.links if link not in WIRED.links
                    }
                is_alarm = (
                    transfer.terms.urgent and active == [transfer] and transfer.size <= EAGER_BYTES
                )
                to = self._routing.id_of(self.to)
                self._outlet.send(to, kind, bodies, transfer.carriage, is_alarm=is_alarm, ways=ways)
                if kind is Kind.OFFER and self._is_silent(transfer):
                    self._consult(bodies, ways)
        except UnreadableError as error:
            self.end(self.transfers[error.transfer], f"cannot read it back: {error}")

    def _consult(self, offer: list[bytes], ways: Ways | None) -> None:
        """The ground router takes no message that names another, but may refuse it."""
        if (referee := self._routing.referee()) and referee != self.to:
            self._outlet.send(self._routing.id_of(referee), Kind.OFFER, offer, ways=ways)
