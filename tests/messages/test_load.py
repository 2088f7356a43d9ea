"""Many recipients, many askers and a slow disk: none may take much from the others."""

import asyncio
import random
import threading

import pytest

from tests.messages.routers import until, with_routers
from trainrouterd.errors import FullError
from trainrouterd.messages import blocks, dispatch, exchange, items, queue, wire
from trainrouterd.messages.outlets import Outlet, usual_carriage
from trainrouterd.messages.planner import Terms
from trainrouterd.ritp.notes import Kind

DATA = random.Random(1).randbytes(1_000_000)


def waiting(to, number):
    return queue.QueuedTransfer(
        id=number,
        size=10**6,
        offer=bytes,
        read=lambda offset, length: bytes(length),
        terms=Terms(),
        to=to,
        carriage=usual_carriage(urgent=False),
        on_end=print,
    )


@with_routers
async def test_recipients_out_of_reach_are_planned_once_and_not_all_at_once(routers):
    ground = await routers.start("ground")
    dispatcher, routing = dispatch.Dispatcher(ground.routing, Outlet(ground.notes)), ground.routing
    transfers = [waiting(f"train{number}", number) for number in range(2000)]
    for transfer in transfers:
        dispatcher.add(transfer)
    await asyncio.sleep(0)
    assert 0 < routing.outlooks < 1000
    await until(lambda: all(each.why == "no link leads there" for each in transfers))
    looked = routing.looks
    await until(lambda: routing.looks > looked + 2000)
    assert routing.outlooks == 2000
    train = await routers.start("train1999")
    await until(lambda: [note.to for note in ground.sent][:1] == [train.id])
    dispatcher.close()


@with_routers
async def test_a_recipient_that_puts_all_off_is_asked_again_at_a_steady_pace(routers):
    ground, w1 = await routers.start("ground"), await routers.start("w1")
    ground.loses = lambda note: True
    dispatcher = dispatch.Dispatcher(ground.routing, Outlet(ground.notes))
    transfers = [waiting("w1", number) for number in range(1000)]
    for transfer in transfers:
        dispatcher.add(transfer)
    for transfer in transfers:
        assert dispatcher.hear(w1.id, wire.Receipt(transfer.id, wire.Status.LATER, reason="full"))
    assert ground.routing.outlooks == 0
    assert transfers[-1].not_before - transfers[0].not_before >= 49
    dispatcher.close()


@with_routers
async def test_a_disk_that_hangs_holds_up_only_what_needs_it(routers, monkeypatch):
    def hanging(*block):
        hung.set()
        mended.wait(90)
        return real(*block)

    real, hung, mended = blocks._read, threading.Event(), threading.Event()
    monkeypatch.setattr(blocks, "_read", hanging)
    a, ground = await routers.start("a"), await routers.start("ground")
    message = await ground.send(DATA, "a")
    await until(hung.is_set)
    assert await a.own.fetch("ground", await ground.own.publish(b"list")) == b"list"
    assert (await ground.reaches(message))["delivered_bytes"] == 0
    mended.set()
    await ground.reaches(message, state="delivered")
    assert await a.call("GET /v1/inbox/{id}", id=message) == DATA


@with_routers
async def test_transfers_finish_though_they_push_each_other_out_of_the_cache(routers, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_BYTES", blocks.BLOCK_BYTES + blocks.OVERLAP_BYTES)
    ground = await routers.start("ground")
    trains = [await routers.start(name) for name in ("a", "b")]
    for message in [await ground.send(DATA, train.name) for train in trains]:
        await ground.reaches(message, state="delivered")


@pytest.mark.parametrize(("keep", "why"), [(None, "No such file"), (500_000, "cut short")])
@with_routers
async def test_data_that_cannot_be_read_back_fail_their_message(routers, keep, why):
    a = await routers.start("a")
    path = routers.folder / f"a/messages/out-{(message := await a.send(DATA))}"
    path.write_bytes(DATA[:keep]) if keep else path.unlink()
    await routers.start("ground")
    await a.reaches(message, state="failed", why=why)
    await until(lambda: not list(routers.folder.glob("ground/messages/in-*")))


@with_routers
async def test_one_train_cannot_take_all_of_a_wayside_routers_fetches(routers):
    def wanted():
        wants = (note.body for note in w1.sent if note.kind == Kind.WANT)
        return {wire.Want.model_validate_json(body).name for body in wants}

    a, b, w1 = [await routers.start(name) for name in ("a", "b", "w1")]
    for router, count in ((a, 500), (b, 1)):
        for number in range(count):
            want = wire.Want(id=number, sender=router.name, name=f"{router.name}{number}")
            router.say("w1", Kind.WANT, want.model_dump_json().encode())
    assert len(wanted()) == exchange.MAX_FOR_ONE + 1 and "b0" in wanted()


@with_routers
async def test_one_train_cannot_take_all_the_places_for_items(routers, monkeypatch):
    async def publish(router, name):
        row = await router.call("PUT /v1/items/{name}", name=f"shared/{name}", lifetime="1h")
        return row["id"]

    monkeypatch.setattr(items, "MAX_ITEMS", 8)
    a, b, _ = [await routers.start(name) for name in ("a", "b", "ground")]
    for name in (*range(6), 0):
        await a.reaches(await publish(a, name), state="delivered")
    await a.reaches(await publish(a, 6), state="failed", why="which is its share")
    await b.reaches(await publish(b, 7), state="delivered")


@with_routers
async def test_an_item_that_has_expired_gives_up_its_room(routers, monkeypatch):
    monkeypatch.setattr(items, "TIDY_S", 0.05)
    ground = await routers.start("ground", "1 MB")
    await ground.call("PUT /v1/items/{name}", DATA, name="map", lifetime="1ms")
    await until(lambda: not list(routers.folder.glob("ground/messages/item-*")))
    await ground.send(DATA, "a")
    with pytest.raises(FullError):
        await ground.send(b"", "a")


@with_routers
async def test_one_senders_pieces_out_of_order_do_not_fill_the_buffer(routers):
    a, b, ground = [await routers.start(name, "1 GB") for name in ("a", "b", "ground")]
    for number in range(8):
        a.offer(number, b"", size=10**7)
        for offset in range(1000, 2_000_000, 1000):
            a.say("ground", Kind.DATA, wire.DATA.pack(number, 0, offset) + bytes(1000))
    assert (crowded := ground.drops["control_queue_full"]) > 11_000
    await b.reaches(await b.send(DATA), state="delivered")
    assert ground.drops["control_queue_full"] == crowded
