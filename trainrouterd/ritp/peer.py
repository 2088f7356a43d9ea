"""The router at the other end of a tunnel: its links, and which of them carry traffic."""

import logging
from collections.abc import Iterator
from ipaddress import IPv4Network
from time import monotonic
from typing import Any

from trainrouterd.addressing import Plan, tag_of
from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.fastpath.core import Pipeline, Policy, Session, Tunnel
from trainrouterd.fastpath.tables import span_of
from trainrouterd.ritp import selection
from trainrouterd.ritp.blocks import translations
from trainrouterd.ritp.link import TOTALS, Link
from trainrouterd.ritp.messages import Greeting
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

FORGET_AFTER_S = 60.0
USES = {Policy.ALL_MEDIA: "duplicate", Policy.BEST_RATE: "rate", Policy.LEAST_LOSS: "loss"}


class Peer:
    """A car has one, the ground; the ground has one for each block. `plan` is a car's."""

    def __init__(self, pipeline: Pipeline, own_name: str, plan: Plan | None) -> None:
        self._pipeline = pipeline
        self._plan = plan
        self.tunnel = Tunnel(tag_of(own_name))
        self.name: str | None = None
        self._incarnation = 0
        self.links: dict[str, Link] = {}
        self._choice: selection.Choice = {}
        self._in_use: list[Session] = []
        self._up: set[str] = set()

    def meet(self, name: str, incarnation: int, mtu: int, block: IPv4Network) -> None:
        """Note who has finished a handshake. A restart makes all its old links worthless."""
        if (name, incarnation) == (self.name, self._incarnation):
            return
        if name != self.name and self._up:
            raise RefusedError(f"{self.name} already serves {block}, and only one router can")
        self.close()
        self.name, self._incarnation = name, incarnation
        outward, inward = translations(self._plan, block) if self._plan else (None, None)
        self.tunnel.meet(tag_of(name), mtu, span_of(block), outward, inward)

    def add(self, terms: Greeting, session: Session, *, peer_is_ready: bool) -> None:
        if link := self.links.get(terms.medium):
            link.renew(session, peer_is_ready=peer_is_ready)
        elif len(self.links) == MAX_MEDIA:
            raise RefusedError(f"{self.name} has {MAX_MEDIA} media already")
        else:
            self.links[terms.medium] = Link(self._pipeline, terms, session, self._review)
            if peer_is_ready:
                self.links[terms.medium].begin()

    def close(self) -> None:
        while self.links:
            self.links.popitem()[1].close()
        self._review()

    def _review(self) -> None:
        now = monotonic()
        for medium, link in list(self.links.items()):
            liveness = link.monitor.liveness
            if (
                not liveness.confirmed
                and now > max(liveness.changed_at, link.keyed_at) + FORGET_AFTER_S
            ):
                self.links.pop(medium).close()

        candidates = [link.monitor.candidate(now) for link in self.links.values()]
        choice = selection.choose(candidates, self._choice)
        sessions = [link.session for link in self.links.values()]
        if choice != self._choice or sessions != self._in_use:
            for policy, media in choice.items():
                self.tunnel.choose(policy, [self.links[medium].session for medium in media])
        self._log({link.medium for link in candidates if link.confirmed}, choice)
        self._choice, self._in_use = choice, sessions

    def _log(self, up: set[str], choice: selection.Choice) -> None:
        for medium in sorted(up ^ self._up):
            log.info("%s to %s is %s", medium, self.name, "up" if medium in up else "down")
        self._up = up
        for policy in (Policy.BEST_RATE, Policy.LEAST_LOSS):
            if up and choice[policy] != self._choice.get(policy):
                [medium] = choice[policy]
                log.info("classes that prefer %s go to %s by %s", USES[policy], self.name, medium)

    def describe(self) -> Iterator[dict[str, Any]]:
        now = monotonic()
        for medium, link in sorted(self.links.items()):
            liveness, rates = link.monitor.liveness, link.monitor.rates
            state = (
                "up" if liveness.is_steady(now) else "returning" if liveness.confirmed else "down"
            )
            round_trip_s = liveness.round_trip_s
            yield {
                "peer": self.name,
                "medium": medium,
                "state": state,
                "endpoint": str(link.session.peer_endpoint),
                "chosen_for": [
                    use for key, use in USES.items() if medium in self._choice.get(key, ())
                ],
                "round_trip_ms": round_trip_s and round(round_trip_s * 1000, 2),
                "rate_out_bps": rates.outward.rate_bps,
                "rate_in_bps": rates.inward.rate_bps,
                "loss_out": round(liveness.outward.loss, 4),
                "loss_in": round(liveness.inward.loss, 4),
                **link.totals(),
                "problem": None,
            }


def describe_unlinked(medium: str, endpoint: str) -> dict[str, Any]:
    """The same fields as `Peer.describe` gives, for a medium that has no link."""
    unknown = ("peer", "round_trip_ms", "rate_out_bps", "rate_in_bps", "loss_out", "loss_in")
    known = {"medium": medium, "state": "connecting", "endpoint": endpoint, "chosen_for": []}
    return known | dict.fromkeys(unknown) | dict.fromkeys(TOTALS, 0)
