"""All that is measured and said on one link, within its probe budget. No I/O, and no clock."""

import math

from trainrouterd.ritp.link.advert_format import Advert
from trainrouterd.ritp.link.candidate import Candidate, Key
from trainrouterd.ritp.link.courier import Courier
from trainrouterd.ritp.link.liveness import FIRST_ROUND_TRIP_S, Counters, Liveness
from trainrouterd.ritp.link.path_mtu import PathMtu
from trainrouterd.ritp.link.rate import RateMeter
from trainrouterd.ritp.link.throttle import Throttle
from trainrouterd.ritp.link.wire import (
    Burst,
    Capacity,
    FullSize,
    Message,
    Probe,
    Receipt,
    Report,
    TooNarrow,
)

UNMETERED_BUDGET_BPS = 256_000.0
METERED_BUDGET_BPS = 80e6 * 8 / (30 * 86400)  # 80 MB a month
LIVENESS_SHARE = 0.6
REPORT_SHARE, MAX_REPORT_BPS = 0.1, 250.0


def report_bps(budget_bps: float) -> float:
    """What a metered link's budget leaves for a router's reports to the ground."""
    return min(REPORT_SHARE * budget_bps, MAX_REPORT_BPS)


def burst_bps(budget_bps: float, metered: bool) -> float:
    """For one end. New keys and early probes take about as much as reports."""
    return (budget_bps * (1 - LIVENESS_SHARE) - 2 * report_bps(budget_bps) * metered) / 2


class Monitor:
    def __init__(
        self,
        metered: bool,
        calling: bool,
        budget_bps: float,
        counters: Counters,
        now: float,
        mtu: int | None = None,
    ) -> None:
        own_bps = budget_bps / 2  # the other end probes as much as we do
        self.liveness = Liveness(counters, own_bps * LIVENESS_SHARE, metered, calling, now)
        self.rates = RateMeter(burst_bps(budget_bps, metered))
        self.courier, self.path_mtu = Courier(), PathMtu(mtu)
        self._ways = self.rates.outward, self.rates.inward
        self._throttles = Throttle(), Throttle()

    @property
    def deadline(self) -> float:
        confirmed = self.liveness.confirmed
        others = min(self.courier.deadline, self.path_mtu.deadline) if confirmed else math.inf
        return min(self.liveness.deadline, self.rates.deadline(confirmed), others)

    def receive(self, message: Message, stamp_ns: int, now: float) -> list[Message]:
        if isinstance(message, Advert):
            return [Receipt(message.subject, message.serial)]
        if isinstance(message, Receipt):
            self.courier.settle(*message)
            return []
        if isinstance(message, FullSize):
            return self.path_mtu.receive(message)
        if isinstance(message, Capacity):
            self.rates.inward.fill(message.rate_bps, now)
            return []
        if isinstance(message, TooNarrow):
            self._forget_loss()
            return []
        if isinstance(message, Probe | Report):
            self.rates.inward.count(self.liveness.counters.bytes_received, now)
            if isinstance(message, Report):
                self.rates.outward.count(message.received_bytes, now)
            return self.liveness.receive(message, now)
        return self.rates.receive(message, stamp_ns, now) if isinstance(message, Burst) else []

    def tick(self, now: float) -> list[Message]:
        is_in_use = self.liveness.is_in_use(now)
        if rates_bps := [each.rate_bps for each in self._ways if each.rate_bps]:
            self.liveness.fit(min(rates_bps))
            if is_in_use:
                self.path_mtu.follow_traffic(self.liveness.lost_at, min(rates_bps), now)
        messages = self.liveness.tick(now)
        if self.liveness.confirmed:
            round_trip_s = self.liveness.round_trip_s or FIRST_ROUND_TRIP_S
            messages += self.courier.tick(round_trip_s, now)
            messages += self.path_mtu.tick(round_trip_s, self.rates.is_swamped, now)
            if any(isinstance(message, TooNarrow) for message in messages):
                self._forget_loss()
        else:
            self.path_mtu.check()
        return messages + self.rates.tick(self.liveness.confirmed, now, is_in_use)

    def wants_new_port(self, now: float) -> bool:
        """Ask this about twice a second, and take a new source port for each True."""
        liveness = self.liveness
        meters = liveness.outward, liveness.inward
        wishes = [
            throttle.wants_new_port(
                way.traffic_bps, liveness.confirmed and (way.is_full or meter.is_lossy), now
            )
            for way, meter, throttle in zip(self._ways, meters, self._throttles, strict=True)
        ]
        for throttle in self._throttles if any(wishes) else ():
            throttle.note_new_port(now)
        return any(wishes)

    def _forget_loss(self) -> None:
        self.liveness.outward.forget()
        self.liveness.inward.forget()

    def standing(self, now: float) -> object:
        """Whenever this changes, the choice of links must be looked at again at once."""
        liveness = self.liveness
        return (
            liveness.confirmed,
            liveness.is_stalled,
            liveness.is_steady(now),
            liveness.is_in_use(now)
            and (
                liveness.doubt(now),
                liveness.outward.is_lossy,
                liveness.inward.is_lossy,
                round(liveness.outward.loss, 2),
            ),
            liveness.peer_reaches_ground,
            self.rates.results,
            self.path_mtu.is_narrow,
        )

    def candidate(self, key: Key, cost: float, now: float, *, inward: bool = False) -> Candidate:
        liveness = self.liveness
        meter = liveness.inward if inward else liveness.outward
        return Candidate(
            key=key,
            rate_bps=(self.rates.inward if inward else self.rates.outward).rate_bps or 0,
            loss=meter.loss,
            passing_loss=meter.loss - meter.lasting_loss,
            cost=cost,
            round_trip_s=liveness.least_round_trip_s,
            confirmed=liveness.is_usable,
            stalled=liveness.is_stalled,
            steady=liveness.is_steady(now),
            returning=liveness.is_returning(now),
            is_lossy=meter.is_lossy and liveness.doubt(now) is not None,
            reaches_ground=liveness.peer_reaches_ground,
            doubt=liveness.doubt(now) if liveness.is_in_use(now) else None,
        )
