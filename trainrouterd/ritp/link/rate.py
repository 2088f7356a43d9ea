"""A medium's rate each way. No I/O, and no clock.

While traffic fills the link, the rate is what that achieves. Otherwise it comes from bursts.

The sender sends a burst and an end mark. If n parts arrive between t1 and t2, then n - 1 of them
crossed the medium in that time, and that gives the rate. The published formula counts all n.

A burst is shorter where it would hold up traffic. One that arrives all at once is checked by a long
one.
"""

import math

from trainrouterd.fastpath.tables import Steering
from trainrouterd.ritp.link.estimate import AT_ONCE_BPS, TRAFFIC_WINDOW_S, Estimate
from trainrouterd.ritp.link.wire import (
    Burst,
    BurstEnd,
    BurstPart,
    BurstResult,
    Capacity,
    Message,
    bits_on_air,
)

PARTS, LEAST_PARTS, LONG_PARTS = 12, 3, 64
MAX_HOLD_UP_S = 0.02
LONG_INTERVAL_S = 30.0
BURST_BITS = PARTS * bits_on_air(BurstPart) + bits_on_air(BurstEnd) + bits_on_air(BurstResult)
MIN_INTERVAL_S = 2.0
MAX_SHARE = 0.02  # of the medium's own rate
SLOWEST_BPS = 500_000  # as far as that share goes: a medium that is full now may soon be free
END_MARK_WAIT_S = 0.5
SURPRISE = 1.5  # a sample this many times off the estimate is checked at once
RECHECK_S = 0.1
# On a small budget a new link takes its time, or a fleet that returns at once would swamp us.
SETTLING_SHARE = 0.05
MAX_SETTLING_S = 30.0
# Traffic fills a link if it waits for this share of the time, and if a queue shows for that share.
BUSY_SHARE, FULL_SHARE = 0.7, 0.2
MIN_SPREAD_NS = 10_000  # a network card may hand over a fast burst with a single timestamp


