"""Messages that have come to this router. A row outlasts its data, and keeps a repeat out."""

import time
from functools import partial

from trainrouterd.api.calls import Download
from trainrouterd.api.results import Incoming
from trainrouterd.config.models import Config
from trainrouterd.errors import NotFoundError
from trainrouterd.messages import requests, wire
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.items import Items
from trainrouterd.messages.partials import Partials
from trainrouterd.messages.receiver import Destination
from trainrouterd.messages.recipients import FROM_A_TRAIN
from trainrouterd.messages.routing import Routing
from trainrouterd.messages.store import Store
from trainrouterd.messages.wire import DeclinedError, Status


class Inbox:
    def __init__(
        self, config: Config, store: Store, routing: Routing, items: Items, partials: Partials
    ) -> None:
        self._routing = routing
        self._config, self._store, self._items, self._partials = config, store, items, partials

    async def open(self, offer: wire.Offer) -> Destination | None:
        label, config, store = offer.label, self._config, self._store
        assert isinstance(label, wire.Message)
        if label.to not in (config.name, config.party):
            if self._routing.is_train(label.to):  # a train asks, since it gets no answer
                raise DeclinedError(Status.REFUSED, f"{label.to} is a train, and {FROM_A_TRAIN}")
            raise DeclinedError(Status.LATER, f"the formation's radio is in {config.name}")
        entry = Entry(
            box="in",
            id=spell_id(offer.id),
            state="partial",
            peer=label.sender,
            size=offer.size,
            sha256=offer.sha256,
            **label.model_dump(include={"name", "accepted", "urgent"}),
        )
        if known := await store.find("in", "id", entry.id):
            if (known.peer, known.size, known.sha256) != (entry.peer, entry.size, entry.sha256):
                raise DeclinedError(Status.REFUSED, "another message has its id")
            if known.state not in ("partial", "dropped"):
                return None
            if known.why:
                raise DeclinedError(Status.REFUSED, known.why)
        finish = partial(self._finish, entry)
        if label.publishes:
            finish = partial(self._items.take_published, entry, self._items.admit(label))
        append, close = await self._partials.open(entry)
        return Destination(append, partial(store.seal, entry), finish, close)

    async def _finish(self, entry: Entry) -> None:
        """A new serial, so that a reader who asks for what is after its last misses nothing."""
        entry.state, entry.serial, entry.arrived = "unread", None, round(time.time(), 3)
        await self._store.save(entry)

    async def _find(self, message: str) -> Entry:
        entry = await self._store.find("in", "id", message)
        if not entry or entry.state != "unread":
            raise NotFoundError(f"the inbox has no message {message}")
        return entry

    async def page(self, request: requests.Page) -> list[Incoming]:
        entries = await self._store.page("in", ["unread"], request.after, request.rows)
        return [_describe(entry) for entry in entries]

    async def read(self, request: requests.One) -> Download:
        entry = await self._find(request.id)
        return await self._store.download(entry, _describe(entry))

    async def remove(self, request: requests.One) -> Incoming:
        if part := await self._partials.refuse(request.id, "the part that had come was removed"):
            return _describe(part)
        entry = await self._find(request.id)
        entry.state = "removed"
        await self._store.end(entry)
        return _describe(entry)


def _describe(entry: Entry) -> Incoming:
    fields = {"id", "serial", "name", "size", "sha256", "accepted", "arrived", "urgent"}
    return Incoming(sender=entry.peer, **entry.model_dump(include=fields))
