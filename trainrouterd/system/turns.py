"""Shares the packets' thread with a service's clients.

- Work is done in turns, one in each pass of the loop, so packets wait for one turn at most.
- Clients take turns in rotation, however many each has asked for.
- A service that has had its share of the time rests.

Whoever takes a turn must keep it short, by bounding what it reads in one.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from trainrouterd.system.edges import monotonic

SHARE = 0.25
BURST_S = 0.25
OVERHEAD_S = 20e-6  # of handing out a turn
MAX_REST_S = 1.0  # a turn may seem long only because the process was stopped

T = TypeVar("T")


class Rotation(Generic[T]):
    """A queue for each client. They are served in rotation."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[T]] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, client: Hashable, item: T) -> None:
        self._queues.setdefault(client, deque()).append(item)
        self._count += 1

    def pop(self) -> T:
        client = next(iter(self._queues))
        item = self._pop_from(client)
        if client in self._queues:
            self._queues[client] = self._queues.pop(client)
        return item

    def shed(self) -> None:
        """Drop the oldest item of the longest queue."""
        lengths = list(map(len, self._queues.values()))
        self._pop_from(list(self._queues)[lengths.index(max(lengths))])

    def _pop_from(self, client: Hashable) -> T:
        item = self._queues[client].popleft()
        self._count -= 1
        if not self._queues[client]:
            del self._queues[client]
        return item


class Backlog(Generic[T]):
    """What clients have sent, and nobody can tell them to hold back: datagrams, say."""

    def __init__(self, most: int) -> None:
        self._most, self._items, self._arrived = most, Rotation[T](), asyncio.Event()

    def put(self, client: Hashable, item: T) -> bool:
        """Says whether there was room. If not, the client with the most has lost its oldest."""
        self._items.add(client, item)
        self._arrived.set()
        if is_over := len(self._items) > self._most:
            self._items.shed()
        return not is_over

    async def get(self) -> T:
        while not self._items:
            self._arrived.clear()
            await self._arrived.wait()
        return self._items.pop()


class Turns:
    def __init__(self, share: float = SHARE) -> None:
        self._share = share
        self._waiting = Rotation[asyncio.Future[None]]()
        self._is_running = False
        self._credit_s, self._counted_at, self._began = BURST_S, monotonic(), 0.0
        self._slow: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    async def take(self, client: Hashable = None) -> None:
        """The turn lasts until the caller next waits for anything."""
        self._waiting.add(client, turn := asyncio.get_running_loop().create_future())
        if not self._is_running:
            self._give()
        await turn

    def charge(self, cost_s: float) -> None:
        """For work that a turn causes, but that is done outside it."""
        now = monotonic()
        earned_s, self._counted_at = (now - self._counted_at) * self._share, now
        credit_s = min(BURST_S, self._credit_s + earned_s) - cost_s
        self._credit_s = max(credit_s, -MAX_REST_S * self._share)

    @asynccontextmanager
    async def elsewhere(self, client: Hashable) -> AsyncIterator[None]:
        """For work in other threads. A client has one such job at a time, then rests as long."""
        lock = self._slow.setdefault(client, asyncio.Lock())
        await lock.acquire()
        began = monotonic()
        try:
            await self.take(client)
            yield
        finally:
            rest_s = min(monotonic() - began, MAX_REST_S)
            asyncio.get_running_loop().call_later(rest_s, lock.release)
        await self.take(client)  # for what is done with its result

    def _give(self) -> None:
        self._is_running = True
        asyncio.get_running_loop().call_soon(self._wake_next)

    def _wake_next(self) -> None:
        """The loop runs these three in order, with nothing between them."""
        while self._waiting:
            if not (turn := self._waiting.pop()).cancelled():
                turn.get_loop().call_soon(self._begin)
                turn.set_result(None)
                turn.get_loop().call_soon(self._end)
                return
        self._is_running = False

    def _begin(self) -> None:
        self._began = monotonic()

    def _end(self) -> None:
        self.charge(monotonic() - self._began + OVERHEAD_S)
        if self._credit_s < 0:
            asyncio.get_running_loop().call_later(-self._credit_s / self._share, self._wake_next)
        else:
            self._wake_next()
