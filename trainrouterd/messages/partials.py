"""Messages of which only a part has come, and the room that they hold.

- While one is arriving, room is kept for the whole of it. Otherwise it holds only what has come.
- Its sender may withdraw it, or the operator remove it. It is then refused for good.
- One that has stalled is dropped: after `STALLED_S` if that makes room for another, and in any case
  after `ABANDONED_S`. Its sender has it whole, and may begin again.
"""

import asyncio
import heapq
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile
from time import monotonic

from trainrouterd.api.results import Partial
from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.errors import UserError
from trainrouterd.messages import requests
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.receiver import Receiver
from trainrouterd.messages.store import Store
from trainrouterd.messages.wire import DeclinedError, Receipt, Status
from trainrouterd.system.tasks import in_background

STALLED_S, ABANDONED_S = 3600.0, 7 * 86400.0
DUE_S = 86400.0  # a row's `due` is this long after its sender was last heard
MOST_AT_ONCE = 100
QUIET_S = 3.0  # after which it is no longer shown as arriving
WITHDRAWN = "its sender has cancelled it"


@dataclass(eq=False)
class Part:
    entry: Entry
    held_bytes: int = 0


class Partials:
    def __init__(self, store: Store, receiver: Receiver, outlet: Outlet) -> None:
        self._store, self._receiver, self._outlet = store, receiver, outlet
        self._parts: dict[str, Part] = {}
        self._resting: dict[str, Part] = {}  # not arriving; the longest silent first
        self._is_sorted = True
        self._ending: set[str] = set()
        self._withdrawals: dict[int, asyncio.Task[None]] = {}

    def close(self) -> None:
        for task in self._withdrawals.values():
            task.cancel()

    async def recall(self, entry: Entry) -> None:
        part = Part(entry, await self._store.length(entry))
        if entry.id not in self._parts:
            self._rest(part)
            self._is_sorted = False

    def _rest(self, part: Part) -> None:
        self._parts[part.entry.id] = self._resting[part.entry.id] = part
        self._store.unclaim(part.entry, part.held_bytes)

    def _silent_s(self, entry: Entry) -> float:
        return self._store.clock.now() - ((entry.due or 0) - DUE_S)

    # Arriving

    async def open(
        self, entry: Entry
    ) -> tuple[Callable[[bytes], Awaitable[int]], Callable[[Status], Awaitable[None]]]:
        """Make room for it. Gives a `Destination`'s `append` and `close`."""
        if entry.id in self._ending:
            raise DeclinedError(Status.LATER, "the part that had come is being removed")
        store, earlier = self._store, self._resting.pop(entry.id, None)
        part = Part(entry, earlier.held_bytes if earlier else 0)
        entry.due = store.clock.now() + DUE_S
        try:
            await self._make_room(entry)
            await store.claim(entry, part.held_bytes)
            await store.save(entry)
        except UserError:
            if earlier:
                earlier.entry.due = entry.due  # its sender still wants to go on
                self._rest(earlier)
            else:
                store.room.free(entry.file_name)
            raise
        self._parts[entry.id] = part
        return partial(self._append, part), partial(self._close, part)

    async def _append(self, part: Part, data: bytes) -> int:
        part.held_bytes = await self._store.append(part.entry, data)
        return part.held_bytes

    async def _close(self, part: Part, status: Status) -> None:
        entry, arrival = part.entry, self._receiver.arrivals[int(part.entry.id, 16)]
        if status is Status.DONE or (status is Status.REFUSED and not arrival.refusal):
            del self._parts[entry.id]  # it was whole, and has been dealt with
            return
        entry.state = "partial"
        if status is Status.DAMAGED:
            await self._store.discard(entry)
            part.held_bytes = 0
        entry.due = self._store.clock.now() - (monotonic() - arrival.heard_at) + DUE_S
        with suppress(UserError):
            await self._store.save(entry)
        self._rest(part)

    # Ending

    def _silent_for(self, least_s: float) -> list[Entry]:
        if not self._is_sorted:
            by_age = sorted(self._resting.items(), key=lambda each: each[1].entry.due or 0)
            self._resting, self._is_sorted = dict(by_age), True
        oldest = (part.entry for part in islice(self._resting.values(), MOST_AT_ONCE))
        return list(takewhile(lambda entry: self._silent_s(entry) > least_s, oldest))

    async def _make_room(self, entry: Entry) -> None:
        store = self._store
        if store.refusal(entry) and not store.refusal(entry, old := self._silent_for(STALLED_S)):
            for each in old:
                if store.refusal(entry):
                    await self._drop(each.id, None)

    async def tidy(self) -> None:
        with suppress(UserError):  # the store has warned, and we try again
            for entry in self._silent_for(ABANDONED_S):
                await self._drop(entry.id, None)

    async def _drop(self, message: str, refusal: str | None) -> Entry | None:
        if not (part := self._resting.pop(message, None)):
            return None
        self._ending.add(message)
        try:
            await self._store.end(
                part.entry.model_copy(update={"state": "dropped", "why": refusal})
            )
        except UserError:
            self._resting[message] = part
            raise
        finally:
            self._ending.discard(message)
        del self._parts[message]
        return part.entry

    async def refuse(self, message: str, reason: str) -> Entry | None:
        """None if there is no such part, or the rest of it has just come."""
        if message in self._parts:
            await self._stop(int(message, 16), reason)
        return await self._drop(message, reason)

    async def _stop(self, transfer: int, reason: str) -> None:
        while arrival := self._receiver.stop(transfer, reason):
            await arrival.ended.wait()

    def hear_withdrawal(self, origin: int, transfer: int) -> None:
        """It is answered once nothing of it is held."""

        async def withdraw() -> None:
            try:
                await self._stop(transfer, WITHDRAWN)
                with suppress(UserError):  # the sender says it again
                    if (part := self._parts.get(message)) and _is_from(part.entry, origin):
                        await self._drop(message, WITHDRAWN)
                    self._outlet.answer(origin, Receipt(transfer, Status.UNKNOWN), None)
            finally:
                del self._withdrawals[transfer]

        arrival = self._receiver.arrivals.get(transfer)
        part = self._parts.get(message := spell_id(transfer))
        if not (arrival.origin == origin if arrival else part and _is_from(part.entry, origin)):
            self._outlet.answer(origin, Receipt(transfer, Status.UNKNOWN), None)
        elif transfer not in self._withdrawals:
            self._withdrawals[transfer] = in_background(withdraw())

    async def page(self, request: requests.Page) -> list[Partial]:
        later = (p for p in self._parts.values() if (p.entry.serial or 0) > request.after)
        first = heapq.nsmallest(request.rows, later, key=lambda part: part.entry.serial or 0)
        return [self._describe(part) for part in first]

    def _describe(self, part: Part) -> Partial:
        entry, arrival = part.entry, self._receiver.arrivals.get(int(part.entry.id, 16))
        silent_s = monotonic() - arrival.heard_at if arrival else self._silent_s(entry)
        return Partial(
            sender=entry.peer,
            state="arriving" if arrival and silent_s < QUIET_S else "stalled",
            held_bytes=(arrival and arrival.have) or part.held_bytes,
            silent_s=round(max(0, silent_s), 1),
            **entry.model_dump(include={"id", "serial", "name", "size"}),
        )


def _is_from(entry: Entry, origin: int) -> bool:
    return origin in (train_id(entry.peer), tag_of(entry.peer))
