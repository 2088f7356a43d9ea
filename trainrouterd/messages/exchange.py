"""Asks the next router toward the ground for an item, and answers those who ask us.

A copy's life is counted from when we first asked, and the answer gives what was left when the
question came. So delay on the way can only shorten it, and no two clocks need agree.
"""

import asyncio
import secrets
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from trainrouterd.api.calls import Download
from trainrouterd.api.results import Item
from trainrouterd.config.addressing import tag_of
from trainrouterd.errors import FullError, NotFoundError, NotYetError, UserError
from trainrouterd.messages import requests, wire
from trainrouterd.messages.dispatch import Dispatcher
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.items import Items
from trainrouterd.messages.outlets import Outlet, usual_carriage
from trainrouterd.messages.planner import Terms
from trainrouterd.messages.queue import QueuedTransfer
from trainrouterd.messages.receiver import Destination, Receiver
from trainrouterd.messages.routing import TRAIN, Routing
from trainrouterd.messages.store import Store
from trainrouterd.messages.wire import DeclinedError, Lack, Status, Want
from trainrouterd.ritp.notes import Kind, Note
from trainrouterd.system.alarm import Alarm

ASK_S = 0.5
STALLED_S = 2.0
WANTED_S = 30.0  # after it was last asked for
MAX_FETCHES = 256  # for our own applications; and as many again for other routers
MAX_FOR_ONE = 32  # fetches that another router has begun; and items on their way to it
MAX_ASKERS = 32  # who are answered as soon as a fetch ends; the rest, when they ask again


@dataclass(eq=False)
class Fetch:
    name: str
    min_version: int
    begun_by: int | None
    """None for our own applications."""
    wanted_until: float = 0.0
    waiting: int = 0
    """Of our own applications' requests."""
    id: int = 0
    upstream: str | None = None
    began: float = 0.0
    askers: dict[int, tuple[Want, Note]] = field(default_factory=dict)
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    failure: str | None = None


