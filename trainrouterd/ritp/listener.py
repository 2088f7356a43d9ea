"""A medium that listens: it answers every caller's handshakes on one port.

A stranger costs no memory until it returns a cookie, and gets no more bytes than it sent.
"""

import logging
import math
from dataclasses import dataclass
from time import monotonic

from pydantic import ValidationError

from trainrouterd.fastpath.core import Drop
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.keeper import Terms
from trainrouterd.ritp.medium import Medium
from trainrouterd.ritp.messages import VERSION, Envelope, Greeting, Refusal, Welcome
from trainrouterd.ritp.network import Network
from trainrouterd.ritp.selection import Key
from trainrouterd.ritp.station import Station
from trainrouterd.trust.handshake import Handshake, RefusedError

log = logging.getLogger(__name__)

MAX_CALLS = 1024
CALL_S = 15.0


@dataclass
class Call:
    handshake: Handshake
    ends_at: float
    greeted: bool = False


class Listener(Medium):
    def __init__(self, station: Station, name: str, network: Network) -> None:
        super().__init__(station, name)
        self._network = network
        self._calls: dict[tuple[Endpoint, bytes], Call] = {}  # oldest first

    def receive(self, envelope: Envelope, sender: Endpoint) -> None:
        if envelope.version != VERSION:
            self.station.pipeline.drops.count(Drop.UNKNOWN_VERSION)
            log.warning("%s speaks wire version %d; we speak %d", sender, envelope.version, VERSION)
            if envelope.content:  # a bare envelope is itself such an answer
                self.send(envelope.attempt, [b""], sender)
            return

        key = sender, envelope.attempt
        self._forget_old_calls()
        call = self._calls.get(key)
        try:
            outgoing = (
                self._carry_on(call, envelope, sender) if call else self._answer(envelope, sender)
            )
        except RefusedError as error:
            self._note_refusal(sender, error)
            outgoing = self._calls.pop(key).handshake.flight if call else []
        self.send(envelope.attempt, outgoing, sender)

    def _forget_old_calls(self) -> None:
        now = monotonic()
        while self._calls:
            key, oldest = next(iter(self._calls.items()))
            if oldest.ends_at > now and len(self._calls) <= MAX_CALLS:
                break
            del self._calls[key]

    def _note_refusal(self, sender: Endpoint, error: RefusedError) -> None:
        self.station.pipeline.drops.count(Drop.HANDSHAKE_REFUSED)
        log.warning("refused %s on medium %s: %s", sender, self.name, error)

    def _answer(self, envelope: Envelope, sender: Endpoint) -> list[bytes]:
        caller = str(sender).encode() + envelope.attempt
        handshake, outgoing = Handshake.answer(self.station.party, envelope.content, caller)
        if handshake:
            self._calls[sender, envelope.attempt] = Call(handshake, monotonic() + CALL_S)
        elif not outgoing:
            self.station.pipeline.drops.count(Drop.BAD_CONTROL)
        return outgoing

    def _carry_on(self, call: Call, envelope: Envelope, sender: Endpoint) -> list[bytes]:
        outgoing = call.handshake.receive(envelope.content)
        if call.greeted or not call.handshake.message:
            return outgoing
        call.greeted = True
        answer: Welcome | Refusal
        try:
            answer = self._admit(call.handshake, sender)
        except RefusedError as error:
            self._note_refusal(sender, error)
            answer = Refusal(refused=str(error))
        return call.handshake.say(answer.model_dump_json().encode())

    def _admit(self, handshake: Handshake, sender: Endpoint) -> Welcome:
        holder = handshake.peer
        assert holder and handshake.message
        peer = self._network.peer_for(holder)
        try:
            greeting = Greeting.model_validate_json(handshake.message)
        except ValidationError:
            raise RefusedError(f"the greeting of {holder} cannot be read") from None
        welcome = Welcome(
            session=self.station.free_session_number(),
            incarnation=self.station.incarnation,
            block=self._network.trains.blocks.get(holder.formation or ""),
            probe_budget_bps=min(greeting.probe_budget_bps, self.settings.probe_budget or math.inf),
        )
        terms = Terms(
            Key(holder.name, greeting.medium),
            calling=False,
            metered=greeting.metered,
            probe_budget_bps=welcome.probe_budget_bps,
            shape=greeting.shape,
            cost=float(greeting.metered),
        )
        session = self.session(handshake, (welcome.session, greeting.session), sender)
        peer.add(holder, greeting.incarnation, terms, session)
        return welcome
