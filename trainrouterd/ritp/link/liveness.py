"""Whether a link carries what we send, and how much of it is lost. No I/O, and no clock.

- Only an echo confirms a link. Hearing the peer does not prove that it hears us.
- Every datagram carries an echo, so a link that is merely busy stays confirmed.
- A link in use is probed quickly. An idle one is probed as its budget allows.
- A link is in doubt while an echo is overdue, and just after it has lost a datagram either way.
- We leave a link as soon as it falls silent. outages.py says whether that was a stall or a failure.
"""

import math
from collections import deque
from typing import Protocol

from trainrouterd.ritp.link.candidate import LOSING, OVERDUE
from trainrouterd.ritp.link.loss import LossMeter
from trainrouterd.ritp.link.outages import Outages
from trainrouterd.ritp.link.wire import Message, Probe, Report, bits_on_air

BUSY_INTERVAL_S = 0.05
MAX_BUSY_INTERVAL_S = 1.0
MAX_SHARE = 0.03  # of the narrower way's rate; on a slow link, every interval grows alike
RETRY_INTERVAL_S = 0.02
MIN_IDLE_INTERVAL_S = 0.25
MAX_DOWN_INTERVAL_S = 1.0
LINGER_S = 2.0  # quick probing outlasts the traffic by this long, if the budget is ample
PATIENCE_S = 0.13  # beyond the round trip
MIN_UNANSWERED = 5  # so that a pause of our own is not blamed on the link
REPORT_DELAY_S = 0.075
MAX_WAKING_S = 1.0
# The least round trip is that of this long a time, or of at least so many.
LEAST_OF_S, LEAST_OF = 5.0, 3
FIRST_ROUND_TRIP_S = 0.5

OVERDUE_S = 0.015
DOUBT_S = 1.0
MAX_DOUBT_S = 30.0  # loss that lasts longer is just how the medium is
GAP_REPORT_INTERVAL_S = 0.02
IN_USE_S = 5.0
QUIET_SHARE = 0.55  # of a slow interval; over a half, so that each end still probes once in it
STOPPED_S = 0.5  # traffic that stops arriving may mean that the peer or a NAT has forgotten us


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
    @property
    def bytes_received(self) -> int: ...


