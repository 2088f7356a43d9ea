"""A medium that calls its routers, whenever a link is missing, down, or due for new keys."""

import logging
import math
from collections.abc import Iterator
from ipaddress import IPv4Network
from typing import Any, Protocol

from pydantic import TypeAdapter, ValidationError

from trainrouterd.config.models import TERMS
from trainrouterd.fastpath.core import NARROW_MTU, Drop
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.link.adjacency import Adjacency, Terms, describe_unlinked
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.monitor import METERED_BUDGET_BPS, UNMETERED_BUDGET_BPS
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.link.peer import Peer
from trainrouterd.ritp.link.wire import (
    ATTEMPT_BYTES,
    VERSION,
    Ability,
    Envelope,
    Greeting,
    LeadError,
    Refusal,
    Welcome,
    wrap,
)
from trainrouterd.ritp.media.access import Access
from trainrouterd.ritp.media.callee import Attempt, Callee
from trainrouterd.ritp.media.medium import Medium
from trainrouterd.ritp.media.resolver import Resolver
from trainrouterd.ritp.media.rotation import Rotation
from trainrouterd.ritp.media.scout import Scout
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic, random_bytes
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import Handshake, RefusedError

log = logging.getLogger(__name__)

RESEND_S = 0.5
EAGER_RESEND_S = 0.1  # inside the router's own section, where it should answer
SLOW_RESEND_S = 1.0
UNHURRIED_RESEND_S = 5.0  # saves money, and leaves a busy router to trains that have no link at all
MAX_AT_ONCE = 8  # on a medium with more routers than this, those with no link take turns
ATTEMPT_S = 10.0  # without progress
TURN_S = 2.5  # of silence, after which a router's next address is called
SILENCE_S = 1.5  # after which a call is also made from another port
LAST_CHANCE_S = 1.0  # for our own port, once that other one has been answered

_ANSWER: TypeAdapter[Welcome | Refusal] = TypeAdapter(Welcome | Refusal)


class Caller(Protocol):
    """The router that a medium calls for."""

    @property
    def peers(self) -> dict[str, Peer]: ...
    @property
    def block(self) -> IPv4Network | None: ...
    @property
    def connected(self) -> bool:
        """Whether it is a train, and has a link."""

    @property
    def is_part(self) -> bool: ...
    def hear_of_lead(self, has_lead: bool) -> None: ...
    def peer_for(self, holder: Holder, block: IPv4Network | None) -> Peer: ...
    def is_near(self, router: str | None, medium: str) -> bool: ...
    def is_inside_section(self, link: Key) -> bool: ...


