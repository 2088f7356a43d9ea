"""Plans each recipient's queue, and joins its senders to notes and the clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from trainrouterd.fastpath.tables import Carriage
from trainrouterd.messages import planner
from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.routing import WIRED, Routing
from trainrouterd.messages.sender import EAGER_BYTES, Sender, Transfer
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.messages.withdrawals import Withdrawals
from trainrouterd.ritp.notes import Kind
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.streams import reason_of

PLAN_S = 0.1
LATER_S = 5.0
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


class Queue:
    """All that is to go to one recipient."""

    def __init__(self, to: str, routing: Routing, outlet: Outlet) -> None:
        self._to, self._routing, self._outlet = to, routing, outlet
        self.transfers: dict[int, QueuedTransfer] = {}
        self._senders = {urgent: Sender(outlet.room) for urgent in (True, False)}
        self._plan_at = self._planned_at = 0.0
        self._alarm = Alarm(self.tick)

    def close(self) -> None:
        self._alarm.cancel()

    def replan(self, *, at_once: bool = False) -> None:
        """A long queue is planned less often, so that it never takes much of the router's time."""
        pause_s = 0 if at_once else len(self.transfers) / 10_000
        self._plan_at = min(self._plan_at, self._planned_at + pause_s)
        self._alarm.set(0)

    def remove(self, transfer: QueuedTransfer) -> None:
        transfer.is_over = True
        del self.transfers[transfer.id]
        self._senders[transfer.terms.urgent].close(transfer)

    def is_answering(self, transfer: Transfer) -> bool:
        return monotonic() < self._senders[transfer.terms.urgent].heard_at + SILENT_S

    def hear(self, transfer: QueuedTransfer, receipt: Receipt) -> None:
        now = monotonic()
        self._senders[transfer.terms.urgent].hear(transfer, receipt, now)
        transfer.damage += receipt.status is Status.DAMAGED
        if receipt.status is Status.DONE:
            self._end(transfer, None)
        elif receipt.status is Status.REFUSED:
            self._end(transfer, f"{self._to} refused it: {receipt.reason}")
        elif transfer.damage == MAX_DAMAGE:
            self._end(transfer, "it keeps arriving damaged; check this router's disk")
        elif receipt.status is Status.LATER:
            transfer.why, transfer.not_before = f"{self._to} says: {receipt.reason}", now + LATER_S
            self._plan_at = 0
        self.tick()

    def _end(self, transfer: QueuedTransfer, failure: str | None) -> None:
        self.remove(transfer)
        transfer.on_end(failure)

    def _plan(self, now: float) -> None:
        def turn(transfer: QueuedTransfer) -> tuple[object, ...]:
            terms, priority = transfer.terms, transfer.carriage.treatment.priority
            return (
                not terms.urgent,
                priority,
                not terms.asked_for,
                terms.due,
                transfer.size > LARGE_BYTES,
            )

        ready = sorted((p for p in self.transfers.values() if now >= p.not_before), key=turn)
        soonest = min((p.terms.due if p.why else now for p in ready), default=math.inf)
        outlook = self._routing.outlook(self._to, soonest - now)
        jobs = [planner.Job(transfer.terms, transfer.bytes_left) for transfer in ready]
        plans = list(zip(ready, planner.plan(jobs, outlook, now), strict=True))
        for transfer, plan in plans:
            transfer.why = plan if isinstance(plan, str) else "others go first"
        for urgent, sender in self._senders.items():
            going = [(p, r) for p, r in plans if p.terms.urgent == urgent and isinstance(r, tuple)]
            links = going[0][1] if going else ()
            sender.assign([transfer for transfer, own in going if own == links], links, now)
            for each in sender.active:
                self.transfers[each.id].why = None
        self._planned_at, self._plan_at = now, now + max(PLAN_S, len(ready) / 2000)

    def tick(self) -> None:
        now = monotonic()
        if now >= self._plan_at:
            self._plan(now)
        for sender in self._senders.values():
            self._drive(sender, now)
        if self.transfers:
            self._alarm.set(
                min(self._plan_at, *(sender.deadline for sender in self._senders.values()))
            )

    def _drive(self, sender: Sender, now: float) -> None:
        ways = self._routing.ways(self._to, sender.links) if sender.active else []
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
                to = self._routing.id_of(self._to)
                self._outlet.send(to, kind, bodies, transfer.carriage, is_alarm=is_alarm, ways=ways)
        except UnreadableError as error:
            self._end(self.transfers[error.transfer], f"cannot read it back: {error}")


class UnreadableError(Exception):
    def __init__(self, transfer: int, error: OSError) -> None:
        super().__init__(reason_of(error))
        self.transfer = transfer


class Dispatcher:
    def __init__(self, routing: Routing, outlet: Outlet) -> None:
        self._routing, self._outlet = routing, outlet
        self._queues: dict[str, Queue] = {}
        self.withdrawals = Withdrawals(routing, outlet)
        routing.on_change = self._replan

    def close(self) -> None:
        self.withdrawals.close()
        for queue in self._queues.values():
            queue.close()

    def transfers_for(self, to: str) -> dict[int, QueuedTransfer]:
        return self._queues[to].transfers if to in self._queues else {}

    def add(self, transfer: QueuedTransfer) -> None:
        if transfer.to not in self._queues:
            self._queues[transfer.to] = Queue(transfer.to, self._routing, self._outlet)
        queue = self._queues[transfer.to]
        queue.transfers[transfer.id] = transfer
        transfer.terms.priority = transfer.carriage.treatment.priority
        queue.replan(at_once=transfer.terms.urgent and len(queue.transfers) < 100)

    def remove(self, transfer: QueuedTransfer) -> None:
        self._queues[transfer.to].remove(transfer)

    def why(self, transfer: QueuedTransfer) -> str | None:
        if transfer.why or self._queues[transfer.to].is_answering(transfer):
            return transfer.why
        return f"{transfer.to} does not answer"

    def _replan(self) -> None:
        for queue in self._queues.values():
            if queue.transfers:
                queue.replan()

    def hear(self, origin: int, receipt: Receipt) -> bool:
        """Returns whether it was for one of ours."""
        for to, queue in self._queues.items():
            if receipt.id in queue.transfers and self._routing.id_of(to) == origin:
                queue.hear(queue.transfers[receipt.id], receipt)
                return True
        return self.withdrawals.hear(origin, receipt)