class Liveness:
    def __init__(
        self, counters: Counters, budget_bps: float, metered: bool, calling: bool, now: float
    ) -> None:
        self._calling = calling
        exchange_bits = bits_on_air(Probe) + bits_on_air(Report)
        self._idle_interval_s = max(MIN_IDLE_INTERVAL_S, exchange_bits / budget_bps)
        self._linger_s = (
            0.0 if metered or exchange_bits / budget_bps > BUSY_INTERVAL_S else LINGER_S
        )
        self._slowness = 1.0
        self.confirmed = False
        self.changed_at = now
        self._outages, self._is_down = Outages(), True
        self._round_trips_s: deque[tuple[float, float]] = deque(maxlen=256)
        self.least_round_trip_s = 0.0
        self._missing: int | None = None  # either way, at the last report
        self.round_trip_s: float | None = None
        self._variation_s = 0.0
        self.outward, self.inward = LossMeter(), LossMeter()
        self.reaches_ground = self.peer_reaches_ground = True
        self._lost_at = self._losing_since = self._used_at = self._reported_at = -math.inf
        self._heard_at = now
        self._serial = 0
        self._probes: deque[tuple[int, float]] = deque(maxlen=64)
        self.restart(counters)

    def restart(self, counters: Counters) -> None:
        """Carry on with a new session's counters."""
        self.counters = counters
        self._echoed = self._packets_sent = self._packets_received = self._packets_reported = 0
        self._probed_at = self._traffic_at = self._arrived_at = -math.inf
        self._waiting_since = self._report_at = math.inf
        self._unanswered, self._missing = 0, None
        self._outages.lose_count()
        self.outward.restart()
        self.inward.restart()

    @property
    def has_gap_to_report(self) -> bool:
        return self._report_at <= self._reported_at + GAP_REPORT_INTERVAL_S * self._slowness

    def is_steady(self, now: float) -> bool:
        return self.confirmed and now >= self._outages.steady_at

    def is_returning(self, now: float) -> bool:
        return self._outages.is_returning and now < self._outages.steady_at

    @property
    def is_down(self) -> bool:
        return self._is_down

    @property
    def is_stalled(self) -> bool:
        """Also just after a silence, until a report says whether anything was lost in it."""
        return not self._is_down and (not self.confirmed or self._outages.awaits_verdict)

    @property
    def is_usable(self) -> bool:
        return self.confirmed and not self._outages.awaits_verdict

    def is_in_use(self, now: float) -> bool:
        return now < self._used_at + IN_USE_S

    def doubt(self, now: float) -> str | None:
        if now > self._waiting_since + self._expected_s() + OVERDUE_S:
            return OVERDUE
        if now < min(self._lost_at + DOUBT_S, self._losing_since + MAX_DOUBT_S):
            return LOSING
        return None

    def fit(self, rate_bps: float) -> None:
        """Take the rate of the narrower way."""
        interval_s = (bits_on_air(Probe) + bits_on_air(Report)) / (MAX_SHARE * rate_bps)
        self._slowness = max(1, min(interval_s, MAX_BUSY_INTERVAL_S) / BUSY_INTERVAL_S)

    @property
    def lost_at(self) -> float:
        """When a datagram was last found to be lost, either way."""
        return self._lost_at

    def check(self, now: float) -> None:
        """Probe at once, as if there were traffic."""
        self._traffic_at = now

    def say_reaches_ground(self, reaches: bool) -> None:
        """Tell the peer at once whether we have a route to a ground router."""
        if reaches != self.reaches_ground:
            self.reaches_ground, self._report_at = reaches, -math.inf

    @property
    def deadline(self) -> float:
        down_at = math.inf if self._is_down else self._outages.down_at
        return min(self._probe_due(), self._report_at, self._give_up_at(), down_at)

    def receive(self, message: Probe | Report, now: float) -> list[Message]:
        self._observe(now)
        self._heard_at = now
        if isinstance(message, Probe):
            return [self._report(message.serial, now)]
        self.peer_reaches_ground = message.reaches_ground
        if self.outward.update(message.highest, message.received, now):
            self._note_loss(now)
        missing_in = self.counters.highest_received - self.counters.received
        self._missing = message.highest - message.received + missing_in
        if self._outages.awaits_verdict:
            self._outages.judge(self._missing, now)
        for serial, sent_at in self._probes:
            if serial == message.serial:
                self._time_round_trip(now - sent_at, now)
        return []

    def tick(self, now: float) -> list[Message]:
        self._observe(now)
        if now >= self._give_up_at():
            self.confirmed, self.changed_at = False, now
            self._outages.begin(self._missing, now < self._used_at + STOPPED_S, now)
        self._is_down |= now >= self._outages.down_at
        messages: list[Message] = []
        if now >= self._probe_due():
            messages.append(self._probe(now))
        if now >= self._report_at:  # traffic gets through, but the peer's probes do not
            messages.append(self._report(0, now))
        return messages

    def _observe(self, now: float) -> None:
        counters = self.counters
        if counters.echoed > self._echoed:
            self._echoed = counters.echoed
            self._waiting_since, self._unanswered = math.inf, 0
            if not self.confirmed:
                self._confirm(now)
        if self.confirmed and self.inward.update(counters.highest_received, counters.received, now):
            self._note_loss(now)  # the sender must hear of it too, while it can still help
            self._report_at = min(
                self._report_at, self._reported_at + GAP_REPORT_INTERVAL_S * self._slowness
            )
        sending = counters.packets_sent > self._packets_sent
        if sending or counters.packets_received > self._packets_received:
            self._used_at = now
            if sending or self._linger_s:  # on a tight budget, only the sender probes
                self._traffic_at = now
        if counters.packets_received > self._packets_received:
            self._arrived_at = now
        self._packets_sent = counters.packets_sent
        self._packets_received = counters.packets_received
        if counters.packets_received > self._packets_reported:
            self._report_at = min(self._report_at, now + REPORT_DELAY_S * self._slowness)

    def _note_loss(self, now: float) -> None:
        if now > self._lost_at + IN_USE_S:
            self._losing_since = now
        self._lost_at = now

    def _confirm(self, now: float) -> None:
        self._outages.end(now)
        self.confirmed, self._is_down, self.changed_at = True, False, now
        self.outward.restart()
        self.inward.restart()

    def _expected_s(self) -> float:
        if self.round_trip_s is None:
            return FIRST_ROUND_TRIP_S
        expected_s = self.round_trip_s + 2 * self._variation_s
        if max(self._traffic_at, self._used_at) + IN_USE_S < self._waiting_since:
            # An idle modem is slow to wake, and retries would eat up a small budget.
            return max(expected_s, min(self._idle_interval_s / 8, MAX_WAKING_S))
        return expected_s

    def _give_up_at(self) -> float:
        if not self.confirmed or self._unanswered < MIN_UNANSWERED:
            return math.inf
        return self._waiting_since + self._expected_s() + PATIENCE_S

    def _probe_due(self) -> float:
        if not self.confirmed:
            backoff_s = BUSY_INTERVAL_S * 2 ** min(self._unanswered // 2, 8)
            return self._probed_at + min(backoff_s, self._idle_interval_s, MAX_DOWN_INTERVAL_S)
        busy = self._traffic_at + self._linger_s > self._probed_at or self._outages.awaits_verdict
        interval_s = max(BUSY_INTERVAL_S * self._slowness, 0 if busy else self._idle_interval_s)
        regular = self._probed_at + interval_s
        if self._calling and self._arrived_at > self._probed_at:  # only a caller can mend that
            regular = min(regular, self._arrived_at + STOPPED_S)
        if self._calling and self._idle_interval_s > MAX_DOWN_INTERVAL_S:
            # Falling between the peer's probes, ours find a dead link sooner at the same cost.
            quiet_since = max(self._heard_at, self._probed_at)
            regular = min(regular, quiet_since + QUIET_SHARE * self._idle_interval_s)
        retry_at = self._probed_at + RETRY_INTERVAL_S * self._slowness
        return min(regular, max(self._waiting_since + self._expected_s(), retry_at))

    def _probe(self, now: float) -> Probe:
        self._serial = self._serial % 0xFFFF + 1
        self._probes.append((self._serial, now))
        self._probed_at = now
        self._waiting_since = min(self._waiting_since, now)
        self._unanswered += 1
        return Probe(self._serial)

    def _report(self, serial: int, now: float) -> Report:
        counters = self.counters
        self._packets_reported, self._report_at = counters.packets_received, math.inf
        self._reported_at = now
        totals = counters.highest_received, counters.received, counters.bytes_received
        highest, received, received_bytes = (total & 0xFFFFFFFF for total in totals)
        return Report(serial, highest, received, received_bytes, self.reaches_ground)

    def _time_round_trip(self, sample_s: float, now: float) -> None:
        """Smoothed as in TCP (RFC 6298)."""
        recent = self._round_trips_s
        recent.append((sample_s, now))
        while len(recent) > LEAST_OF and recent[0][1] < now - LEAST_OF_S:
            recent.popleft()
        self.least_round_trip_s = min(recent)[0]
        if self.round_trip_s is None:
            self.round_trip_s, self._variation_s = sample_s, sample_s / 2
        else:
            self._variation_s += (abs(sample_s - self.round_trip_s) - self._variation_s) / 4
            self.round_trip_s += (sample_s - self.round_trip_s) / 8