class CallingMedium(Medium):
    def __init__(
        self, node: Node, name: str, control: Caller, resolver: Resolver, access: Access
    ) -> None:
        super().__init__(node, name, access.settings, access.port)
        self._control, self._resolver, self.access = control, resolver, access
        self._worst_priority: int | None = None
        self._callees = [
            Callee(router, Rotation(targets, resolver))
            for router, targets in self.settings.connect.items()
        ]
        self._attempts: dict[bytes, Attempt] = {}
        self._scout = Scout(access, self._note_scouts_answer)
        self._alarm = Alarm(self._tick)
        access.on_change = self._check_links
        self.wake()

    def wake(self) -> None:
        """There may be a call to make."""
        self._alarm.set(monotonic())

    def call_afresh(self) -> None:
        """What routers have answered until now no longer holds."""
        self._attempts.clear()
        for callee in self._callees:
            callee.forget_refusal()
        self.wake()

    def _check_links(self) -> None:
        self._follow_bar()
        for callee in self._callees:
            if callee.link:
                callee.link.check()
        self.wake()

    def close(self) -> None:
        self._alarm.cancel()
        self._attempts.clear()
        for callee in self._callees:
            self._drop_link(callee)
        self.access.close()

    @property
    def links(self) -> list[Adjacency]:
        return [callee.link for callee in self._callees if callee.link]

    @property
    def is_refused(self) -> bool:
        """Whether a router has answered, and one end has not accepted the other."""
        return any(callee.is_refused and self._is_near(callee) for callee in self._callees)

    def follow_settings(self, *, new_certificate: bool = False) -> None:
        """A link takes new terms or a new certificate as it takes new keys, with no loss."""
        before, self.settings = self.settings, self.access.settings
        known = {callee.name: callee for callee in self._callees}
        self._callees = [
            known.pop(name, Callee(name, Rotation(targets, self._resolver)))
            for name, targets in self.settings.connect.items()
        ]
        for callee in known.values():
            self._drop_link(callee)
        for callee in self._callees:
            if callee.rotation.targets != (targets := self.settings.connect[callee.name]):
                callee.rotation.targets, callee.has_new_targets = targets, True
                callee.forget_refusal()
                self._end_attempts(callee)
                self._follow_addresses(callee, monotonic())
        new_terms = any(getattr(self.settings, key) != getattr(before, key) for key in TERMS)
        for callee in self._callees if new_terms or new_certificate else ():
            callee.is_outdated, callee.next_call_at = True, 0.0
        if known or new_terms or new_certificate:
            self._attempts.clear()

    def count(self, datagram: bytes, remote: Endpoint) -> None:
        self.access.count(datagram, remote)

    def _follow_bar(self) -> None:
        if self.access.is_barred:
            self._attempts.clear()
            for callee in self._callees:
                if callee.link:
                    callee.link.say_goodbye()
                    self._drop_link(callee)

    def _follow_quota(self) -> None:
        """Our end follows at once. The listener learns of it with new keys."""
        self.access.review()
        if self.access.worst_priority == self._worst_priority:
            return
        self._worst_priority = self.access.worst_priority
        self._attempts.clear()
        for callee in self._callees:
            if callee.link:
                callee.is_outdated, callee.next_call_at = True, 0.0
                callee.link.restrict(self._worst_priority)

    def _drop_link(self, callee: Callee) -> None:
        if callee.link:
            self._control.peers[callee.link.terms.key.router].drop(callee.link)

    def _end_attempts(self, callee: Callee, but: Attempt | None = None) -> None:
        self._attempts = {
            serial: each
            for serial, each in self._attempts.items()
            if each.callee is not callee or each is but
        }

    def _follow_addresses(self, callee: Callee, now: float) -> None:
        if callee.link and callee.is_up:
            callee.rotation.stay_at(callee.link.session.peer_endpoint)
        names = callee.rotation.host_names
        for name in names if names and (callee.link or self._is_near(callee)) else ():
            self._resolver.refresh(name, now, calls_fail=not callee.is_up)
        if callee.has_new_targets and all(map(self._resolver.addresses, names)):
            callee.has_new_targets = False
            if callee.link and callee.link.session.peer_endpoint not in callee.rotation.endpoints():
                self._drop_link(callee)

    def _is_near(self, callee: Callee) -> bool:
        return self._control.is_near(callee.name, self.name)

    def _is_wanted(self, callee: Callee, now: float) -> bool:
        return callee.needs_keys(now) and self._is_near(callee)

    def _resend_s(self, attempt: Attempt) -> float:
        name = attempt.callee.name
        if attempt.is_silent and attempt.answered_elsewhere_at < math.inf:
            return LAST_CHANCE_S / 4
        is_inside = name and self._control.is_inside_section(Key(name, self.name))
        if is_inside and not self.settings.metered:
            return EAGER_RESEND_S
        if attempt.sent_at < attempt.progress_at + RESEND_S:
            return RESEND_S
        return UNHURRIED_RESEND_S if self._is_unhurried else SLOW_RESEND_S

    @property
    def _is_unhurried(self) -> bool:
        return self._control.connected and self.settings.metered

    def _keeps_turn(self, attempt: Attempt, now: float) -> bool:
        if not attempt.is_silent or attempt.answered_elsewhere_at < math.inf:
            return True
        if now < attempt.progress_at + TURN_S:
            return True
        endpoints = attempt.callee.rotation.endpoints()
        has_tried_all = attempt.remote in endpoints and attempt.callee.rotation.calls > len(
            endpoints
        )
        return endpoints == [attempt.remote] or (has_tried_all and self._is_unhurried)

    def _tick(self) -> None:
        self._follow_bar()
        self._follow_quota()
        if any(callee.is_up for callee in self._callees):
            self.access.note_answer()
        now = monotonic()
        self._attempts = {
            serial: attempt
            for serial, attempt in self._attempts.items()
            if now < attempt.progress_at + ATTEMPT_S and self._is_wanted(attempt.callee, now)
        }
        self._look_after_port(now)
        for callee in self._callees:
            self._follow_addresses(callee, now)
        for attempt in self._attempts.values():
            attempt.has_turn = attempt.has_turn and self._keeps_turn(attempt, now)
        busy = {attempt.callee for attempt in self._attempts.values() if attempt.has_turn}
        for callee in sorted(self._callees, key=lambda callee: callee.next_call_at):
            if self.access.problem or now < callee.next_call_at:
                break
            has_room = len(busy) < MAX_AT_ONCE or callee.link
            is_due = has_room and callee not in busy and self._is_wanted(callee, now)
            if is_due and (remote := callee.take_turn(now)):
                callee.next_call_at = now
                busy.add(callee)
                attempt = Attempt(callee, remote, Handshake.call(self.node.party), now)
                self._attempts[random_bytes(ATTEMPT_BYTES)] = attempt
        active = {serial: each for serial, each in self._attempts.items() if each.has_turn}
        for serial, attempt in active.items():
            if now >= attempt.sent_at + self._resend_s(attempt):
                self._say(serial, attempt, attempt.handshake.flight)
        resends = (each.sent_at + self._resend_s(each) for each in active.values())
        calls = (each.next_call_at for each in self._callees if each.next_call_at > now)
        self._alarm.set(min([now + RESEND_S, *resends, *calls]))

    def _look_after_port(self, now: float) -> None:
        silent = {serial: each for serial, each in self._attempts.items() if each.is_silent}
        calls = [
            (wrap(serial, datagram), each.remote)
            for serial, each in silent.items()
            if each.has_turn and now >= each.progress_at + SILENCE_S
            for datagram in each.handshake.flight
        ]
        self._scout.tick(calls, now)
        stuck = [e for e in silent.values() if now >= e.answered_elsewhere_at + LAST_CHANCE_S]
        if stuck and not self.access.problem:
            log.info(
                "medium %s changes port: %s answers only a new one", self.name, stuck[0].remote
            )
            stuck[0].callee.rotation.stay_at(stuck[0].remote)
            self._attempts.clear()  # a handshake is tied to its port
            self.access.change_port()
        elif not self._attempts and any(link.monitor.wants_new_port(now) for link in self.links):
            log.debug("medium %s changes port: the carrier may be slowing the old one", self.name)
            self.access.change_port()
            for link in self.links:
                link.link.in_flight.forget_policer()

    def _note_scouts_answer(self, serial: bytes) -> None:
        attempt = self._attempts.get(serial)
        if attempt and attempt.is_silent and attempt.answered_elsewhere_at == math.inf:
            attempt.answered_elsewhere_at = attempt.progress_at = monotonic()
            attempt.has_turn = True
            self._alarm.set(attempt.progress_at)

    def _say(self, serial: bytes, attempt: Attempt, datagrams: list[bytes]) -> None:
        self.send(serial, datagrams, attempt.remote)
        attempt.sent_at = monotonic()

    def receive(self, envelope: Envelope, sender: Endpoint) -> None:
        if not (attempt := self._attempts.get(envelope.attempt)):
            return  # a late repeat
        self.access.note_answer()
        if not self._is_near(attempt.callee):
            return  # since we called, another car has taken the lead or the section has ended
        if not attempt.greeting and not attempt.callee.needs_keys(monotonic()):
            return  # the link had only stalled
        if not attempt.is_answered:
            self._end_attempts(attempt.callee, but=attempt)
        attempt.is_answered = attempt.has_turn = True
        attempt.callee.rotation.current = attempt.remote
        try:
            if envelope.version != VERSION:
                raise RefusedError(
                    f"it speaks wire version {envelope.version} and we speak {VERSION};"
                    " upgrade the older router"
                )
            outgoing = self._advance(attempt, envelope.content)
            if attempt.handshake.message:
                self._finish(attempt)
                del self._attempts[envelope.attempt]
            elif outgoing:
                self._say(envelope.attempt, attempt, outgoing)
                attempt.progress_at = attempt.sent_at
        except RefusedError as error:
            callee = self._attempts.pop(envelope.attempt).callee
            self._say(envelope.attempt, attempt, attempt.handshake.flight)
            self.node.pipeline.drops.count(Drop.HANDSHAKE_REFUSED)
            ask_again = isinstance(error, LeadError) and error.is_checking
            callee.note_refusal(str(error), monotonic(), ask_again=ask_again)
            log.warning("medium %s has no link to %s: %s", self.name, attempt.remote, error)
            if isinstance(error, LeadError) and error.has_lead is not None:
                self._control.hear_of_lead(error.has_lead)
            self.wake()

    def _advance(self, attempt: Attempt, datagram: bytes) -> list[bytes]:
        handshake, settings = attempt.handshake, self.settings
        outgoing = handshake.receive(datagram)
        if not handshake.peer or attempt.greeting:
            return outgoing
        if handshake.peer.role not in ("wayside", "ground") or handshake.peer.formation:
            raise RefusedError(f"{handshake.peer} answered, and is no wayside or ground router")
        if attempt.callee.name not in (None, handshake.peer.name):
            raise RefusedError(f"{handshake.peer} answered, not {attempt.callee.name}")
        usual_bps = METERED_BUDGET_BPS if settings.metered else UNMETERED_BUDGET_BPS
        shape_back = settings.shape_back or settings.shape
        attempt.greeting = Greeting(
            session=self.node.free_session_number(),
            incarnation=self.node.incarnation,
            can=tuple(Ability),
            medium=self.name,
            metered=settings.metered,
            probe_budget_bps=settings.probe_budget or usual_bps,
            shape=None if shape_back == "off" else shape_back,
            is_steered=shape_back != "off",
            copy_dscp=settings.copy_dscp,
            block=self._control.block,
            worst_priority=self._worst_priority,
            yields=self.access.is_foreign,
            is_part=self._control.is_part,
        )
        return handshake.say(attempt.greeting.model_dump_json().encode())

    def _finish(self, attempt: Attempt) -> None:
        handshake, greeting, callee = attempt.handshake, attempt.greeting, attempt.callee
        assert handshake.peer and handshake.message and greeting
        try:
            answer = _ANSWER.validate_json(handshake.message)
        except ValidationError:
            raise RefusedError("its answer cannot be read; do both run the same release?") from None
        if isinstance(answer, Refusal):
            reason = f"{handshake.peer.name} says: {answer.refused}"
            raise LeadError(reason, answer.has_lead, answer.is_checking)
        if greeting.is_part and Ability.CUT not in answer.shared:
            raise RefusedError(f"{handshake.peer.name} is too old to take a part of a formation")
        peer = self._control.peer_for(handshake.peer, answer.block)
        callee.forget_refusal()
        if not self.node.pipeline.sessions.is_free(greeting.session):
            return  # another call drew the same number meanwhile; the next tick calls again
        settings, mtu = self.settings, self.node.config.ritp.mtu
        terms = Terms(
            Key(handshake.peer.name, self.name),
            calling=True,
            metered=settings.metered,
            probe_budget_bps=min(greeting.probe_budget_bps, answer.probe_budget_bps),
            shape=settings.shape,
            copy_dscp=settings.copy_dscp,
            cost=settings.price,
            shared=answer.shared,
            worst_priority=self._worst_priority,
            yields=self.access.is_foreign,
            zones=frozenset(answer.zones) if handshake.peer.role == "ground" else None,
            mtu=mtu if self.node.config.formation and mtu > NARROW_MTU else None,
        )
        session = self.session(handshake, (greeting.session, answer.session), attempt.remote)
        if callee.link and callee.link.terms.key != terms.key:  # another router has answered
            self._drop_link(callee)
        callee.adjacency = peer.add(
            handshake.peer, answer.incarnation, terms, lambda link: self.access.watch(session(link))
        )
        if callee.is_outdated:
            log.info("%s has taken the new certificate or terms", terms.key)
        callee.adjacency.certificate, callee.is_outdated = handshake.certificate, False

    def describe(self) -> Iterator[dict[str, Any]]:
        for callee in self._callees:
            adjacency = callee.link
            if not adjacency and not self._is_near(callee):
                continue
            remote = str(callee.rotation.current or callee.rotation.targets[0])
            row = describe_unlinked(callee.name, self.name, remote)
            if adjacency:
                is_on_tcp = self.access.is_on_tcp(adjacency.session.peer_endpoint)
                row = adjacency.describe() | {"transport": "tcp" if is_on_tcp else "udp"}
            yield row | {
                "name_problem": callee.rotation.problem(),
                "formation": self.access.formation,
                "car": self.access.car,
                "barred": self.access.is_barred,
                "problem": None if callee.is_up else self._problem(callee, remote),
            }

    def _problem(self, callee: Callee, remote: str) -> str:
        access, endpoints = self.access, callee.rotation.endpoints()
        if known := access.problem if access.is_barred else access.trouble or access.problem:
            return known
        if not endpoints and (name_problem := callee.rotation.problem()):
            return name_problem
        by_tcp = next((f"; {why}" for each in endpoints if (why := access.tcp_problem(each))), "")
        return (
            callee.refusal or f"no answer from {', '.join(map(str, endpoints)) or remote}{by_tcp}"
        )
