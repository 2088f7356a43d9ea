"""Whether a link carries a full-sized packet both ways. No I/O, and no clock.

A carrier may drop large datagrams with no ICMP error, while probes and handshakes pass. So the
train sends one of the full size, and the other end sends it back. It does so when a link comes up,
whenever traffic loses datagrams, and now and then on a link that has been found too narrow.
"""

import math

from trainrouterd.ritp.link.wire import FullSize, Message, TooNarrow

TRIES = 10
MIN_WAIT_S = 0.15
INTERVAL_S, NARROW_INTERVAL_S = 3.0, 60.0
MAX_SHARE = 0.01  # of the rate


class PathMtu:
    def __init__(self, mtu: int | None) -> None:
        """With no `mtu`, this end only answers."""
        self._mtu = mtu
        self.is_narrow = False
        self._tested_at = -math.inf
        self.check()

    def follow_traffic(self, lost_at: float, rate_bps: float, now: float) -> None:
        interval_s = NARROW_INTERVAL_S if self.is_narrow else INTERVAL_S
        interval_s = max(interval_s, 8 * (self._mtu or 0) / (MAX_SHARE * rate_bps))
        is_due = self.deadline == math.inf and now > self._tested_at + interval_s
        if is_due and (self.is_narrow or lost_at > self._tested_at):
            self.check()

    def check(self) -> None:
        self._tries_left = TRIES
        self.deadline = -math.inf if self._mtu else math.inf

    def tick(self, round_trip_s: float, is_swamped: bool, now: float) -> list[Message]:
        """A medium that others swamp loses long datagrams of any size, and so proves nothing."""
        if now < self.deadline or not self._mtu:
            return []
        if not self._tries_left:
            self.is_narrow, self.deadline = self.is_narrow or not is_swamped, math.inf
            return [] if is_swamped else [TooNarrow()]
        self._tries_left, self._tested_at = self._tries_left - 1, now
        self.deadline = now + max(MIN_WAIT_S, 2 * round_trip_s)
        return [FullSize(self._mtu, is_answer=False)]

    def receive(self, message: FullSize) -> list[Message]:
        if not message.is_answer:
            return [message._replace(is_answer=True)]
        self.is_narrow, self.deadline = False, math.inf
        return []
