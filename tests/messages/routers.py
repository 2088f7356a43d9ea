"""The real message services of several routers, joined by a wire that loses nothing."""

import asyncio
import hashlib
from collections import Counter
from contextlib import asynccontextmanager
from functools import wraps
from time import monotonic
from types import SimpleNamespace

from trainrouterd.api.calls import Download, as_json
from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.models import Messages
from trainrouterd.feature import Context
from trainrouterd.messages import wire
from trainrouterd.messages.routing import WIRED, Routing
from trainrouterd.messages.service import MessageService
from trainrouterd.ritp.notes import EXEMPT, HEADER, Kind, Notes

TRAINS = "a", "b"


def id_of(name):
    name = name.split()[-1]
    return train_id(name) if name in TRAINS else tag_of(name)


class Wired(Routing):
    def __init__(self, routers):
        self.numbers = {}
        self._routers, self.outlooks, self.looks = routers, 0, 0

    def recipient(self, to, config):
        return self.numbers.get(to, to)

    def id_of(self, to):
        return id_of(to)

    def situations(self, recipients):
        self.looks += len(recipients)
        return (id_of(to) in self._routers or None for to in recipients)

    def outlook(self, to, left_s):
        self.outlooks += 1
        return WIRED if id_of(to) in self._routers else wire.Outlook(links=[])

    def ways(self, to, links):
        return None

    def centre(self):
        return "ground"

    upstream = centre


class Router:
    def __init__(self, routers, folder, name, quota):
        self._routers, self.name, self.id = routers, name, id_of(name)
        self.config = config = SimpleNamespace(
            name=name + "1" * (name in TRAINS),
            party=name,
            role="car" if name in TRAINS else "ground" if name == "ground" else "wayside",
            formation=name in TRAINS,
            state_dir=folder / name,
            messages=Messages(quota=quota),
            ritp=SimpleNamespace(mtu=1400),
            classes={},
            publishers={"shared/*": TRAINS},
        )
        self.sent, self.drops = [], Counter()
        self.loses = lambda note: False
        drops = SimpleNamespace(count=lambda why: self.drops.update([why.name.lower()]))
        pipeline = SimpleNamespace(send_notes=self._send, drops=drops)
        ritp = SimpleNamespace(notes=SimpleNamespace())
        self.notes = Notes(SimpleNamespace(config=config, pipeline=pipeline, ritp=ritp))
        self.context, self.routing = Context(config), Wired(routers)
        self.service = MessageService(self.context, self.notes, self.routing)
        self.own = self.service.own

    def _send(self, to, carriage, notes, ways):
        for data in notes:
            kind, flags, _ = HEADER.unpack_from(data)
            note = SimpleNamespace(kind=kind, exempt=bool(flags & EXEMPT), size=len(data), to=to)
            note.priority, note.body = carriage.treatment.priority, data[HEADER.size :]
            self.sent.append(note)
            if not self.loses(note):
                asyncio.get_running_loop().call_soon(self._deliver, to, data)

    def _deliver(self, to, data):
        if to in self._routers:
            self._routers[to].notes.deliver(self.id, data)

    async def call(self, route, data=b"", **options):
        """As the control socket and HTTP do."""
        [call] = [each for each in self.service.calls if each.route == route]
        stream = asyncio.StreamReader()
        stream.feed_data(data)
        result = await call.make(options, len(data), stream.read)
        if isinstance(result, Download):
            with result.file:
                return result.file.read()
        return as_json(result)

    async def send(self, data, to="ground", **options):
        return (await self.call("POST /v1/outbox", data, to=to, **options))["id"]

    async def reaches(self, message, **expected):
        """Waits until each of these fields of the message contains that text."""
        async for _ in patiently():
            row = await self.call("GET /v1/outbox/{id}", id=message)
            if all(text in str(row[field]) for field, text in expected.items()):
                return row
        return None

    def offer(self, number, data, size=None, to="ground", **label):
        """Only the offer, with no sender behind it."""
        label = wire.Message(sender=self.name, to=to, accepted=1, **label)
        digest = hashlib.sha256(data).hexdigest()
        offer = wire.Offer(id=number, size=size or len(data), sha256=digest, label=label)
        self.say(to, Kind.OFFER, offer.model_dump_json().encode())

    def say(self, to, kind, body):
        flags = int(self.name in TRAINS)
        self._routers[id_of(to)].notes.deliver(self.id, HEADER.pack(kind, flags, 0) + body)

    def receipts(self):
        return [wire.Receipt.decode(each.body) for each in self.sent if each.kind == Kind.RECEIPT]


class Routers(dict):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    async def start(self, name, quota="10 MB"):
        router = self[id_of(name)] = Router(self, self.folder, name, quota)
        await router.service.start()
        return router

    async def stop(self, router):
        await self.pop(router.id).context.cleanup.aclose()


@asynccontextmanager
async def _running(folder):
    routers = Routers(folder)
    try:
        yield routers
    finally:
        for router in list(routers.values()):
            await routers.stop(router)


def with_routers(test):
    """Runs a coroutine as a test. Its `routers` fixture is given an event loop."""

    @wraps(test)
    def run(routers, **fixtures):
        async def inside():
            failures = []
            asyncio.get_running_loop().set_exception_handler(lambda _, e: failures.append(e))
            async with _running(routers) as running:
                await test(running, **fixtures)
            assert not failures

        asyncio.run(inside())

    return run


async def patiently():
    until = monotonic() + 90
    while monotonic() < until:
        yield
        await asyncio.sleep(0.01)
    raise TimeoutError


async def until(condition):
    async for _ in patiently():
        if result := await found if asyncio.iscoroutine(found := condition()) else found:
            return result
    return None