class Exchange:
    def __init__(
        self,
        items: Items,
        store: Store,
        routing: Routing,
        outlet: Outlet,
        dispatcher: Dispatcher,
        receiver: Receiver,
    ) -> None:
        self._items, self._store, self._routing, self._outlet = items, store, routing, outlet
        self._dispatcher, self._receiver = dispatcher, receiver
        self._fetches: dict[tuple[str, int], Fetch] = {}
        self._begun: Counter[int | None] = Counter()
        self._giving: dict[QueuedTransfer, tuple[float, int]] = {}
        self._alarm = Alarm(self._tick)

    def close(self) -> None:
        self._alarm.cancel()

    # Asking

    async def get(self, request: requests.Get) -> Download:
        entry = self._items.fresh(request.name, request.min_version)
        if not entry:
            fetch = self._fetch(request.name, request.min_version, None)
            fetch.waiting += 1
            try:
                with suppress(TimeoutError):
                    await asyncio.wait_for(fetch.ended.wait(), request.wait)
            finally:
                fetch.waiting, fetch.wanted_until = fetch.waiting - 1, monotonic() + WANTED_S
            if fetch.failure:
                raise NotFoundError(fetch.failure)
            if not (entry := self._items.fresh(request.name, request.min_version)):
                why = (
                    f"from {fetch.upstream}" if fetch.upstream else "as no link leads to the ground"
                )
                raise NotYetError(f"no fresh copy of {request.name} has come yet {why}")
        try:
            return await self._store.download(entry, self._items.describe(entry))
        except UserError:
            if self._items.fresh(request.name, request.min_version) is entry:
                raise
        return await self.get(request)  # it was replaced just then

    def _fetch(self, name: str, min_version: int, asker: int | None) -> Fetch:
        """Everyone who wants the same thing shares one."""
        config, key = self._items.config, (name, min_version)
        if config.role == "ground":
            version = f" of version {min_version} or later" * bool(min_version)
            raise NotFoundError(f"{config.name} has no fresh item {name}{version}")
        if not (fetch := self._fetches.get(key)):
            ours, most = self._begun[None], MAX_FETCHES
            if asker is not None:
                most = min(MAX_FOR_ONE, MAX_FETCHES - (len(self._fetches) - ours))
            if (count := self._begun[asker]) >= most:
                raise FullError(
                    f"{config.name} is fetching {count} items for you, which is the most"
                )
            fetch = self._fetches[key] = Fetch(name, min_version, asker)
            self._begun[asker] += 1
            self._ask(fetch)
        fetch.wanted_until = monotonic() + WANTED_S
        self._alarm.set_once(monotonic() + ASK_S)
        return fetch

    def _ask(self, fetch: Fetch) -> None:
        arrival = self._receiver.arrivals.get(fetch.id)
        if arrival and monotonic() < arrival.heard_at + STALLED_S:
            return
        upstream = self._routing.upstream()
        if upstream and upstream != fetch.upstream:
            fetch.id, fetch.upstream = secrets.randbits(64), upstream
            fetch.began = self._store.clock.now()
        if upstream:
            party = self._items.config.party
            want = Want(id=fetch.id, sender=party, name=fetch.name, min_version=fetch.min_version)
            self._outlet.send(tag_of(upstream), Kind.WANT, [want.model_dump_json().encode()])

    def _tick(self) -> None:
        now = monotonic()
        for fetch in list(self._fetches.values()):
            is_in_use = fetch.waiting or fetch.id in self._receiver.arrivals
            if now > fetch.wanted_until and not is_in_use:
                self._end(fetch, None)
            else:
                self._ask(fetch)
        for transfer, (since, have) in list(self._giving.items()):
            if transfer.have != have:
                self._giving[transfer] = now, transfer.have
            elif now > since + WANTED_S:
                del self._giving[transfer]
                self._dispatcher.remove(transfer)
        if self._fetches or self._giving:
            self._alarm.set(now + ASK_S)

    def _pending(self, transfer: int) -> Fetch | None:
        return next((fetch for fetch in self._fetches.values() if fetch.id == transfer), None)

    def hear_lack(self, lack: Lack) -> None:
        if fetch := self._pending(lack.id):
            self._end(fetch, wire.printable(lack.reason))

    async def open(self, offer: wire.Offer) -> Destination:
        label, fetch = offer.label, self._pending(offer.id)
        assert isinstance(label, wire.Copy)
        if not fetch or fetch.name != label.of.name:
            raise DeclinedError(Status.REFUSED, "it is not wanted")
        entry = Entry(
            box="item",
            id=spell_id(offer.id),
            state="copy",
            key=fetch.name,
            peer=label.publisher,
            size=offer.size,
            sha256=offer.sha256,
            version=label.of.version,
            due=fetch.began + label.of.lifetime_s,
        )
        try:
            await self._items.make_room(entry)
        except FullError as error:
            self._end(fetch, str(error))
            raise DeclinedError(Status.REFUSED, str(error)) from None
        append, seal = partial(self._store.append, entry), partial(self._store.seal, entry)
        finish = partial(self._finish, entry, fetch)
        return Destination(append, seal, finish, partial(self._close, entry))

    async def _close(self, entry: Entry, status: Status) -> None:
        if status is not Status.DONE:
            await self._items.drop_copy(entry)

    async def _finish(self, entry: Entry, fetch: Fetch) -> None:
        await self._items.keep_copy(entry)
        if self._items.fresh(fetch.name, fetch.min_version):
            self._end(fetch, None)
        else:
            fetch.upstream = None  # it has expired on the way, so ask afresh

    def _end(self, fetch: Fetch, failure: str | None) -> None:
        if not fetch.ended.is_set():
            del self._fetches[fetch.name, fetch.min_version]
            self._begun[fetch.begun_by] -= 1
            fetch.failure = failure
            fetch.ended.set()
            for want, note in fetch.askers.values():
                if failure:
                    self._refuse(want, note, failure)
                elif entry := self._items.fresh(want.name, want.min_version):
                    self._give(entry, want, note)

    # Answering

    def hear_want(self, want: Want, note: Note) -> None:
        if entry := self._items.fresh(want.name, want.min_version):
            self._give(entry, want, note)
            return
        try:
            askers = self._fetch(want.name, want.min_version, note.origin).askers
        except FullError:
            pass  # it asks again, and by then another fetch may have ended
        except NotFoundError as error:
            self._refuse(want, note, str(error))
        else:
            if len(askers) < MAX_ASKERS:
                askers[note.origin] = want, note

    def _refuse(self, want: Want, note: Note, reason: str) -> None:
        body = Lack(id=want.id, reason=reason[:200]).model_dump_json().encode()
        self._outlet.send(note.origin, Kind.LACK, [body])

    def _give(self, entry: Entry, want: Want, note: Note) -> None:
        to = TRAIN * note.from_train + want.sender
        queued = self._dispatcher.transfers_for(to)
        if want.id in queued or sum(p.terms.asked_for for p in queued.values()) >= MAX_FOR_ONE:
            return
        left_s = self._items.left_s(entry)
        edition = wire.Edition(name=want.name, version=entry.version, lifetime_s=left_s)
        label = wire.Copy(of=edition, publisher=entry.peer)
        offer = wire.Offer(id=want.id, size=entry.size, sha256=entry.sha256, label=label)

        def forget(failure: str | None) -> None:
            del self._giving[transfer]

        transfer = QueuedTransfer(
            id=want.id,
            size=entry.size,
            offer=lambda: offer.model_dump_json().encode(),
            read=self._dispatcher.reader(to, want.id, self._store.path(entry)),
            terms=Terms(asked_for=True),
            to=to,
            carriage=usual_carriage(urgent=False),
            on_end=forget,
        )
        self._items.transfers[want.name] += 1
        self._giving[transfer] = monotonic(), 0
        self._dispatcher.add(transfer)
        self._alarm.set_once(monotonic() + ASK_S)

    async def listing(self, request: requests.Nothing) -> list[dict[str, object]]:
        """Of `Item`s. There may be thousands, which `as_json` would take long to copy."""
        rows = await self._items.describe_all()
        for fetch in self._fetches.values():
            arrival = self._receiver.arrivals.get(fetch.id)
            size, have = (arrival.offer.size, arrival.have or 0) if arrival else (None, 0)
            rows.append(Item(fetch.name, "fetching", None, None, size, None, None, have, 0))
        return [vars(row) for row in rows]
