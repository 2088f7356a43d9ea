"""A borrowed medium's way to the air: channels to sockets in its lender's car."""

import math
from collections.abc import Callable, Collection

from trainrouterd.config import models
from trainrouterd.fastpath.core import BorrowedPort, Pipeline, Session
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.lending.cars import Car
from trainrouterd.lending.wire import Condition
from trainrouterd.ritp.media.access import LINGER_S
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.system.edges import monotonic, random_below


class BorrowedAccess:
    """`on_wish` is called when it wants other channels. The lender counts the bytes."""

    def __init__(
        self,
        pipeline: Pipeline,
        lender: Car,
        name: str,
        router: int,
        settings: models.Medium,
        on_wish: Callable[[], None],
    ) -> None:
        self._lending, self._lender, self._on_wish = pipeline.lending, lender, on_wish
        self.name, self.settings, self.is_foreign = name, settings, bool(lender.relative)
        self.formation: str | None = lender.formation
        self.car: int | None = lender.number
        self.on_change: Callable[[], None] = lambda: None
        self.port = BorrowedPort(pipeline, router, _new_number())
        self.scout_port = BorrowedPort(pipeline, router, 0)
        self._condition, self._open = Condition(), frozenset[int]()
        self.is_barred = False
        self.warning: str | None = None
        self.trouble: str | None = None
        self.signal: Signal | None = None
        self._linger_until = math.inf
        for port in (self.port, self.scout_port):
            self._lending.add(port)

    def close(self) -> None:
        for port in (self.port, self.scout_port):
            self._lending.remove(port)

    @property
    def channels(self) -> list[int]:
        numbers = self.port.number, self.port.earlier_number, self.scout_port.number
        return list(filter(None, numbers))

    def follow_lender(self, condition: Condition, open_channels: Collection[int]) -> None:
        """A new signal alone is no reason to probe the links."""
        before = self._condition.model_copy(update={"signal": condition.signal}), self.problem
        self._condition, self._open = condition, frozenset(open_channels)
        self.is_barred, self.warning = condition.is_barred, condition.warning
        self.trouble = condition.trouble and f"in {self._lender}, {condition.trouble}"
        self.signal = condition.signal
        if (condition, self.problem) != before:
            self.on_change()

    def is_on_tcp(self, remote: Endpoint) -> bool:
        return any(Endpoint.at(*each) == remote for each in self._condition.on_tcp)

    def tcp_problem(self, remote: Endpoint) -> None:
        pass

    def note_answer(self) -> None:
        pass

    @property
    def problem(self) -> str | None:
        if self._condition.problem:
            return f"in {self._lender}, {self._condition.problem}"
        return None if self.port.number in self._open else f"{self._lender} has not lent it yet"

    @property
    def worst_priority(self) -> int | None:
        return self._condition.worst_priority

    def review(self) -> None:
        if monotonic() >= self._linger_until:
            self.port.earlier_number, self._linger_until = 0, math.inf
            self._on_wish()

    def count(self, datagram: bytes, remote: Endpoint) -> None:
        pass

    def watch(self, session: Session) -> Session:
        return session

    def open_scout(self) -> bool:
        if not self.scout_port.number:
            self.scout_port.number = _new_number()
            self._on_wish()
        return self.scout_port.number in self._open

    def close_scout(self) -> None:
        self.scout_port.number = 0
        self._on_wish()

    def change_port(self) -> None:
        self.port.earlier_number, self.port.number = self.port.number, _new_number()
        self._linger_until = monotonic() + LINGER_S
        self._on_wish()


def _new_number() -> int:
    return 1 + random_below(0xFFFFFFFF)
