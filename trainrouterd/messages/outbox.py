"""Messages that this router has accepted, from the application's request until they arrive."""

import asyncio
import logging
import math
import secrets
import time
from contextlib import suppress
from functools import partial
from itertools import islice
from time import monotonic
from typing import Literal, cast

from trainrouterd.api.calls import Upload
from trainrouterd.api.results import Outgoing
from trainrouterd.config.models import Config
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import FullError, NotFoundError, UserError
from trainrouterd.messages import requests, wire
from trainrouterd.messages.dispatch import Dispatcher
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.outlets import carried, usual_carriage
from trainrouterd.messages.planner import Terms
from trainrouterd.messages.queue import QueuedTransfer
from trainrouterd.messages.routing import Routing
from trainrouterd.messages.store import Store
from trainrouterd.ritp.choice import classes

log = logging.getLogger(__name__)

MAX_WAITING = 5000
REVIEW_S = 1.0
ROWS_A_TURN = 100
STATES = ("waiting", "delivered", "failed", "cancelled")


class Outbox:
    def __init__(
        self, config: Config, store: Store, routing: Routing, dispatcher: Dispatcher
    ) -> None:
        self._routing = routing
        self.config, self._store, self._dispatcher = config, store, dispatcher
        self._waiting: dict[str, tuple[Entry, QueuedTransfer]] = {}
        self._unsaved: dict[str, Entry] = {}
        self._keys: set[str] = set()
        self._changed = asyncio.Event()

    async def accept(self, request: requests.Send, upload: Upload) -> Outgoing:
        now, within = self._store.clock.now(), request.within
        if request.traffic_class and request.traffic_class not in self.config.classes:
            fix = suggestion(request.traffic_class, list(self.config.classes))
            raise UserError(f"class: there is no such class; {fix}")
        entry = self.new_entry(request.to, request.name, upload)
        entry.key, entry.traffic_class = request.key, request.traffic_class
        entry.urgent, entry.max_cost = within == 0, request.max_cost
        entry.due = now + within if within else None
        return await self.add(entry, upload)

    def new_entry(self, to: str, name: str | None, upload: Upload) -> Entry:
        if to in (self.config.name, self.config.party):
            raise UserError(f"to: {to} is this router; name another")
        return Entry(
            box="out",
            id=spell_id(secrets.randbits(64)),
            state="waiting",
            peer=to,
            name=name,
            size=upload.size,
            accepted=round(time.time(), 3),
        )

    async def add(self, entry: Entry, upload: Upload) -> Outgoing:
        if entry.key in self._keys:
            raise UserError("key: a message with that key is being handed over now")
        self._keys |= {entry.key} if entry.key else set()
        try:
            if entry.key and (earlier := await self._store.find("out", "key", entry.key)):
                if (
                    entry.peer not in (earlier.peer, earlier.addressed)
                    or earlier.size != entry.size
                ):
                    raise UserError(f"key: it belongs to another message, {earlier.id}")
                return self._describe(earlier)
            if (peer := self._routing.recipient(entry.peer, self.config)) != entry.peer:
                entry.addressed, entry.peer = entry.peer, peer
            if len(self._waiting) >= MAX_WAITING:
                raise FullError(f"{MAX_WAITING} messages are waiting, which is the most")
            await self._store.take(entry, upload)
            try:
                await self._store.save(entry)
            except UserError:
                await self._store.discard(entry)
                raise
        finally:
            self._keys -= {entry.key}
        self.resume(entry)
        return self._describe(entry)

    def resume(self, entry: Entry) -> None:
        if entry.id in self._waiting:
            return
        number, known = int(entry.id, 16), self.config.classes
        carriage = usual_carriage(urgent=entry.urgent)
        if entry.traffic_class and entry.traffic_class in known:
            carriage = carried(classes.carriage(known, entry.traffic_class), urgent=entry.urgent)
        terms = Terms(
            urgent=entry.urgent,
            asked_for=entry.expires is not None,
            due=math.inf
            if entry.due is None
            else monotonic() + entry.due - self._store.clock.now(),
            max_cost=math.inf if entry.max_cost is None else entry.max_cost,
            cost=entry.cost,
        )
        transfer = QueuedTransfer(
            id=number,
            size=entry.size,
            offer=partial(self._offer, entry),
            read=self._dispatcher.reader(entry.peer, number, self._store.path(entry)),
            terms=terms,
            media=set(entry.media),
            to=entry.peer,
            carriage=carriage,
            on_end=lambda why: self._end(entry, "failed" if why else "delivered", why),
        )
        self._waiting[entry.id] = entry, transfer
        self._dispatcher.add(transfer)
        if wire.is_own(entry.name):  # from an earlier release; the ground asks for it again
            self._dispatcher.remove(transfer)
            self._end(entry, "cancelled", wire.OWN_NAMES)
        self._changed.set()

    def _offer(self, entry: Entry) -> bytes:
        label = wire.Message(
            sender=self.config.party,
            to=entry.peer,
            name=entry.name,
            accepted=entry.accepted,
            urgent=entry.urgent,
        )
        if entry.expires is not None and entry.name:
            left_s = round(entry.expires - self._store.clock.now(), 3)
            label.publishes = wire.Edition(
                name=entry.name, version=entry.version, lifetime_s=left_s
            )
            label.name = None
        offer = wire.Offer(id=int(entry.id, 16), size=entry.size, sha256=entry.sha256, label=label)
        return offer.model_dump_json(exclude_none=True).encode()

    def _end(self, entry: Entry, state: str, why: str | None) -> None:
        self._note_progress(*self._waiting.pop(entry.id))
        entry.state, entry.why = state, why
        self._unsaved[entry.id] = entry
        self._changed.set()
        if state != "delivered":
            self._dispatcher.withdrawals.add(entry.peer, int(entry.id, 16))
        if state == "failed":
            log.warning("message %s to %s has failed: %s", entry.id, entry.peer, why)

    def _note_progress(self, entry: Entry, transfer: QueuedTransfer) -> None:
        news = monotonic() > transfer.terms.due, transfer.terms.cost, sorted(transfer.media)
        if news[0] and not entry.late:
            why = self._dispatcher.why(transfer) or "the medium is too slow"
            log.warning("message %s to %s has missed its deadline: %s", entry.id, entry.peer, why)
        if news != (entry.late, entry.cost, entry.media):
            entry.late, entry.cost, entry.media = news
            self._unsaved[entry.id] = entry

    async def keep_saving(self) -> None:
        """If an ending is not saved, the message is offered again and the recipient says so."""
        reviewed_at = 0.0
        while True:
            timer = asyncio.get_running_loop().call_later(REVIEW_S, self._changed.set)
            if not (self._waiting or self._unsaved):
                timer.cancel()
            await self._changed.wait()
            self._changed.clear()
            timer.cancel()
            if monotonic() >= reviewed_at + REVIEW_S / 2:
                reviewed_at = monotonic()
                await self._review()
            with suppress(UserError):  # the store has warned, and we try again
                await self._save()

    async def _review(self) -> None:
        for count, (entry, transfer) in enumerate(list(self._waiting.values()), start=1):
            if not transfer.is_over:
                self._note_progress(entry, transfer)
            if count % ROWS_A_TURN == 0:
                await asyncio.sleep(0)

    async def _save(self) -> None:
        for _ in range(math.ceil(len(self._unsaved) / ROWS_A_TURN)):
            copies = [entry.model_copy() for entry in islice(self._unsaved.values(), ROWS_A_TURN)]
            await self._store.save(*copies)
            for copy in copies:
                if (entry := self._unsaved.pop(copy.id)) != copy:
                    self._unsaved[copy.id] = entry

    async def _find(self, message: str) -> Entry:
        if not (entry := await self._store.find("out", "id", message)):
            raise NotFoundError(f"the outbox has no message {message}")
        return entry

    async def one(self, request: requests.One) -> Outgoing:
        return self._describe(await self._find(request.id))

    async def cancel(self, request: requests.One) -> Outgoing:
        state = (await self.one(request)).state
        if request.id not in self._waiting:
            raise UserError(f"it is too late: the message is {state}")
        entry, transfer = self._waiting[request.id]
        self._dispatcher.remove(transfer)
        self._end(entry, "cancelled", None)
        try:
            await self._store.end(entry.model_copy())
        except UserError as error:
            raise UserError(f"it is stopped, but a restart may send it: {error}") from None
        return self._describe(entry)

    async def page(self, request: requests.Page) -> list[Outgoing]:
        entries = await self._store.page("out", STATES, request.after, request.rows)
        return [self._describe(entry) for entry in entries]

    def counts(self) -> dict[str, int]:
        return {
            "waiting": len(self._waiting),
            "late": sum(e.late for e, _ in self._waiting.values()),
        }

    def _describe(self, entry: Entry) -> Outgoing:
        entry = self._unsaved.get(entry.id, entry)
        state, why, left_s = entry.state, entry.why, None
        delivered = entry.size * (state == "delivered")
        if entry.id in self._waiting:
            entry, transfer = self._waiting[entry.id]
            self._note_progress(entry, transfer)
            why, delivered = self._dispatcher.why(transfer), transfer.have
            state = "waiting" if why else "sending"
            left_s = entry.due and round(entry.due - self._store.clock.now(), 1)
        return Outgoing(
            to=entry.peer,
            state=cast(Literal["waiting"], state),
            why=why,
            deadline_in_s=left_s,
            delivered_bytes=delivered,
            cost=round(entry.cost, 6),
            **entry.model_dump(
                include={"id", "serial", "name", "size", "sha256", "accepted", "late", "media"}
            ),
        )
