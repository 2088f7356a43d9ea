"""Everything that is measured on one link, within its probe budget. No I/O, and no clock."""

from trainrouterd.ritp.liveness import Counters, Liveness
from trainrouterd.ritp.messages import Message, Probe, Report
from trainrouterd.ritp.rate import RateMeter
from trainrouterd.ritp.selection import Candidate

UNMETERED_BUDGET_BPS = 256_000.0
METERED_BUDGET_BPS = 90e6 * 8 / (30 * 86400)  # 90 MB a month
LIVENESS_SHARE = 0.6


class Monitor:
    def __init__(
        self, medium: str, metered: bool, budget_bps: float, counters: Counters, now: float
    ) -> None:
        self._medium, self._metered = medium, metered
        own_bps = budget_bps / 2  # the other end probes as much as we do
        self.liveness = Liveness(counters, own_bps * LIVENESS_SHARE, metered, now)
        self.rates = RateMeter(own_bps * (1 - LIVENESS_SHARE))

    @property
    def deadline(self) -> float:
        return min(self.liveness.deadline, self.rates.deadline(self.liveness.confirmed))

    def receive(self, message: Message, stamp_ns: int, now: float) -> list[Message]:
        if isinstance(message, Probe | Report):
            return self.liveness.receive(message, now)
        return self.rates.receive(message, stamp_ns, now)

    def tick(self, now: float) -> list[Message]:
        return self.liveness.tick(now) + self.rates.tick(self.liveness.confirmed, now)

    def candidate(self, now: float) -> Candidate:
        return Candidate(
            medium=self._medium,
            confirmed=self.liveness.confirmed,
            steady=self.liveness.is_steady(now),
            rate_bps=self.rates.outward.rate_bps or 0,
            loss=self.liveness.outward.loss,
            metered=self._metered,
        )