class RateMeter:
    def __init__(self, budget_bps: float) -> None:
        self._budget_bps = budget_bps
        self.outward, self.inward = Estimate(), Estimate()
        self._bursts_sent = self.results = 0
        self._burst_at = self._paid_until = -math.inf
        self._long_at, self._wants_long = -math.inf, False
        self._is_in_use = False
        self._parts_sent, self._loses_out, self._loses_in = PARTS, False, False
        self._steered: tuple[Steering, float] | None = None

        self._arriving: int | None = None
        self._arrived = self._first_ns = self._last_ns = 0
        self._close_at = math.inf

    @property
    def is_swamped(self) -> bool:
        """Whether the last burst either way was mostly lost, though its parts fit any medium."""
        return self._loses_out or self._loses_in

    def deadline(self, confirmed: bool) -> float:
        return min(self._close_at, self._burst_at if confirmed else math.inf)

    def follow_traffic(self, steering: Steering, now: float) -> list[Message]:
        before, since = self._steered = self._steered or (steering, now)
        if now < since + TRAFFIC_WINDOW_S:
            return []
        self._steered = steering, now
        busy_s, full_s = steering.busy_s - before.busy_s, steering.full_s - before.full_s
        if busy_s < BUSY_SHARE * (now - since) or full_s < FULL_SHARE * busy_s:
            return []
        rate_bps = (
            8 * (steering.delivered_bytes - before.delivered_bytes) / max(busy_s, now - since)
        )
        self.outward.fill(rate_bps, now)
        self.results += 1
        self._burst_at = max(self._burst_at, now + 2 * TRAFFIC_WINDOW_S + RECHECK_S)
        return [Capacity(round(rate_bps))]

    def tick(self, confirmed: bool, now: float, is_in_use: bool = False) -> list[Message]:
        self._is_in_use = is_in_use
        self.outward.age(now)
        self.inward.age(now)
        messages = self._close() if now >= self._close_at else []
        if confirmed and now >= self._burst_at:
            self._bursts_sent += 1
            parts = self._parts_sent = self._parts(now)
            interval_s = max(self._interval_s(), self._cost_s() * parts / PARTS)
            self._burst_at = self._paid_until = max(self._paid_until, now) + interval_s
            if not self.outward.is_settled:  # if this one is lost, do not wait out the budget
                self._burst_at = min(self._burst_at, now + 2 ** min(self._bursts_sent, 16))
            burst = self._bursts_sent & 0xFFFF
            messages += [*[BurstPart(burst)] * parts, BurstEnd(burst)]
        return messages

    def receive(self, message: Burst, stamp_ns: int, now: float) -> list[Message]:
        if isinstance(message, BurstPart):
            self._note_part(message.burst, stamp_ns, now)
        elif isinstance(message, BurstEnd):
            if message.burst != self._arriving:  # every part was lost
                self._arriving, self._arrived, self._close_at = message.burst, 0, now
            return self._close()
        elif message.burst == self._bursts_sent & 0xFFFF:
            self._note_result(message, now)
        return []

    def _parts(self, now: float) -> int:
        if self._wants_long:
            self._long_at, self._wants_long = now, False
            return LONG_PARTS
        if not (self._is_in_use and self.outward.rate_bps):
            return PARTS
        fitting = MAX_HOLD_UP_S * self.outward.rate_bps / bits_on_air(BurstPart)
        return max(LEAST_PARTS, min(int(fitting), PARTS))

    def _cost_s(self) -> float:
        """How long an ordinary burst takes to pay for."""
        slowest_bps = SLOWEST_BPS / (LEAST_PARTS if self._is_in_use else 1)
        rate_bps = max(self.outward.rate_bps or 0, slowest_bps)
        return BURST_BITS / min(self._budget_bps, MAX_SHARE * rate_bps)

    def _interval_s(self) -> float:
        return max(MIN_INTERVAL_S, self._cost_s())

    def _note_result(self, result: BurstResult, now: float) -> None:
        sample_bps, self._loses_out = result.rate_bps, 2 * result.arrived <= self._parts_sent
        self.outward.add(sample_bps, result.arrived > PARTS)
        self._wants_long = sample_bps > AT_ONCE_BPS and now > self._long_at + LONG_INTERVAL_S
        self.results += 1
        if not self.outward.is_settled:  # a new link's first samples are outside the budget
            wait_s = min(max(RECHECK_S, SETTLING_SHARE * self._interval_s()), MAX_SETTLING_S)
            self._burst_at = self._paid_until = now + wait_s
            return
        self._burst_at = self._paid_until
        surprising = not 1 / SURPRISE < sample_bps / (self.outward.rate_bps or 1) < SURPRISE
        surprising &= self.outward.is_steady
        if surprising and self._paid_until <= now + self._interval_s():  # borrow one burst at most
            self._burst_at = now + RECHECK_S

    def _note_part(self, burst: int, stamp_ns: int, now: float) -> None:
        if burst != self._arriving:
            self._arriving, self._arrived, self._first_ns = burst, 0, stamp_ns
        elif self._close_at == math.inf:
            return  # overtaken by its end mark
        self._arrived = min(self._arrived + 1, 0xFFFF)
        self._last_ns = stamp_ns
        self._close_at = now + END_MARK_WAIT_S

    def _close(self) -> list[Message]:
        if self._arriving is None or self._close_at == math.inf:
            return []
        self._close_at = math.inf
        spread_ns = self._last_ns - self._first_ns
        if spread_ns < 0 and self._arrived:  # the wall clock has stepped
            return []
        bits = max(0, self._arrived - 1) * bits_on_air(BurstPart)
        rate_bps = bits * 10**9 // max(spread_ns, MIN_SPREAD_NS)
        self._loses_in = self._arrived < LEAST_PARTS
        self.inward.add(rate_bps, self._arrived > PARTS)
        return [BurstResult(self._arriving, self._arrived, rate_bps)]
