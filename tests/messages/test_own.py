"""The reserved way: nothing else holds it up, and nobody can misuse it."""

import asyncio
import hashlib
import random

import pytest

from tests.messages.routers import until, with_routers
from trainrouterd.errors import FullError, NotFoundError, UserError
from trainrouterd.messages import outlets, own, wire
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.store import Store
from trainrouterd.messages.wire import Status
from trainrouterd.ritp.notes import Kind

LIST, REQUEST = random.Random(1).randbytes(100_000), random.Random(2).randbytes(2500)


def listening(router):
    async def read(sender, data):
        heard.append((sender, data))

    heard = []
    router.own.listen("request", read)
    return heard


async def assert_it_works(train, ground):
    heard = listening(ground)
    assert await train.own.fetch("ground", await ground.own.publish(LIST)) == LIST
    await train.own.send("ground", "request", REQUEST)
    assert await until(lambda: heard) == [(train.name, REQUEST)]


@with_routers
async def test_full_quotas_and_places_do_not_hold_it_up(routers):
    a, ground = await routers.start("a", "1 MB"), await routers.start("ground", "1 MB")
    for number in range(100):
        a.offer(number, b"", size=1000)
    await until(lambda: any("too many" in each.reason for each in ground.receipts()))
    for router in (a, ground):
        for size in (100_000, 1):
            with pytest.raises(FullError):  # noqa: PT012
                while True:
                    await router.send(bytes(size), "away")
    await assert_it_works(a, ground)


@with_routers
async def test_it_needs_no_disk_and_no_application_sees_it(routers):
    for name in ("a", "ground"):
        (routers.folder / name).write_text("not a folder")
    a, ground = await routers.start("a"), await routers.start("ground")
    await assert_it_works(a, ground)
    assert await ground.call("GET /v1/items") == await a.call("GET /v1/items") == []


@with_routers
async def test_it_passes_where_only_exempt_notes_of_the_first_priority_do(routers):
    a, ground = await routers.start("a"), await routers.start("ground")
    chance = random.Random(1)
    a.loses = ground.loses = lambda n: not n.exempt or n.priority or chance.random() < 0.1
    await a.send(bytes(2_000_000), within="now")
    await ground.send(bytes(2_000_000), "a", within="now")
    await assert_it_works(a, ground)


@pytest.fixture
def still(monkeypatch):
    """No allowance grows."""
    for module in ("messages.outlets", "messages.own", "ritp.notes"):
        monkeypatch.setattr(f"trainrouterd.{module}.monotonic", lambda: 0)


@with_routers
async def test_alarms_leave_room_in_what_a_train_may_send_past_limits(routers, still):
    a, ground = await routers.start("a"), await routers.start("ground")
    for _ in range(10):
        await a.reaches(await a.send(bytes(2000), within="now"), state="delivered")
    assert 2000 < sum(note.size for note in a.sent if note.exempt) <= 5000
    await assert_it_works(a, ground)
    await a.own.send("ground", "revocations", LIST)
    assert sum(note.size for note in a.sent if note.exempt) <= 13_000


@with_routers
async def test_a_train_that_keeps_asking_gets_only_so_much(routers, still, monkeypatch):
    monkeypatch.setattr(outlets, "RESERVE_TO_EACH", (8000, 250_000))
    a, b, ground = [await routers.start(name) for name in ("a", "b", "ground")]
    digest = await ground.own.publish(LIST)
    for _ in range(2):
        await a.own.fetch("ground", digest)
    greedy = [asyncio.create_task(a.own.fetch("ground", digest)) for _ in range(2)]
    await until(lambda: sum(note.size for note in ground.sent) > 245_000)
    await assert_it_works(b, ground)
    assert sum(note.size for note in ground.sent if note.to == a.id) <= 250_000
    assert not any(task.done() for task in greedy)


@with_routers
async def test_a_train_that_keeps_sending_is_read_only_so_often(routers, still):
    a, b, ground = [await routers.start(name) for name in ("a", "b", "ground")]
    heard = listening(ground)
    for number in range(100):
        a.offer(number, b"", name="trainrouterd:request")
        await until(lambda: not ground.own.receiver.arrivals)
    assert len(heard) == own.FROM_EACH[1] // own.SMALL_BYTES
    for number in range(5000):
        a.offer(number, b"", size=wire.MAX_OWN_BYTES, name="trainrouterd:request")
    assert len(ground.own.receiver.arrivals) == own.MAX_OF_ONE_SENDER
    assert ground.drops["control_queue_full"] > 4000
    await assert_it_works(b, ground)


@with_routers
async def test_only_what_has_the_hash_is_taken(routers):
    a, ground = await routers.start("a"), await routers.start("ground")
    with pytest.raises(NotFoundError, match="no fresh item"):
        await a.own.fetch("ground", "0" * 32)
    digest, ground.loses = await ground.own.publish(LIST), lambda note: True
    fetching = asyncio.create_task(a.own.fetch("ground", digest))
    await until(lambda: any(note.kind == Kind.OFFER for note in ground.sent))
    offer = wire.Offer.model_validate_json(next(n.body for n in ground.sent if n.kind == 5))
    offer.size, offer.sha256 = 0, hashlib.sha256().hexdigest()
    ground.say("a", Kind.OFFER, offer.model_dump_json().encode())
    await until(lambda: [each.status for each in a.receipts()] == [Status.REFUSED])
    assert not fetching.done()
    with pytest.raises(UserError, match="can go over the air"):
        await ground.own.publish(bytes(wire.MAX_OWN_ITEM_BYTES + 1))


@pytest.mark.parametrize(
    "name", ["trainrouterd:request", " trainrouterd:0", "ｔｒａｉｎrouterd：x", "TrainRouterD:x"]
)
@with_routers
async def test_no_application_can_use_its_names(routers, name):
    a, ground = await routers.start("a"), await routers.start("ground")
    for router in (a, ground):
        for route, options in {
            "POST /v1/outbox": {"to": "w1"},
            "PUT /v1/items/{name}": {"lifetime": "1h"},
            "GET /v1/items/{name}": {},
        }.items():
            with pytest.raises(UserError, match="for the daemon's own use"):
                await router.call(route, name=name, **options)
    a.offer(1, b"", name=name)  # as an application on an earlier release can
    a.offer(2, b"", publishes=wire.Edition(name=name, lifetime_s=60))
    await until(lambda: [each.status for each in ground.receipts()] == [Status.REFUSED] * 2)
    assert await ground.call("GET /v1/inbox") == await ground.call("GET /v1/items") == []


@with_routers
async def test_what_an_earlier_release_stored_for_it_gives_up_its_room(routers):
    store, name = Store(routers.folder / "ground", 1e6), "trainrouterd:0"
    common = {"peer": "ground", "size": 1, "due": store.clock.now() + 600}
    for entry in (
        Entry(box="out", id=spell_id(1), state="waiting", name=name, **common),
        Entry(box="item", id=spell_id(2), state="original", key=name, **common),
    ):
        await store.claim(entry)
        await store.append(entry, b"x")
        await store.save(entry)
    store.close()
    ground = await routers.start("ground")
    await until(lambda: not list(routers.folder.glob("ground/messages/*-0*")))
    assert await ground.call("GET /v1/items") == []
