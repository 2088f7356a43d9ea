"""Flows between simulated terminals, and what became of each."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from netlab.engine.core import Clock, Datagrams, Event, Tcp, Terminal
from netlab.traffic import workloads
from netlab.traffic.workloads import Flow

BUFFER_BYTES = 4 << 20  # the most that Linux gives a sender by default
BUFFER_KEPT_FULL = 2 / 3  # Linux wakes a writer only once a third of its buffer is free
LAST_ACKS_S = 2
ENDLESS = 1 << 60


class Ends(NamedTuple):
    sender: Terminal
    receiver: Terminal
    address: int
    """The receiver's, as the sender knows it."""
    address_back: int
    buffer_bytes: int | None = None


class Running:
    """It begins when it is made."""

    def __init__(
        self, clock: Clock, flow: Flow, ends: Ends, ports: Iterator[int], seconds: float, seed: str
    ) -> None:
        self.flow, self.ends, self.began, self.seconds = flow, ends, clock.now, seconds
        self.ports: set[int] = set()
        self._clock, self._free_ports, self._timers = clock, ports, list[Event]()
        self._begin(seed)

    def _begin(self, seed: str) -> None:
        raise NotImplementedError

    def figures(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def is_awaited(self) -> bool:
        """After its end: whether its figures may yet change."""
        return False

    def stop(self) -> None:
        for timer in self._timers:
            timer.cancel()

    def _new_port(self) -> int:
        self.ports.add(port := next(self._free_ports))
        return port

    def _connect(self, caller: Terminal, callee: Terminal, address: int) -> tuple[Tcp, Tcp]:
        buffer_bytes = round((self.ends.buffer_bytes or BUFFER_BYTES) * BUFFER_KEPT_FULL)
        basics = self._new_port(), self.flow.dscp, self.flow.congestion, buffer_bytes
        answering = Tcp(callee, 0, *basics)
        return Tcp(caller, address, *basics), answering


class Transfer(Running):
    def _begin(self, seed: str) -> None:
        self.source, self.sink = self._connect(*self.ends[:3])
        self.source.write(ENDLESS)
        self._totals = [0]
        self._count_later()

    def _count_later(self) -> None:
        at = self.began + min(len(self._totals), self.seconds)
        self._timers = [self._clock.call_at(at, self._count)]

    def _count(self) -> None:
        self._totals.append(self.sink.received)
        self._count_later() if len(self._totals) <= self.seconds else self.stop()

    def stop(self) -> None:
        super().stop()
        self.source.close()
        self.sink.close()

    @property
    def rates_bps(self) -> list[int]:
        """In each whole second so far."""
        return [8 * (after - before) for before, after in pairwise(self._totals)]

    def figures(self) -> dict[str, Any]:
        return {
            "mbit_s": 8 * self._totals[-1] / self.seconds / 1e6,
            "resent": self.source.resent,
            "timeouts": self.source.timeouts,
            "rates_bps": self.rates_bps,
        }


class Fetches(Running):
    def _begin(self, seed: str) -> None:
        self._fetches: list[tuple[int, float]] = []
        self._took_s: dict[int, float] = {}
        self._to_come = iter(workloads.fetches_of(self.flow, self.seconds, seed))
        self._wait_for_next()

    def _wait_for_next(self) -> None:
        if fetch := next(self._to_come, None):
            at, size = fetch
            self._timers = [self._clock.call_at(self.began + at, partial(self._fetch, size))]

    def _fetch(self, size: int) -> None:
        def finish() -> None:
            self._took_s[number] = self._clock.now - self._fetches[number][1]
            for end in (client, server):
                self._clock.call_at(self._clock.now + LAST_ACKS_S, end.close)

        number, ends = len(self._fetches), self.ends
        self._fetches.append((size, self._clock.now))
        client, server = self._connect(ends.receiver, ends.sender, ends.address_back)
        client.awaited, client.on_received = size, finish
        server.awaited, server.on_received = workloads.REQUEST_BYTES, partial(server.write, size)
        client.write(workloads.REQUEST_BYTES)
        self._wait_for_next()

    @property
    def is_awaited(self) -> bool:
        is_in_time = self._clock.now < self.began + self.seconds + workloads.FETCH_PATIENCE_S
        return is_in_time and len(self._took_s) < len(self._fetches)

    def figures(self) -> dict[str, Any]:
        return workloads.fetch_figures(
            [
                (size, self._took_s.get(number, self._clock.now - began), number in self._took_s)
                for number, (size, began) in enumerate(self._fetches)
            ]
        )


class Stream(Running):
    """Datagrams, or video."""

    PATIENCE_S = 5

    def _begin(self, seed: str) -> None:
        self.plan, port = workloads.plan_of(self.flow, self.seconds), self._new_port()
        sender, receiver, address, _ = self.ends[:4]
        self.datagrams = Datagrams(sender, address, port, self.flow.dscp, *self.plan)
        receiver.flows[port] = self.datagrams
        self._timers = [self.datagrams]

    @property
    def delays_s(self) -> list[float]:
        """Of each that has been sent. It is infinite for one that has not come."""
        return self.datagrams.delays_s[: self.datagrams.sent].tolist()

    @property
    def lost(self) -> int:
        return self.delays_s.count(math.inf)

    @property
    def is_awaited(self) -> bool:
        return self._clock.now < self.began + self.seconds + self.PATIENCE_S and self.lost > 0

    def figures(self) -> dict[str, Any]:
        counts = self.datagrams.twice, self.datagrams.overtaken
        return workloads.stream_figures(self.flow, self.plan, self.delays_s, *counts)


KINDS: dict[str, type[Running]] = {
    "transfer": Transfer,
    "fetches": Fetches,
    "video": Stream,
    "datagrams": Stream,
}
