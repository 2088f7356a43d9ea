"""Keeps one link: joins its monitor to the fast path and the clock, and renews its sessions.

When keys are renewed, the old session goes on receiving for a while, so nothing in flight is lost.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol

from cryptography.x509 import Certificate

from trainrouterd.fastpath.core import Drop, Link, Pipeline, Session
from trainrouterd.ritp.link import wire
from trainrouterd.ritp.link.advert_format import Advert
from trainrouterd.ritp.link.candidate import Candidate, Key
from trainrouterd.ritp.link.liveness import BUSY_INTERVAL_S
from trainrouterd.ritp.link.monitor import Monitor
from trainrouterd.ritp.link.totals import TOTALS
from trainrouterd.ritp.link.wire import Ability, Closing, Fragmented, FullSize, Message
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic

OVERLAP_S = 10.0
FIRST_WAIT_S = 1.0  # the caller speaks first: until it does, it may not have the keys
REVIEW_S = 0.5  # how often figures that merely drift are looked at
MEASURED_SHARE = 0.85
MIN_SHAPE_BPS = 100_000
WORST_PRIORITY = 7
GOODBYES = 3  # nothing confirms one

NewSession = Callable[[Link], Session]


@dataclass(frozen=True)
class Terms:
    """How this end is to treat a link."""

    key: Key
    calling: bool
    metered: bool
    probe_budget_bps: float
    shape: float | Literal["measured", "off"] | None
    """None is "measured" too, but leaves a link to an older router unshaped."""
    copy_dscp: bool
    cost: float
    shared: frozenset[Ability]
    """What both ends can do."""
    mtu: int | None = None
    """The size of packet to try it with."""
    worst_priority: int | None = None
    """That it carries, if its medium is past its quota."""
    yields: bool = False
    """It gives way to other links on its medium."""
    zones: frozenset[int] | None = None
    """The tags of those that the other end has ports for, if it is a ground router."""


class Owner(Protocol):
    def review(self) -> None: ...
    def drop(self, adjacency: "Adjacency") -> None: ...
    def hear(self, adjacency: "Adjacency", advert: Advert) -> None: ...


class Adjacency:
    def __init__(
        self, pipeline: Pipeline, terms: Terms, link: Link, session: NewSession, owner: Owner
    ) -> None:
        self._pipeline, self._owner = pipeline, owner
        self.terms, self.link = terms, link
        self._alarm, self._overlap = Alarm(self.tick), Alarm(self._drop_spare)
        self._spare: Session | None = None  # the next session or the last one, receiving only
        self._spare_is_next = False
        self._earlier: Counter[str] = Counter()
        self.session = link.session = self._opened(session(link))
        self.keyed_at = now = monotonic()
        self.monitor = Monitor(
            terms.metered, terms.calling, terms.probe_budget_bps, self.session, now, terms.mtu
        )
        self._standing: object = None
        self._reviewed_at = now
        self._fragmented = 0
        self.uses: set[str] = set()
        """The policies that have chosen it."""
        self.certificate: Certificate | None = None
        self._steer()
        self._alarm.set(now if terms.calling else now + FIRST_WAIT_S)

    @property
    def confirmed(self) -> bool:
        return self.monitor.liveness.confirmed

    def candidate(self, now: float, *, inward: bool = False) -> Candidate:
        link = self.monitor.candidate(self.terms.key, self.terms.cost, now, inward=inward)
        return link._replace(
            over_quota=self.terms.worst_priority is not None,
            bonds=self.has_feedback,
            is_watched=self.has_feedback,
        )

    @property
    def has_feedback(self) -> bool:
        return Ability.FEEDBACK in self.terms.shared

    def renew(self, terms: Terms, session: NewSession) -> None:
        """Take new keys. A listener waits until the caller uses them."""
        self.terms, self._standing = terms, None
        self._drop_spare()
        self._spare, self._spare_is_next = self._opened(session(self.link)), True
        self._overlap.set(monotonic() + OVERLAP_S)
        if self.terms.calling:
            self._switch()

    def restrict(self, worst_priority: int | None) -> None:
        self.terms = replace(self.terms, worst_priority=worst_priority)
        self._steer()
        self._owner.review()

    def tell(self, advert: Advert) -> None:
        self.monitor.courier.owe(advert)
        self.wake()

    def wake(self) -> None:
        """Something other than this link has given its monitor a reason to speak."""
        if self.confirmed:
            self._alarm.set(self.monitor.deadline)

    def check(self) -> None:
        """Probe at once."""
        self.monitor.liveness.check(monotonic())
        self.wake()

    def say_goodbye(self) -> None:
        if Ability.CLOSING in self.terms.shared:
            self._send([Closing()] * GOODBYES)

    def close(self) -> None:
        self._alarm.cancel()
        self._drop_spare()
        self._release(self.session)
        self.link.session = None

    def _opened(self, session: Session) -> Session:
        session.on_control = partial(self._receive, session)
        session.on_news = self.tick
        self.link.keeps_home = Ability.HOME in self.terms.shared
        self.link.takes_zones = Ability.ZONES in self.terms.shared
        session.peer_reassembles = Ability.PARTS in self.terms.shared
        session.has_feedback = self.has_feedback
        self._pipeline.sessions.add(session)
        return session

    def _release(self, session: Session) -> None:
        self._pipeline.sessions.remove(session)
        session.on_control = session.on_news = None
        self._earlier.update({name: getattr(session, name) for name in TOTALS})

    def _drop_spare(self) -> None:
        self._overlap.cancel()
        if self._spare:
            self._release(self._spare)
            self._spare = None

    def _switch(self) -> None:
        assert self._spare
        self.session, self._spare, self._spare_is_next = self._spare, self.session, False
        self.link.session = self.session
        self._fragmented = 0
        self.keyed_at = monotonic()
        self._overlap.set(self.keyed_at + OVERLAP_S)
        self.monitor.liveness.restart(self.session)
        if self.monitor.path_mtu.is_narrow:
            self.monitor.path_mtu.check()
        self.tick()

    def _receive(self, session: Session, data: bytes, stamp_ns: int) -> None:
        if session is self._spare and self._spare_is_next:
            self._switch()
        message = wire.decode(data)
        if message is None:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
        elif isinstance(message, Fragmented):
            session.path_fragments = True
        elif isinstance(message, Closing):
            if session is self.link.session:
                self._owner.drop(self)
        elif session is self.link.session:
            self._send(self.monitor.receive(message, stamp_ns, monotonic()))
            if isinstance(message, Advert):
                self._owner.hear(self, message)
                self._standing = None
            if not isinstance(message, wire.BurstPart):
                self.tick()

    def tick(self) -> None:
        if not self.link.session:
            return  # closed by an earlier event of the same batch
        now = monotonic()
        self._send(self.monitor.tick(now))
        deadline = self.monitor.deadline
        self._alarm.set(deadline)
        self.session.watching_traffic = deadline > now + 2 * BUSY_INTERVAL_S
        self.session.watching_gaps = not self.monitor.liveness.has_gap_to_report

        standing = self.monitor.standing(now)
        is_news = standing != self._standing or (self.session.fragmented and not self._fragmented)
        if is_news or now >= self._reviewed_at + REVIEW_S:
            self._standing, self._reviewed_at = standing, now
            self._steer()
            self._send(self.monitor.rates.follow_traffic(self.link.in_flight.figures(), now))
            self._report_fragments()
            self._owner.review()

    def _report_fragments(self) -> None:
        """For as long as they come, since a report may be lost."""
        before, self._fragmented = self._fragmented, self.session.fragmented
        if self._fragmented > before and Ability.PARTS in self.terms.shared:
            self._send([Fragmented()])

    def _send(self, outgoing: list[Message]) -> None:
        for message in outgoing:
            self.session.send_control(wire.encode(message), isinstance(message, FullSize))

    @property
    def usable_bps(self) -> float | None:
        measured_bps = self.monitor.rates.outward.rate_bps
        return None if measured_bps is None else max(MIN_SHAPE_BPS, MEASURED_SHARE * measured_bps)

    def _steer(self) -> None:
        terms, link, liveness = self.terms, self.link, self.monitor.liveness
        link.is_metered, link.copies_dscp = terms.metered, terms.copy_dscp
        link.worst_priority = (
            WORST_PRIORITY if terms.worst_priority is None else terms.worst_priority
        )
        link.in_flight.yields = terms.yields
        link.is_steered = self.has_feedback and terms.shape in (None, "measured")
        if terms.shape == "measured" and not self.has_feedback:
            link.shape(self.usable_bps or 0)
        else:
            link.shape(terms.shape if isinstance(terms.shape, float) else 0)
        link.measured_bps = rate_bps = self.monitor.rates.outward.rate_bps or 0
        if liveness.round_trip_s:
            link.in_flight.expect(liveness.least_round_trip_s, rate_bps)

    def describe(self) -> dict[str, Any]:
        liveness, rates = self.monitor.liveness, self.monitor.rates
        state = "returning" if liveness.is_returning(monotonic()) else "up"
        state = "down" if liveness.is_down else "stalled" if liveness.is_stalled else state
        sessions = [self.session, self._spare] if self._spare else [self.session]
        return {
            "peer": self.terms.key.router,
            "medium": self.terms.key.medium,
            "state": state,
            "endpoint": str(self.session.peer_endpoint),
            "transport": "tcp" if self.session.peer_endpoint.is_on_tcp else "udp",
            "chosen_for": sorted(self.uses),
            "round_trip_ms": liveness.round_trip_s and round(liveness.round_trip_s * 1000, 2),
            "queued_ms": round(1000 * self.link.in_flight.figures().queued_s, 1)
            if self.has_feedback and liveness.is_in_use(monotonic())
            else None,
            "rate_out_bps": rates.outward.rate_bps,
            "rate_in_bps": rates.inward.rate_bps,
            "loss_out": round(liveness.outward.loss, 4),
            "loss_in": round(liveness.inward.loss, 4),
            **{n: self._earlier[n] + sum(getattr(each, n) for each in sessions) for n in TOTALS},
            "worst_priority": self.terms.worst_priority,
            "problem": None,
        }


def describe_unlinked(router: str | None, medium: str, endpoint: str) -> dict[str, Any]:
    """The same fields as `Adjacency.describe` gives, for a router that has not answered."""
    unknown = (
        "transport",
        "round_trip_ms",
        "queued_ms",
        "rate_out_bps",
        "rate_in_bps",
        "loss_out",
        "loss_in",
        "worst_priority",
    )
    known = {"peer": router, "medium": medium, "state": "connecting", "endpoint": endpoint}
    return known | {"chosen_for": []} | dict.fromkeys(unknown) | dict.fromkeys(TOTALS, 0)
