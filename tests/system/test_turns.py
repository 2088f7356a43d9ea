import asyncio

import pytest
import uvloop

from trainrouterd.system import turns
from trainrouterd.system.turns import Backlog, Turns


def test_clients_alternate_and_the_loop_runs_between_any_two_turns():
    async def work():
        own, order = Turns(), []

        async def client(name):
            await own.take(name)
            order.append(name)

        async def packets():
            while True:
                order.append(".")
                await asyncio.sleep(0)

        waiting = [asyncio.create_task(client(name)) for name in "aaaaxbb"]
        beside = asyncio.create_task(packets())
        await asyncio.sleep(0)
        waiting.pop(4).cancel()
        await asyncio.gather(*waiting)
        beside.cancel()
        return "".join(order)

    assert [each for each in uvloop.run(work()).split(".") if each] == list("ababaa")


def test_a_service_rests_once_it_has_had_its_share(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(turns, "monotonic", lambda: clock[0])

    class Loop(asyncio.SelectorEventLoop):
        def call_later(self, delay_s, callback):
            clock[0] += delay_s
            return self.call_soon(callback)

    async def work():
        own = Turns(share=0.25)
        for _ in range(1000):
            await own.take()
            clock[0] += 0.01

    with asyncio.Runner(loop_factory=Loop) as runner:
        runner.run(work())
    assert clock[0] == pytest.approx((10 - turns.BURST_S) / 0.25, rel=0.01)


def test_a_client_has_one_job_elsewhere_at_a_time():
    async def work():
        own, begun, may_end = Turns(), [], asyncio.Event()

        async def job(client):
            async with own.elsewhere(client):
                begun.append(client)
                await may_end.wait()

        jobs = asyncio.gather(*map(job, "aaab"))
        while "b" not in begun:
            await asyncio.sleep(0)
        at_once = begun[:]
        may_end.set()
        await jobs
        return at_once, begun

    assert uvloop.run(work()) == (list("ab"), list("abaa"))


def test_a_flood_loses_only_its_own_oldest():
    async def work():
        backlog = Backlog(4)
        backlog.put("b", "b0")
        had_room = [backlog.put("a", f"a{n}") for n in range(9)]
        backlog.put("b", "b1")
        return sum(had_room), [await backlog.get() for _ in range(4)]

    assert asyncio.run(work()) == (3, ["b0", "a7", "b1", "a8"])
