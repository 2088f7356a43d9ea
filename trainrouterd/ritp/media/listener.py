"""A medium that listens: it answers every caller's handshakes on one port.

A stranger costs no memory until it returns a cookie, and gets no more bytes than it sent.

After a restart a whole fleet calls at once. Only a few handshakes are taken at a time, and the rest
are ignored until they call again. Taking all would delay the links that are already up until their
trains gave them up, and called again too. For the same reason, packets get a turn after each
datagram of a handshake.
"""

import asyncio
import logging
import math
from collections import Counter, deque
from ipaddress import IPv4Network
from typing import Protocol, TypeVar

from pydantic import ValidationError

from trainrouterd.config import zone_plan
from trainrouterd.fastpath.core import Drop
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.link.adjacency import Terms
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.link.peer import Peer
from trainrouterd.ritp.link.wire import (
    KNOCK,
    KNOCK_ANSWER,
    VERSION,
    Ability,
    Envelope,
    Greeting,
    LeadError,
    Refusal,
    Welcome,
)
from trainrouterd.ritp.media.medium import Medium, MediumSocket
from trainrouterd.system.edges import monotonic
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import Handshake, RefusedError

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_WAITING = 256
MAX_UNFINISHED = 48
UNFINISHED_S = 3.0  # without progress
MAX_FINISHED = 1024
FINISHED_S = 10.0  # for which a lost answer can be asked for again

CallKey = tuple[Endpoint, bytes]


class Answerer(Protocol):
    """The router that a medium listens for."""

    def admit(self, holder: Holder, held: IPv4Network | None, is_part: bool) -> Peer:
        """`held` is the block that a train says it has. Raises `RefusedError`."""


class Recent(dict[CallKey, tuple[float, T]]):
    """Entries with the time at which each ends, the soonest first."""

    def put(self, key: CallKey, value: T, life_s: float) -> None:
        self.pop(key, None)
        self[key] = monotonic() + life_s, value

    def trim(self, most: int) -> None:
        while self and (len(self) > most or next(iter(self.values()))[0] < monotonic()):
            del self[next(iter(self))]


