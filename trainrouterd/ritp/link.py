"""One medium to one peer: joins a monitor to the fast path's session, and to the clock.

A link outlives its keys. When they are renewed, the old session goes on receiving for a while, so
nothing in flight is lost.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from trainrouterd.fastpath.core import Drop, Pipeline, Session
from trainrouterd.ritp import messages
from trainrouterd.ritp.liveness import BUSY_INTERVAL_S
from trainrouterd.ritp.messages import Greeting, Message
from trainrouterd.ritp.monitor import Monitor
from trainrouterd.system.alarm import Alarm

OVERLAP_S = 10.0
FIRST_WAIT_S = 1.0  # the caller speaks first: until it does, it may not have the keys
TOTALS = ("packets_sent", "packets_received", "bytes_sent", "bytes_received")


class Link:
    def __init__(
        self, pipeline: Pipeline, terms: Greeting, session: Session, on_change: Callable[[], None]
    ) -> None:
        self._pipeline = pipeline
        self._on_change = on_change
        self._alarm, self._overlap = Alarm(self._tick), Alarm(self._drop_spare)
        self._spare: Session | None = None  # the next session or the last one, receiving only
        self._spare_is_next = False
        self._earlier: Counter[str] = Counter()
        self.session = self._opened(session)
        self.keyed_at = now = monotonic()
        self.monitor = Monitor(terms.medium, terms.metered, terms.probe_budget_bps, session, now)
        self._alarm.set(now + FIRST_WAIT_S)

    def begin(self) -> None:
        self._alarm.set(monotonic())

    def renew(self, session: Session, *, peer_is_ready: bool) -> None:
        """Take new keys. If the peer may not have them yet, wait until it uses them."""
        self._drop_spare()
        self._spare, self._spare_is_next = self._opened(session), True
        self._overlap.set(monotonic() + OVERLAP_S)
        if peer_is_ready:
            self._switch()

    def close(self) -> None:
        self._alarm.cancel()
        self._drop_spare()
        self._release(self.session)

    def totals(self) -> dict[str, Any]:
        sessions = [self.session, self._spare] if self._spare else [self.session]
        return {
            name: self._earlier[name] + sum(getattr(session, name) for session in sessions)
            for name in TOTALS
        }

    def _opened(self, session: Session) -> Session:
        session.on_control = partial(self._receive, session)
        session.on_traffic = self._tick
        self._pipeline.sessions.add(session)
        return session

    def _release(self, session: Session) -> None:
        self._pipeline.sessions.remove(session)
        session.on_control = session.on_traffic = None
        self._earlier.update({name: getattr(session, name) for name in TOTALS})

    def _drop_spare(self) -> None:
        self._overlap.cancel()
        if self._spare:
            self._release(self._spare)
            self._spare = None

    def _switch(self) -> None:
        assert self._spare
        self.session, self._spare, self._spare_is_next = self._spare, self.session, False
        self.keyed_at = monotonic()
        self._overlap.set(self.keyed_at + OVERLAP_S)
        self.monitor.liveness.restart(self.session)
        self._tick()

    def _receive(self, session: Session, data: bytes, stamp_ns: int) -> None:
        if session is self._spare and self._spare_is_next:
            self._switch()
        message = messages.decode(data)
        if message is None:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
        elif session is self.session:
            self._send(self.monitor.receive(message, stamp_ns, monotonic()))

    def _tick(self) -> None:
        self._send(self.monitor.tick(monotonic()))

    def _send(self, outgoing: list[Message]) -> None:
        if not self.session.on_control:
            return  # closed by an earlier event of the same batch
        for message in outgoing:
            self.session.send_control(messages.encode(message))
        deadline = self.monitor.deadline
        self._alarm.set(deadline)
        self.session.watching = deadline > monotonic() + 2 * BUSY_INTERVAL_S
        self._on_change()
