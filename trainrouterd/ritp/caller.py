"""A car's medium: calls the ground whenever its link is missing, down, or due for new keys."""

import logging
import secrets
from dataclasses import dataclass
from time import monotonic

from pydantic import TypeAdapter, ValidationError

from trainrouterd.config.checks import BLOCK_PREFIXES
from trainrouterd.fastpath.core import Drop
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.medium import Medium, Station
from trainrouterd.ritp.messages import (
    ATTEMPT_BYTES,
    VERSION,
    Envelope,
    Greeting,
    Refusal,
    Welcome,
)
from trainrouterd.ritp.monitor import METERED_BUDGET_BPS, UNMETERED_BUDGET_BPS
from trainrouterd.ritp.peer import Peer
from trainrouterd.system.alarm import Alarm
from trainrouterd.trust.handshake import Handshake, RefusedError

log = logging.getLogger(__name__)

RESEND_S = 0.5
ATTEMPT_S = 5.0  # without progress
MAX_BACKOFF_S = 30.0
KEY_LIFETIME_S = 3600.0
KEY_LIFETIME_DATAGRAMS = 1 << 26

_ANSWER: TypeAdapter[Welcome | Refusal] = TypeAdapter(Welcome | Refusal)


@dataclass
class Attempt:
    serial: bytes
    handshake: Handshake
    progress_at: float
    greeting: Greeting | None = None


class Caller(Medium):
    def __init__(self, station: Station, name: str, ground: Peer) -> None:
        super().__init__(station, name)
        assert self.settings.connect
        self.remote = Endpoint.at(*self.settings.connect)
        self._ground = ground
        self._attempt: Attempt | None = None
        self._refusal: str | None = None
        self._backoff_s = RESEND_S
        self._alarm = Alarm(self._tick)
        self._alarm.set(monotonic())

    @property
    def problem(self) -> str | None:
        """Why the link is not up, if it is not."""
        link = self._ground.links.get(self.name)
        if link and link.monitor.liveness.confirmed:
            return None
        if self.port.fd < 0:
            return f"there is no interface named {self.settings.interface}"
        return self._refusal or f"no answer from {self.remote}"

    def close(self) -> None:
        self._alarm.cancel()
        super().close()

    def _needs_keys(self, now: float) -> bool:
        link = self._ground.links.get(self.name)
        if not link:
            return True
        liveness = link.monitor.liveness
        if not liveness.confirmed:  # the ground may have restarted
            return now > max(liveness.changed_at, link.keyed_at + ATTEMPT_S / 5)
        used = max(link.session.sent, link.session.highest_received)
        return now > link.keyed_at + KEY_LIFETIME_S or used > KEY_LIFETIME_DATAGRAMS

    def _tick(self) -> None:
        now = monotonic()
        self._alarm.set(now + RESEND_S)
        if self._attempt and now > self._attempt.progress_at + ATTEMPT_S:
            self._attempt = None
        if self.port.fd < 0:
            return
        if not self._attempt and self._needs_keys(now):
            serial = secrets.token_bytes(ATTEMPT_BYTES)
            self._attempt = Attempt(serial, Handshake.call(self.station.party), now)
        if self._attempt:
            self.send(self._attempt.serial, self._attempt.handshake.flight, self.remote)

    def receive(self, envelope: Envelope, sender: Endpoint) -> None:
        attempt = self._attempt
        if not attempt or envelope.attempt != attempt.serial:
            return  # a late repeat
        try:
            if envelope.version != VERSION:
                raise RefusedError(
                    f"it speaks wire version {envelope.version} and we speak {VERSION};"
                    " upgrade the older router"
                )
            self._advance(attempt, envelope.content)
        except RefusedError as error:
            self.send(attempt.serial, attempt.handshake.flight, self.remote)
            self.station.pipeline.drops.count(Drop.HANDSHAKE_REFUSED)
            self._attempt, self._refusal = None, str(error)
            self._backoff_s = min(2 * self._backoff_s, MAX_BACKOFF_S)
            self._alarm.set(monotonic() + self._backoff_s)
            log.warning("medium %s has no link to %s: %s", self.name, self.remote, error)

    def _advance(self, attempt: Attempt, datagram: bytes) -> None:
        handshake = attempt.handshake
        outgoing = handshake.receive(datagram)
        if handshake.peer and not attempt.greeting:
            if handshake.peer.role != "ground":
                raise RefusedError(f"{handshake.peer} answered, and is no ground router")
            attempt.greeting = self._greeting()
            outgoing = handshake.say(attempt.greeting.model_dump_json().encode())
        if handshake.message:
            self._finish(attempt)
        elif outgoing:
            self.send(attempt.serial, outgoing, self.remote)
            attempt.progress_at = monotonic()
            self._alarm.set(attempt.progress_at + RESEND_S)

    def _greeting(self) -> Greeting:
        metered = self.settings.metered
        usual_bps = METERED_BUDGET_BPS if metered else UNMETERED_BUDGET_BPS
        return Greeting(
            session=self.station.free_session_number(),
            incarnation=self.station.incarnation,
            mtu=self.station.config.ritp.mtu,
            medium=self.name,
            metered=metered,
            probe_budget_bps=self.settings.probe_budget or usual_bps,
        )

    def _finish(self, attempt: Attempt) -> None:
        handshake, greeting = attempt.handshake, attempt.greeting
        assert handshake.peer and handshake.message and greeting and self.station.config.formation
        try:
            answer = _ANSWER.validate_json(handshake.message)
        except ValidationError:
            raise RefusedError("its answer cannot be read; do both run the same release?") from None
        if isinstance(answer, Refusal):
            raise RefusedError(f"{handshake.peer.name} says: {answer.refused}")
        plan = self.station.config.formation.plan
        if answer.block.prefixlen not in BLOCK_PREFIXES or plan.overlaps(answer.block):
            raise RefusedError(f"our block {answer.block} does not suit the on-board plan; move it")

        self._attempt, self._refusal, self._backoff_s = None, None, RESEND_S
        if not self.station.pipeline.sessions.is_free(greeting.session):
            return  # another medium drew the same number meanwhile; the next tick calls again
        mtu = min(answer.mtu, greeting.mtu)
        self._ground.meet(handshake.peer.name, answer.incarnation, mtu, answer.block)
        numbers = greeting.session, answer.session
        session = self.session(handshake, numbers, self._ground.tunnel, self.remote)
        self._ground.add(greeting, session, peer_is_ready=True)
