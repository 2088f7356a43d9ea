"""A router's side of IGMP on one LAN. No I/O, and no clock.

- It is the lightweight router of RFC 5790. A membership is of a group from one source, or from any.
  A host that only excludes some sources gets them all, and drops those itself.
- The lowest address on the LAN asks. The other routers listen, and keep to its timers.
- Asking or not, we advertise ourselves, or a snooping switch would send us no report or data.
- A full table floods the LAN, because a member must never go without.
"""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple, Protocol

from trainrouterd.fastpath.core import MAX_MEMBERSHIPS
from trainrouterd.formation import igmp
from trainrouterd.formation.igmp import Kind, Query, Record, Report, Solicitation

log = logging.getLogger(__name__)

ANY_SOURCE = 0
FIRST_GROUP, LAST_GROUP = 0xE0000100, 0xEFFFFFFF  # of those that may leave a LAN
STARTUP_QUERIES, STARTUP_INTERVAL_S, STARTUP_RESPONSE_S = 3, 1.0, 0.2
LAST_MEMBER_S = 0.5
ADVERTISE_S = 20
SWEEP_S = 0.1  # the table is read no more often
MAX_GROUP_QUERIES = 64  # in one sweep; past that, one query asks about every group


class Timers(NamedTuple):
    robustness: int
    interval_s: int
    response_s: float

    @property
    def membership_s(self) -> float:
        return self.robustness * self.interval_s + self.response_s


OURS = Timers(3, 20, 5.0)
USUAL = Timers(2, 125, 10.0)


class Table(Protocol):
    flooding: bool

    def join(self, group: int, source: int) -> None: ...
    def leave(self, group: int, source: int) -> None: ...


@dataclass
class Membership:
    expires_at: float
    ask_at: float = math.inf
    """Set while we ask whether a member remains."""
    v1_host_until: float = -math.inf
    record: int = 0
    """The number of the last record that named it."""


