"""Builds a router's side of messages and items, and lists what applications may ask of it."""

import asyncio

from trainrouterd.api.calls import Call, Upload
from trainrouterd.api.results import Incoming, Item, Outgoing, Partial
from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.messages import requests, wire
from trainrouterd.messages.dispatch import Dispatcher
from trainrouterd.messages.exchange import Exchange
from trainrouterd.messages.inbox import Inbox
from trainrouterd.messages.intake import Intake
from trainrouterd.messages.items import Items
from trainrouterd.messages.outbox import Outbox
from trainrouterd.messages.outlets import Outlet
from trainrouterd.messages.own import OwnMessages
from trainrouterd.messages.partials import Partials
from trainrouterd.messages.receiver import Destination, Receiver
from trainrouterd.messages.routing import NetworkRouting, Routing, TrainRouting
from trainrouterd.messages.store import Store
from trainrouterd.ritp.notes import Notes
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService
from trainrouterd.system.database import CHECK_S

MAX_ARRIVALS_OF_ONE = 64
RECALLED_A_TURN = 50


class MessageService:
    def __init__(self, context: Context, notes: Notes, routing: Routing) -> None:
        config, outlet, self._routing = context.config, Outlet(notes), routing
        self._store = store = Store(config.state_dir, config.messages.quota, config.name)
        dispatcher = Dispatcher(routing, outlet)
        receiver = Receiver(self._open, outlet.answer, MAX_ARRIVALS_OF_ONE)
        self._items, self.outbox = Items(config, store), Outbox(config, store, routing, dispatcher)
        self._partials = Partials(store, receiver, outlet)
        self._inbox = Inbox(config, store, routing, self._items, self._partials)
        self._exchange = Exchange(self._items, store, routing, outlet, dispatcher, receiver)
        self.own = OwnMessages(config, routing, notes)
        self._intake = Intake(notes, self.own, receiver, dispatcher, self._exchange, self._partials)
        for part in (store, dispatcher, receiver, self._exchange, self._partials, self.own):
            context.cleanup.callback(part.close)
        for work in (self.outbox.keep_saving(), self._items.keep_tidy(), self._keep_recalling()):
            context.run(work)

    def follow_settings(self) -> None:
        self._store.room.quota_bytes = self.outbox.config.messages.quota

    async def start(self) -> None:
        """A store that cannot be read must not stop the routing. Each request then says why."""
        await self._recall()
        self._intake.has_store = True

    async def _open(self, offer: wire.Offer, origin: int) -> Destination | None:
        return await (self._exchange if offer.label.kind == "copy" else self._inbox).open(offer)

    async def _recall(self) -> None:
        for count, entry in enumerate(await self._store.recall(), start=1):
            if count % RECALLED_A_TURN == 0:
                await asyncio.sleep(0)
            if entry.box == "out":
                self.outbox.resume(entry)
            elif entry.box == "item":
                await self._items.recall(entry)
            elif entry.state == "partial":
                await self._partials.recall(entry)

    async def _keep_recalling(self) -> None:
        while True:
            await asyncio.sleep(CHECK_S)
            await self._recall()
            await self._partials.tidy()

    async def _publish(self, request: requests.Publish, upload: Upload) -> Item | Outgoing:
        config = self.outbox.config
        if request.lifetime <= 0:
            raise UserError("lifetime: it must be above zero")
        if config.role == "ground" and request.to in (None, config.name):
            return await self._items.publish(request, upload)
        if not (to := request.to or self._routing.centre()):
            raise UserError("to: no ground router is known yet; name one")
        entry = self.outbox.new_entry(to, request.name, upload)
        entry.version, entry.expires = request.version, self._store.clock.now() + request.lifetime
        return await self.outbox.add(entry, upload)

    @property
    def calls(self) -> list[Call]:
        out, inbox, exchange = self.outbox, self._inbox, self._exchange
        one, page = requests.One, requests.Page
        return [
            Call("POST /v1/outbox", "Send a message", requests.Send, out.accept, Outgoing, "in"),
            Call("GET /v1/outbox", "List the messages accepted", page, out.page, list[Outgoing]),
            Call("GET /v1/outbox/{id}", "Say how a message is doing", one, out.one, Outgoing),
            Call("DELETE /v1/outbox/{id}", "Cancel a message", one, out.cancel, Outgoing),
            Call("GET /v1/inbox", "List the messages received", page, inbox.page, list[Incoming]),
            Call("GET /v1/inbox/{id}", "Read a message", one, inbox.read, Incoming, "out"),
            Call("DELETE /v1/inbox/{id}", "Remove a message", one, inbox.remove, Incoming),
            Call(
                "GET /v1/partial",
                "List the messages that have come in part",
                page,
                self._partials.page,
                list[Partial],
            ),
            Call("GET /v1/items", "List the items", requests.Nothing, exchange.listing, list[Item]),
            Call("GET /v1/items/{name}", "Get an item", requests.Get, exchange.get, Item, "out"),
            Call(
                "PUT /v1/items/{name}",
                "Publish an item. Away from the ground, it is sent there as a message.",
                requests.Publish,
                self._publish,
                Item | Outgoing,
                "in",
            ),
        ]


async def start(context: Context, ritp: RitpService) -> OwnMessages:
    notes, control = ritp.notes, ritp.control
    routing: Routing = (
        TrainRouting(control, notes, ritp.spent_quotas)
        if isinstance(control, Train)
        else NetworkRouting(control, notes)
    )
    messages = MessageService(context, notes, routing)
    await messages.start()
    context.on_reload(messages.follow_settings, lambda: [context.config.messages])
    context.api.topics["messages"] = messages.outbox.counts
    context.api.calls |= {call.route: call for call in messages.calls}
    return messages.own
