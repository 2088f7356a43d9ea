"""Gives the recipients' queues their turns, so that however many there are, packets come between.

A queue that no link leads to costs next to nothing: it is not planned until a look finds that its
situation has changed. The others are planned less often, the more of them there are.
"""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from time import monotonic

from trainrouterd.messages.blocks import Blocks
from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.queue import Queue, QueuedTransfer, UnreadableError
from trainrouterd.messages.routing import Routing
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.messages.withdrawals import Withdrawals
from trainrouterd.system.alarm import Alarm

MIN_PLAN_S, MAX_PLAN_S = 0.1, 5.0
PLANS_A_SECOND = 100  # of all queues together, between those two
LOOK_S, LOOKED_AT = 0.1, 250
TURN_S = 0.001


class Dispatcher:
    def __init__(self, routing: Routing, outlet: Outlet) -> None:
        self._routing, self._outlet = routing, outlet
        self._queues: dict[str, Queue] = {}  # the next to be looked at first
        self._alarms: dict[Queue, Alarm] = {}
        self._in_reach: set[Queue] = set()
        self._by_transfer: dict[int, list[Queue]] = {}  # those who ask for items choose the ids
        self._due: dict[Queue, None] = {}
        self._turn: asyncio.Handle | None = None
        self._looks, self._blocks = Alarm(self._look), Blocks()
        self.withdrawals = Withdrawals(routing, outlet)
        routing.on_change = self._replan

    def close(self) -> None:
        for each in (self._looks, self._turn, *self._alarms.values()):
            if each:
                each.cancel()
        self._blocks.close()
        self.withdrawals.close()

    # Transfers

    def transfers_for(self, to: str) -> dict[int, QueuedTransfer]:
        return self._queues[to].transfers if to in self._queues else {}

    def reader(self, to: str, transfer: int, path: Path) -> Callable[[int, int], bytes | None]:
        """For a `QueuedTransfer`."""

        def wake() -> None:
            if queue := self._queues.get(to):
                self._drive(queue)

        def read(offset: int, length: int) -> bytes | None:
            try:
                return self._blocks.read(path, wake, offset, length)
            except OSError as error:
                raise UnreadableError(transfer, error) from None

        return read

    def add(self, transfer: QueuedTransfer) -> None:
        if not (queue := self._queues.get(transfer.to)):
            queue = Queue(transfer.to, self._routing, self._outlet, self._forget)
            self._queues[transfer.to] = queue
            self._alarms[queue] = Alarm(partial(self._call, queue))
            self._looks.set_once(monotonic() + LOOK_S)
        self._by_transfer.setdefault(transfer.id, []).append(queue)
        queue.add(transfer)
        self._call(queue)

    def remove(self, transfer: QueuedTransfer) -> None:
        (queue := self._queues[transfer.to]).remove(transfer)
        self._call(queue)

    def _forget(self, transfer: QueuedTransfer) -> None:
        self._by_transfer[transfer.id].remove(self._queues[transfer.to])
        if not self._by_transfer[transfer.id]:
            del self._by_transfer[transfer.id]

    def why(self, transfer: QueuedTransfer) -> str | None:
        queue = self._queues.get(transfer.to)
        return queue.why(transfer) if queue else transfer.why

    def hear(self, origin: int, receipt: Receipt) -> bool:
        """Returns whether it was for one of ours."""
        for queue in self._by_transfer.get(receipt.id, ()):
            if self._routing.id_of(queue.to) == origin:
                queue.hear(queue.transfers[receipt.id], receipt)
            elif receipt.status is Status.REFUSED and self._is_referee(origin):
                queue.end(queue.transfers[receipt.id], receipt.reason)
            else:
                continue
            self._drive(queue)
            return True
        return self.withdrawals.hear(origin, receipt)

    def _is_referee(self, origin: int) -> bool:
        return bool((referee := self._routing.referee()) and self._routing.id_of(referee) == origin)

    # Turns

    def _replan(self, to: str) -> None:
        if queue := self._queues.get(to):
            queue.replan()
            self._call(queue)

    def _look(self) -> None:
        names = list(islice(self._queues, LOOKED_AT))
        for to, situation in zip(names, self._routing.situations(names), strict=True):
            queue = self._queues[to] = self._queues.pop(to)
            if not queue.transfers and queue not in self._due:
                del self._queues[to]
                self._alarms.pop(queue).cancel()
                self._in_reach.discard(queue)
            elif situation != queue.situation:
                self._replan(to)
        if self._queues:
            self._looks.set(monotonic() + LOOK_S)

    def _call(self, queue: Queue) -> None:
        self._due[queue] = None
        self._turn = self._turn or asyncio.get_running_loop().call_soon(self._take_turns)

    def _take_turns(self) -> None:
        until = monotonic() + TURN_S
        period_s = min(MAX_PLAN_S, max(MIN_PLAN_S, len(self._in_reach) / PLANS_A_SECOND))
        try:
            while self._due:
                del self._due[queue := next(iter(self._due))]
                if queue.transfers:
                    queue.plan(period_s)
                    (self._in_reach.add if queue.situation else self._in_reach.discard)(queue)
                self._drive(queue)
                if monotonic() > until:
                    break
        finally:
            loop = asyncio.get_running_loop()
            self._turn = loop.call_soon(self._take_turns) if self._due else None

    def _drive(self, queue: Queue) -> None:
        queue.drive()
        self._alarms[queue].set(queue.deadline if queue.transfers else math.inf)