class Querier:
    def __init__(self, router: int, version: int, table: Table, now: float) -> None:
        self.router, self.version, self._table = router, version, table
        self.groups: dict[int, dict[int, Membership]] = {}
        self._count = self._records = 0
        self._left: dict[int, tuple[int, float]] = {}
        """By group: the number and time of a record that left every source but those it named."""
        self._sweep_at, self._swept_at, self._full_until = math.inf, -math.inf, -math.inf
        self._warned = False
        self.start(now)

    def start(self, now: float) -> None:
        """Call it again when the LAN comes back."""
        self.querier, self._timers = self.router, OURS
        self._query_at = self._advertise_at = now
        self._startup_queries = STARTUP_QUERIES

    def close(self) -> None:
        for group, sources in self.groups.items():
            for source in sources:
                self._table.leave(group, source)

    @property
    def deadline(self) -> float:
        sweep_at = max(self._sweep_at, self._swept_at + SWEEP_S)
        return min(self._query_at, self._advertise_at, sweep_at)

    def receive(self, sender: int, data: bytes, now: float) -> None:
        """Raises ValueError for a message that cannot be read."""
        match message := igmp.decode(data):
            case Report():
                for record in message.records:
                    if FIRST_GROUP <= record.group <= LAST_GROUP:
                        self._take_record(record, message.version, now)
            case Query():
                self._take_query(sender, message, now)
            case Solicitation():
                self._advertise_at = min(self._advertise_at, now + STARTUP_INTERVAL_S)

    def _take_record(self, record: Record, version: int, now: float) -> None:
        kind, group, named = record.kind, record.group, set(record.sources) - {ANY_SOURCE}
        self._records += 1
        if kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE):
            self._renew(group, ANY_SOURCE, version, now)
        elif kind is Kind.BLOCK:
            self._doubt(group, named, now)
        else:
            for source in named:
                self._renew(group, source, version, now)
            # The sweep finds the other sources, so that a record costs no more than its size.
            if kind is Kind.TO_INCLUDE and group in self.groups and self.querier == self.router:
                self._left[group], self._sweep_at = (self._records, now), now

    def _renew(self, group: int, source: int, version: int, now: float) -> None:
        until = now + self._timers.membership_s
        self._sweep_at = min(self._sweep_at, until)
        if source not in self.groups.get(group, ()):
            if self._count == MAX_MEMBERSHIPS:
                if not self._table.flooding:
                    log.warning("the LAN has over %d memberships: it gets every group", self._count)
                self._table.flooding, self._full_until = True, until
                return
            self._count += 1
            self.groups.setdefault(group, {})[source] = Membership(until)
            self._table.join(group, source)
        known = self.groups[group][source]
        known.expires_at, known.ask_at, known.record = until, math.inf, self._records
        if version == 1:
            known.v1_host_until = until

    def _doubt(self, group: int, sources: Iterable[int], now: float) -> None:
        """A host has left. One of version 1 would not say in time that it remains."""
        for known in self._known(group, sources) if self.querier == self.router else ():
            if known.ask_at == math.inf and known.v1_host_until <= now:
                known.ask_at = self._sweep_at = now
                known.expires_at = now + OURS.robustness * LAST_MEMBER_S

    def _known(self, group: int, sources: Iterable[int]) -> Iterator[Membership]:
        return filter(None, map(self.groups.get(group, {}).get, sources))

    def _take_query(self, sender: int, query: Query, now: float) -> None:
        if (query.version, self.version) == (2, 3) and not self._warned:
            self._warned = True
            log.warning(
                '%s asks in IGMP version 2; if it knows no later one, set multicast.igmp = "v2"',
                IPv4Address(sender),
            )
        if not 0 < sender < self.router:  # a switch with no address stands in no election
            return
        before = self._timers
        self.querier, self._startup_queries = sender, 0
        self._timers = timers = Timers(
            query.robustness or USUAL.robustness,
            query.interval_s or USUAL.interval_s,
            USUAL.response_s if query.group else max(query.response_s, LAST_MEMBER_S),
        )
        self._query_at = now + timers.membership_s - timers.response_s / 2
        if before is OURS:  # its next general query may be further off than ours was
            for sources in self.groups.values():
                for known in sources.values():
                    known.expires_at, known.ask_at = now + timers.membership_s, math.inf
        if not query.keep_timers:
            until = now + timers.robustness * max(query.response_s, LAST_MEMBER_S)
            for known in self._known(query.group, query.sources or [ANY_SOURCE]):
                known.expires_at = min(known.expires_at, until)
                self._sweep_at = min(self._sweep_at, until)

    def due(self, now: float) -> list[bytes]:
        """The IP packets to send."""
        packets, queries = [], []
        if now >= self._advertise_at:
            self._advertise_at = now + (
                STARTUP_INTERVAL_S if self._startup_queries else ADVERTISE_S
            )
            timers = self._timers.interval_s, self._timers.robustness
            packets.append(igmp.advertisement_packet(self.router, ADVERTISE_S, *timers))
        if now >= self._query_at:
            queries.append(self._general_query(now))
        if now >= max(self._sweep_at, self._swept_at + SWEEP_S):
            found = list(self._sweep(now))
            queries += found if len(found) <= MAX_GROUP_QUERIES else [self._query(LAST_MEMBER_S)]
        return packets + [igmp.query_packet(self.router, each) for each in queries]

    def _general_query(self, now: float) -> Query:
        if self.querier != self.router:
            self.start(now)
        self._startup_queries = max(0, (starting := self._startup_queries) - 1)
        self._query_at = now + (STARTUP_INTERVAL_S if self._startup_queries else OURS.interval_s)
        return self._query(STARTUP_RESPONSE_S if starting else OURS.response_s)

    def _query(self, response_s: float, group: int = 0, sources: Iterable[int] = ()) -> Query:
        timers = OURS.robustness, OURS.interval_s
        return Query(self.version, response_s, group, tuple(sources), *timers)

    def _sweep(self, now: float) -> Iterator[Query]:
        self._table.flooding = now < self._full_until
        while self._left:
            group, (record, at) = self._left.popitem()
            sources = self.groups[group]
            self._doubt(group, [each for each in sources if sources[each].record < record], at)
        self._swept_at, self._sweep_at = now, self._full_until if self._table.flooding else math.inf
        for group, sources in list(self.groups.items()):
            doubted = []
            for source, known in list(sources.items()):
                if now >= known.expires_at:
                    del sources[source]
                    self._count -= 1
                    self._table.leave(group, source)
                    continue
                if now >= known.ask_at:
                    known.ask_at = now + LAST_MEMBER_S
                    doubted.append(source)
                self._sweep_at = min(self._sweep_at, known.expires_at, known.ask_at)
            if not sources:
                del self.groups[group]
            if ANY_SOURCE in doubted or len(doubted) > igmp.MAX_SOURCES:
                yield self._query(LAST_MEMBER_S, group)  # members of any kind answer this one
            elif doubted:
                yield self._query(LAST_MEMBER_S, group, doubted)
