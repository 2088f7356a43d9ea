"""An adjacent router or train, and our links to it."""

import logging
import math
from ipaddress import IPv4Network
from typing import Protocol

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.fastpath.core import Link, Session
from trainrouterd.fastpath.tables import span_of
from trainrouterd.ritp.link.adjacency import Adjacency, NewSession, Terms
from trainrouterd.ritp.link.advert_format import Advert
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.link.wire import LeadError
from trainrouterd.system.edges import monotonic
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

FORGET_AFTER_S = 60.0
CHALLENGE_S = 3.0


class Control(Protocol):
    """What decides where packets go: `Train` in a car, and `Network` elsewhere."""

    def review(self, peer: "Peer") -> None: ...
    def hear(self, peer: "Peer", adjacency: Adjacency, advert: Advert) -> None: ...


class Peer:
    """`train` is the name of a formation or a part, and `block` its formation's."""

    def __init__(
        self,
        node: Node,
        control: Control,
        holder: Holder,
        block: IPv4Network | None = None,
        train: str | None = None,
    ) -> None:
        self._pipeline, self._totals, self._control = node.pipeline, node.totals, control
        self.holder, self.block, self.train = holder, block, train
        self.incarnation: int | None = None
        self.reach: Advert | None = None
        """On a train: the ground routers that it says it reaches."""
        self.adjacencies: dict[tuple[str, bool], Adjacency] = {}
        self._up: set[Adjacency] = set()
        self._challenge: tuple[float, dict[Session, int]] = -math.inf, {}

    def add(self, holder: Holder, incarnation: int, terms: Terms, session: NewSession) -> Adjacency:
        """Take a finished handshake. A restart makes all the peer's old links worthless."""
        if holder != self.holder and any(each.confirmed for each in self._up):
            reason = f"{self.holder} is connected, and only one router of a formation can be"
            has_lead = self._challenge_holder()
            raise LeadError(reason, has_lead, is_checking=has_lead is None)
        if (holder, incarnation) != (self.holder, self.incarnation):
            self.close()
            self.holder, self.incarnation, self.reach = holder, incarnation, None
        slot = terms.key.medium, terms.calling
        if slot not in self.adjacencies and len(self.adjacencies) == MAX_MEDIA:
            self._make_room()
        if slot in self.adjacencies:
            self.adjacencies[slot].renew(terms, session)
        elif len(self.adjacencies) == MAX_MEDIA:
            raise RefusedError(f"{holder.name} has {MAX_MEDIA} links here already")
        else:
            peer_id = train_id(self.train) if self.train else tag_of(holder.name)
            block = span_of(self.block) if self.block else None
            link = Link(self._pipeline, peer_id, tag_of(terms.key.medium), block)
            if self.adjacencies:
                link.join(next(iter(self.adjacencies.values())).link)
            self.adjacencies[slot] = Adjacency(self._pipeline, terms, link, session, self)
            self.review()
        return self.adjacencies[slot]

    def _challenge_holder(self) -> bool | None:
        """True if it has answered since the last call. If it is dead, the next call will tell."""
        since, sent = self._challenge
        if monotonic() > since + CHALLENGE_S:
            self._challenge = since, sent = (
                monotonic(),
                {k.session: k.session.sent for k in self._up},
            )
        for adjacency in self._up:
            adjacency.check()
        return any(session.echoed > count for session, count in sent.items()) or None

    def _make_room(self) -> None:
        """A train says nothing when it loses a medium, as at an uncoupling."""
        for adjacency in list(self.adjacencies.values()):
            if adjacency.monitor.liveness.is_down:
                self.drop(adjacency)
                return
            adjacency.check()

    def close(self) -> None:
        while self.adjacencies:
            self._end(self.adjacencies.popitem()[1])
        self.review()

    def drop(self, adjacency: Adjacency) -> None:
        self.adjacencies = {
            slot: each for slot, each in self.adjacencies.items() if each is not adjacency
        }
        self._end(adjacency)
        self.review()

    def _end(self, adjacency: Adjacency) -> None:
        self._totals.note_end(adjacency.describe())
        adjacency.close()

    def hear(self, adjacency: Adjacency, advert: Advert) -> None:
        self._control.hear(self, adjacency, advert)

    def review(self) -> None:
        now = monotonic()
        for slot, adjacency in list(self.adjacencies.items()):
            quiet_since = max(adjacency.monitor.liveness.changed_at, adjacency.keyed_at)
            if not adjacency.confirmed and now > quiet_since + FORGET_AFTER_S:
                self._end(self.adjacencies.pop(slot))
        up = {each for each in self.adjacencies.values() if not each.monitor.liveness.is_down}
        for adjacency in up ^ self._up:
            log.info("%s is %s", adjacency.terms.key, "up" if adjacency in up else "down")
        self._up = up
        self._control.review(self)
