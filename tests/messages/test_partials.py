"""Each sender's share of the quota, and messages of which only a part has come."""

import hashlib
import random

import pytest

from tests.messages.routers import until, with_routers
from trainrouterd.errors import NotFoundError
from trainrouterd.messages import partials, queue, receiver, room, wire
from trainrouterd.messages.clock import Clock
from trainrouterd.messages.index import spell_id
from trainrouterd.messages.room import Charge, Room
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.ritp.notes import Kind

DATA = random.Random(1).randbytes(700_000)


@pytest.fixture(autouse=True)
def _soon(monkeypatch):
    monkeypatch.setattr(queue, "LATER_S", 0.05)
    monkeypatch.setattr(receiver, "WRITE_S", 0.05)


@pytest.fixture
def pass_time(monkeypatch):
    passed, real = [], Clock.now
    monkeypatch.setattr(Clock, "now", lambda clock: real(clock) + sum(passed))
    return passed.append


def parts(router):
    return router.call("GET /v1/partial")


def files(routers):
    return list(routers.folder.glob("ground/messages/in-*"))


async def begun(sender, ground, share=0.1):
    """A message of which that share comes, and no more."""

    async def has_come():
        rows = await parts(ground)
        return any(row["id"] == message and row["held_bytes"] >= stop for row in rows)

    stop = share * len(DATA)
    sender.loses = lambda n: n.kind == Kind.DATA and wire.DATA.unpack_from(n.body)[2] > stop
    message = await sender.send(DATA, name="log")
    await until(has_come)
    await until(lambda: file_of(ground, message).stat().st_size >= stop)
    return message


def file_of(router, message):
    return router.config.state_dir / "messages" / f"in-{message}"


def test_each_greedy_sender_leaves_room_for_the_next(monkeypatch):
    shared, held = Room(1024), []
    for sender in "abc":
        count = 0
        while not shared.refusal(name := f"{sender}{count}", Charge(sender, 1)):
            shared.charge(name, Charge(sender, 1))
            count += 1
        held.append(count)
    assert held == [768, 192, 48]
    assert not shared.refusal("ours", Charge(None, 16))
    assert "do not fit the quota:" in shared.refusal("ours", Charge(None, 17))
    monkeypatch.setattr(room, "MAX_OF_ONE_SENDER", 48)
    shared.quota_bytes = 1e9
    assert "48 messages from c" in shared.refusal("more", Charge("c", 1))


@with_routers
async def test_one_train_cannot_keep_anothers_messages_out(routers):
    a, b = await routers.start("a"), await routers.start("b")
    ground = await routers.start("ground", "100 kB")
    await a.reaches(await a.send(bytes(99_000)), why="do not fit the quota's share for a")
    small = [await a.send(b"door log") for _ in range(25)]
    await until(lambda: any("73,728 of 75,000" in each.reason for each in ground.receipts()))
    await b.reaches(await b.send(bytes(15_000)), state="delivered")
    for row in await ground.call("GET /v1/inbox"):
        await ground.call("DELETE /v1/inbox/{id}", id=row["id"])
    for message in small:
        await a.reaches(message, state="delivered")


@pytest.mark.parametrize("meanwhile", ["nothing", "a restart", "no contact"])
@with_routers
async def test_a_cancelled_message_frees_its_room(routers, meanwhile):
    a, ground = await routers.start("a"), await routers.start("ground", "1 MB")
    message = await begun(a, ground)
    [row] = await parts(ground)
    assert (row["sender"], row["name"], row["size"]) == ("a", "log", len(DATA))
    if meanwhile != "nothing":
        await routers.stop(ground)
    if meanwhile == "a restart":
        ground = await routers.start("ground", "1 MB")
    await a.call("DELETE /v1/outbox/{id}", id=message)
    if meanwhile == "no contact":
        ground = await routers.start("ground", "1 MB")
    await until(lambda: not files(routers))
    await until(lambda: ground.receipts()[-1:] == [Receipt(int(message, 16), Status.UNKNOWN)])
    assert await parts(ground) == []
    a.loses = lambda note: False
    await a.reaches(await a.send(DATA), state="delivered")


@with_routers
async def test_only_its_sender_can_withdraw_it(routers):
    a, b, ground = [await routers.start(name) for name in ("a", "b", "ground")]
    message = await begun(a, ground)
    b.say("ground", Kind.RECEIPT, Receipt(int(message, 16), Status.REFUSED).encode())
    a.loses = lambda note: False
    await a.reaches(message, state="delivered")
    a.say("ground", Kind.RECEIPT, Receipt(int(message, 16), Status.REFUSED).encode())
    assert await ground.call("GET /v1/inbox/{id}", id=message) == DATA


@with_routers
async def test_one_that_the_operator_removes_fails_and_does_not_come_again(routers):
    a, ground = await routers.start("a"), await routers.start("ground")
    message = await begun(a, ground)
    assert (await ground.call("DELETE /v1/inbox/{id}", id=message))["sender"] == "a"
    await a.reaches(message, state="failed", why="was removed")
    a.offer(int(message, 16), DATA)
    await until(lambda: ground.receipts()[-1].status is Status.REFUSED)
    assert await parts(ground) == files(routers) == []
    with pytest.raises(NotFoundError):
        await ground.call("DELETE /v1/inbox/{id}", id=message)


@with_routers
async def test_one_that_is_only_offered_soon_holds_no_room(routers, monkeypatch):
    a, b = await routers.start("a"), await routers.start("b")
    ground = await routers.start("ground", "1 MB")
    a.offer(1, DATA)
    await until(lambda: parts(ground))
    message = await b.send(DATA)
    await b.reaches(message, why="do not fit")
    monkeypatch.setattr(receiver, "IDLE_S", 0)
    await until(lambda: any(r[:2] == (1, Status.UNKNOWN) for r in ground.receipts()))
    monkeypatch.setattr(receiver, "IDLE_S", 30)
    await b.reaches(message, state="delivered")
    [row] = await parts(ground)
    assert (row["id"], row["state"], row["held_bytes"]) == (spell_id(1), "stalled", 0)


@with_routers
async def test_a_stalled_one_is_kept_until_its_room_is_needed(routers, pass_time):
    a, b = await routers.start("a"), await routers.start("b")
    ground = await routers.start("ground", "1 MB")
    stalled = await begun(a, ground, 0.8)
    for router in (a, ground):
        await routers.stop(router)
    ground = await routers.start("ground", "1 MB")
    message = await b.send(DATA)
    await b.reaches(message, why="do not fit")
    await b.call("DELETE /v1/outbox/{id}", id=message)
    pass_time(partials.STALLED_S + 1)
    await b.reaches(await b.send(bytes(990_000)), why="do not fit")  # nor would it then
    assert [row["id"] for row in await parts(ground)] == [stalled]
    message = await b.send(DATA)
    await b.reaches(message, state="delivered")
    await ground.call("DELETE /v1/inbox/{id}", id=message)
    await (await routers.start("a")).reaches(stalled, state="delivered")
    [row] = await ground.call("GET /v1/inbox")
    assert row["sha256"] == hashlib.sha256(DATA).hexdigest()


@with_routers
async def test_an_abandoned_one_goes_in_the_end(routers, pass_time):
    a, ground = await routers.start("a"), await routers.start("ground")
    await begun(a, ground)
    for router in (a, ground):
        await routers.stop(router)
    ground = await routers.start("ground")
    pass_time(partials.ABANDONED_S)
    assert (await parts(ground))[0]["silent_s"] >= partials.ABANDONED_S
    await until(lambda: not files(routers))