class Listener(Medium):
    def __init__(self, node: Node, name: str, network: Answerer) -> None:
        self.socket = MediumSocket(node, name)
        super().__init__(node, name, node.config.media[name], self.socket.port)
        self._network = network
        self._unfinished: Recent[Handshake] = Recent()
        self._answers: Recent[list[bytes]] = Recent()
        self._begun: deque[tuple[CallKey, bytes]] = deque()
        self._strangers: deque[tuple[CallKey, bytes]] = deque()
        self._turn: asyncio.Handle | None = None

    def close(self) -> None:
        if self._turn:
            self._turn.cancel()
        self.socket.close()

    def receive(self, envelope: Envelope, sender: Endpoint) -> None:
        if envelope.version != VERSION:
            self.node.pipeline.drops.count(Drop.UNKNOWN_VERSION)
            log.warning("%s speaks wire version %d; we speak %d", sender, envelope.version, VERSION)
            if envelope.content:  # a bare envelope is itself such an answer
                self.send(envelope.attempt, [b""], sender)
            return

        if envelope.content == KNOCK:
            self.send(envelope.attempt, [KNOCK_ANSWER], sender)
            return

        key = sender, envelope.attempt
        waiting = self._begun if key in self._unfinished else self._strangers
        if len(waiting) == MAX_WAITING:
            self.node.pipeline.drops.count(Drop.CONTROL_QUEUE_FULL)
            return
        waiting.append((key, envelope.content))
        self._turn = self._turn or asyncio.get_running_loop().call_soon(self._take_turn)

    def _take_turn(self) -> None:
        key, datagram = (self._begun or self._strangers).popleft()
        more = self._begun or self._strangers
        self._turn = asyncio.get_running_loop().call_soon(self._take_turn) if more else None
        self._unfinished.trim(MAX_UNFINISHED)
        self._answers.trim(MAX_FINISHED)
        if key in self._answers:
            outgoing = self._answers[key][1]
        elif key in self._unfinished:
            outgoing = self._carry_on(key, datagram)
        else:
            outgoing = self._answer(key, datagram)
        self.send(key[1], outgoing, key[0])

    def _note_refusal(self, sender: Endpoint, error: RefusedError) -> None:
        self.node.pipeline.drops.count(Drop.HANDSHAKE_REFUSED)
        log.warning("refused %s on medium %s: %s", sender, self.name, error)

    def _answer(self, key: CallKey, datagram: bytes) -> list[bytes]:
        sender, attempt = key
        is_full = len(self._unfinished) == MAX_UNFINISHED
        displaced = self._to_displace(sender) if is_full else None
        if is_full and not displaced:
            self.node.pipeline.drops.count(Drop.CONTROL_QUEUE_FULL)
            return []
        try:
            caller = str(sender).encode() + attempt
            handshake, outgoing = Handshake.answer(self.node.party, datagram, caller)
        except RefusedError as error:
            self._note_refusal(sender, error)
            return []
        if handshake:
            if displaced:
                del self._unfinished[displaced]
            self._unfinished.put(key, handshake, UNFINISHED_S)
        elif not outgoing:
            self.node.pipeline.drops.count(Drop.BAD_CONTROL)
        return outgoing

    def _to_displace(self, newcomer: Endpoint) -> CallKey | None:
        """The oldest of the address that holds most places, if it has more than its share."""
        places = Counter(sender.address for sender, _ in self._unfinished)
        [(address, most)] = places.most_common(1)
        if most <= places[newcomer.address] + 1:
            return None
        return next(key for key in self._unfinished if key[0].address == address)

    def _carry_on(self, key: CallKey, datagram: bytes) -> list[bytes]:
        sender, handshake = key[0], self._unfinished[key][1]
        flight = handshake.flight
        try:
            outgoing = handshake.receive(datagram)
        except RefusedError as error:
            self._note_refusal(sender, error)
            return self._unfinished.pop(key)[1].flight
        if not handshake.message:
            if handshake.flight is not flight:
                self._unfinished.put(key, handshake, UNFINISHED_S)
            return outgoing

        answer: Welcome | Refusal
        try:
            answer = self._admit(handshake, sender)
        except RefusedError as error:
            self._note_refusal(sender, error)
            answer = Refusal(refused=str(error))
            if isinstance(error, LeadError):
                answer.has_lead, answer.is_checking = error.has_lead, error.is_checking
        del self._unfinished[key]
        outgoing = handshake.say(answer.model_dump_json().encode())
        self._answers.put(key, outgoing, FINISHED_S)
        return outgoing

    def _admit(self, handshake: Handshake, sender: Endpoint) -> Welcome:
        holder = handshake.peer
        assert holder and handshake.message
        try:
            greeting = Greeting.model_validate_json(handshake.message)
        except ValidationError:
            raise RefusedError(f"the greeting of {holder} cannot be read") from None
        peer = self._network.admit(holder, greeting.block, greeting.is_part)
        welcome = Welcome(
            session=self.node.free_session_number(),
            incarnation=self.node.incarnation,
            can=tuple(Ability),
            block=peer.block,
            zones=tuple(map(zone_plan.tag, self.node.config.zone_interfaces)),
            probe_budget_bps=min(greeting.probe_budget_bps, self.settings.probe_budget or math.inf),
        )
        terms = Terms(
            Key(holder.name, greeting.medium),
            calling=False,
            metered=greeting.metered,
            probe_budget_bps=welcome.probe_budget_bps,
            shape=greeting.shape if greeting.is_steered else "off",
            copy_dscp=greeting.copy_dscp,
            cost=float(greeting.metered),
            shared=greeting.shared,
            worst_priority=greeting.worst_priority,
            yields=greeting.yields,
        )
        session = self.session(handshake, (welcome.session, greeting.session), sender)
        peer.add(holder, greeting.incarnation, terms, session).certificate = handshake.certificate
        return welcome
