"""Whether a link carries what we send, and how much of it is lost. No I/O, and no clock.

- Only an echo confirms a link. Hearing the peer does not prove that it hears us.
- Every datagram carries an echo, so a link that is merely busy stays confirmed.
- A link in use is probed quickly. An idle one is probed as its budget allows.
- We leave a link as soon as it falls silent, and call it steady again only after a while.
"""

import math
from collections import deque
from typing import Protocol

from trainrouterd.ritp.messages import Message, Probe, Report, bits_on_air

BUSY_INTERVAL_S = 0.05
RETRY_INTERVAL_S = 0.02
MIN_IDLE_INTERVAL_S = 0.25
MAX_DOWN_INTERVAL_S = 1.0
LINGER_S = 2.0  # quick probing outlasts the traffic by this long, unless the medium is metered
PATIENCE_S = 0.13  # beyond the round trip
MIN_UNANSWERED = 5  # so that a pause of our own is not blamed on the link
REPORT_DELAY_S = 0.075
RETURN_AFTER_S = 2.0
FIRST_ROUND_TRIP_S = 0.5

LOSS_MEMORY_S = 3.0
LOSS_MEMORY_DATAGRAMS = 100


class Counters(Protocol):
    """A session's counters, as the fast path keeps them."""

    @property
    def echoed(self) -> int: ...
    @property
    def received(self) -> int: ...
    @property
    def highest_received(self) -> int: ...
    @property
    def packets_sent(self) -> int: ...
    @property
    def packets_received(self) -> int: ...


class LossMeter:
    """The recent share of datagrams lost one way, from running totals. Traffic counts too."""

    def __init__(self) -> None:
        self._sent = self._lost = self._updated = 0.0
        self._totals: tuple[int, int] | None = None

    @property
    def loss(self) -> float:
        return min(1.0, max(0.0, self._lost / self._sent)) if self._sent else 0.0

    def restart(self) -> None:
        """Take the next totals as the base: they are a new session's, or follow an outage."""
        self._totals = None

    def update(self, highest: int, received: int, now: float) -> None:
        base_highest, base_received = self._totals or (highest, received)
        if highest < base_highest:
            return
        keep = math.exp((self._updated - now) / LOSS_MEMORY_S) if self._sent else 0.0
        keep = max(keep, min(1.0, LOSS_MEMORY_DATAGRAMS / (self._sent or 1)))
        sent = highest - base_highest
        self._sent = self._sent * keep + sent
        self._lost = self._lost * keep + sent - (received - base_received)
        self._totals, self._updated = (highest, received), now


class Liveness:
    def __init__(self, counters: Counters, budget_bps: float, metered: bool, now: float) -> None:
        exchange_bits = bits_on_air(Probe) + bits_on_air(Report)
        self._idle_interval_s = max(MIN_IDLE_INTERVAL_S, exchange_bits / budget_bps)
        self._linger_s = 0.0 if metered else LINGER_S
        self.confirmed = False
        self.changed_at = now
        self._steady_at = -math.inf
        self._was_confirmed = False
        self.round_trip_s: float | None = None
        self._variation_s = 0.0
        self.outward, self.inward = LossMeter(), LossMeter()
        self._serial = 0
        self._probes: deque[tuple[int, float]] = deque(maxlen=64)
        self.restart(counters)

    def restart(self, counters: Counters) -> None:
        """Carry on with a new session's counters."""
        self._counters = counters
        self._echoed = self._packets_sent = self._packets_reported = 0
        self._probed_at = self._traffic_at = -math.inf
        self._waiting_since = self._report_at = math.inf
        self._unanswered = 0
        self.outward.restart()
        self.inward.restart()

    def is_steady(self, now: float) -> bool:
        return self.confirmed and now >= self._steady_at

    @property
    def deadline(self) -> float:
        return min(self._probe_due(), self._report_at, self._give_up_at())

    def receive(self, message: Probe | Report, now: float) -> list[Message]:
        self._observe(now)
        self.inward.update(self._counters.highest_received, self._counters.received, now)
        if isinstance(message, Probe):
            return [self._report(message.serial)]
        self.outward.update(message.highest, message.received, now)
        for serial, sent_at in self._probes:
            if serial == message.serial:
                self._time_round_trip(now - sent_at)
        return []

    def tick(self, now: float) -> list[Message]:
        self._observe(now)
        if now >= self._give_up_at():
            self.confirmed, self.changed_at = False, now
        messages: list[Message] = []
        if now >= self._probe_due():
            messages.append(self._probe(now))
        if now >= self._report_at:  # traffic gets through, but the peer's probes do not
            messages.append(self._report(0))
        return messages

    def _observe(self, now: float) -> None:
        counters = self._counters
        if counters.echoed > self._echoed:
            self._echoed = counters.echoed
            self._waiting_since, self._unanswered = math.inf, 0
            if not self.confirmed:
                self._confirm(now)
        if counters.packets_sent > self._packets_sent:
            self._packets_sent, self._traffic_at = counters.packets_sent, now
        if counters.packets_received > self._packets_reported:
            self._report_at = min(self._report_at, now + REPORT_DELAY_S)

    def _confirm(self, now: float) -> None:
        if self._was_confirmed:
            self._steady_at = now + RETURN_AFTER_S
        self.confirmed = self._was_confirmed = True
        self.changed_at = now
        self.outward.restart()
        self.inward.restart()

    def _expected_s(self) -> float:
        if self.round_trip_s is None:
            return FIRST_ROUND_TRIP_S
        return self.round_trip_s + 2 * self._variation_s

    def _give_up_at(self) -> float:
        if not self.confirmed or self._unanswered < MIN_UNANSWERED:
            return math.inf
        return self._waiting_since + self._expected_s() + PATIENCE_S

    def _probe_due(self) -> float:
        if not self.confirmed:
            backoff_s = BUSY_INTERVAL_S * max(1, self._unanswered)
            return self._probed_at + min(backoff_s, self._idle_interval_s, MAX_DOWN_INTERVAL_S)
        busy = self._traffic_at + self._linger_s > self._probed_at
        regular = self._probed_at + (BUSY_INTERVAL_S if busy else self._idle_interval_s)
        retry = max(self._waiting_since + self._expected_s(), self._probed_at + RETRY_INTERVAL_S)
        return min(regular, retry)

    def _probe(self, now: float) -> Probe:
        self._serial = self._serial % 0xFFFF + 1
        self._probes.append((self._serial, now))
        self._probed_at = now
        self._waiting_since = min(self._waiting_since, now)
        self._unanswered += 1
        return Probe(self._serial)

    def _report(self, serial: int) -> Report:
        counters = self._counters
        self._packets_reported, self._report_at = counters.packets_received, math.inf
        return Report(
            serial, counters.highest_received & 0xFFFFFFFF, counters.received & 0xFFFFFFFF
        )

    def _time_round_trip(self, sample_s: float) -> None:
        """Smoothed as in TCP (RFC 6298)."""
        if self.round_trip_s is None:
            self.round_trip_s, self._variation_s = sample_s, sample_s / 2
        else:
            self._variation_s += (abs(sample_s - self.round_trip_s) - self._variation_s) / 4
            self.round_trip_s += (sample_s - self.round_trip_s) / 8
