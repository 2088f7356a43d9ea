"""The reserved way: the daemon's own messages and items, which carry certificates and lists.

They are spoken as any others are, so a released router takes part. But they share nothing with
those of applications: no disk, quota, place or queue. They are kept only in memory, since whoever
needs one asks until it has it. What one peer can make us hold or do is bounded here, and what it
can make us send in `ReservedOutlet`.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from time import monotonic
from typing import NamedTuple

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.models import Config
from trainrouterd.errors import NotFoundError, NotYetError, UserError
from trainrouterd.messages import wire
from trainrouterd.messages.courier import Courier
from trainrouterd.messages.outlets import ReservedOutlet
from trainrouterd.messages.receiver import Destination, Receiver
from trainrouterd.messages.routing import Routing
from trainrouterd.messages.wire import OWN_PREFIX, DeclinedError, Lack, Offer, Status, Want
from trainrouterd.ritp.notes import Kind, Note, Notes
from trainrouterd.system.allowance import Allowances

LIFETIME_S = 600.0
ASK_S, WAIT_S = 0.5, 20.0
GIVE_S = 30.0
DIGEST_LENGTH = 32
MAX_PUBLISHED_BYTES = 32 << 20
MAX_OF_ONE_SENDER = 4
MAX_ARRIVING_BYTES = 64 << 20
SMALL_BYTES = 32 << 10  # so small a message always has room, and counts for this much
FROM_EACH = 8000, 2 * wire.MAX_OWN_BYTES  # bytes a second, and at once
REMEMBERED = 1024

Reader = Callable[[str, bytes], Awaitable[None]]
"""Takes the sender and the data. A `UserError` refuses the message."""


class Published(NamedTuple):
    data: bytes
    sha256: str
    until: float


@dataclass
class Fetch:
    source: int
    digest: str
    result: asyncio.Future[bytes] = field(default_factory=asyncio.Future)


class OwnMessages:
    def __init__(self, config: Config, routing: Routing, notes: Notes) -> None:
        self._config, self._routing, self.centre = config, routing, routing.centre
        self._outlet = ReservedOutlet(notes)
        self.courier = Courier(self._outlet)
        self.receiver = Receiver(self._open, self._outlet.answer, MAX_OF_ONE_SENDER)
        self._readers: dict[str, Reader] = {}
        self._taken = Allowances(*FROM_EACH)
        self._arriving_bytes = self._published_bytes = 0
        self._read: dict[int, None] = {}  # the latest ids, in case a receipt is lost
        self._published: dict[str, Published] = {}  # by name, the oldest first
        self._fetches: dict[int, Fetch] = {}

    def close(self) -> None:
        self.courier.close()
        self.receiver.close()

    # Messages

    def listen(self, subject: str, reader: Reader) -> None:
        self._readers[OWN_PREFIX + subject] = reader

    async def send(self, to: str, subject: str, data: bytes) -> None:
        """At once, unless the last one on this subject is still on its way."""
        _check_size(data, wire.MAX_OWN_BYTES)
        recipient, name = self._routing.id_of(to), OWN_PREFIX + subject
        if not self.courier.is_sending(recipient, name):
            label = wire.Message(
                sender=self._config.party, to=to, name=name, accepted=time.time(), urgent=True
            )
            digest = sha256(data).hexdigest()
            offer = Offer(id=secrets.randbits(64), size=len(data), sha256=digest, label=label)
            self.courier.add(recipient, offer, data, LIFETIME_S)

    async def _open(self, offer: Offer, origin: int) -> Destination | None:
        label = offer.label
        if isinstance(label, wire.Copy):
            return self._open_copy(offer, origin)
        reader = self._readers.get(label.name or "")
        if not reader or label.publishes or offer.size > wire.MAX_OWN_BYTES:
            raise DeclinedError(Status.REFUSED, wire.OWN_NAMES)
        if offer.id in self._read:
            return None
        has_room = offer.size <= max(SMALL_BYTES, MAX_ARRIVING_BYTES - self._arriving_bytes)
        if not has_room or not self._taken.take(origin, max(offer.size, SMALL_BYTES), monotonic()):
            raise DeclinedError(Status.LATER, "too many are arriving at once")
        return self._in_memory(offer, partial(self._hand_over, offer.id, label.sender, reader))

    async def _hand_over(self, message: int, sender: str, reader: Reader, data: bytes) -> None:
        try:
            await reader(sender, data)
        except UserError as error:
            raise DeclinedError(Status.REFUSED, str(error)) from None
        self._read[message] = None
        if len(self._read) > REMEMBERED:
            del self._read[next(iter(self._read))]

    def _in_memory(self, offer: Offer, take: Callable[[bytes], Awaitable[None]]) -> Destination:
        data, digest = bytearray(), sha256()

        async def append(more: bytes) -> int:
            data.extend(more)
            digest.update(more)
            return len(data)

        async def seal() -> tuple[int, str]:
            return len(data), digest.hexdigest()

        async def close(status: Status) -> None:
            self._arriving_bytes -= offer.size

        self._arriving_bytes += offer.size
        return Destination(append, seal, lambda: take(bytes(data)), close)

    # Giving items

    async def publish(self, data: bytes) -> str:
        """On the ground. Returns the hash by which it can be fetched for the next few minutes."""
        _check_size(data, wire.MAX_OWN_ITEM_BYTES)
        now, whole, held = monotonic(), sha256(data).hexdigest(), self._published
        if earlier := held.pop(name := OWN_PREFIX + whole[:DIGEST_LENGTH], None):
            data = earlier.data  # so that all who are fetching it share one copy
        else:
            self._published_bytes += len(data)
        held[name] = Published(data, whole, now + LIFETIME_S)
        while (
            held[oldest := next(iter(held))].until < now
            or self._published_bytes > MAX_PUBLISHED_BYTES
        ):
            self._published_bytes -= len(held.pop(oldest).data)
        return whole[:DIGEST_LENGTH]

    def hear_want(self, want: Want, note: Note) -> None:
        if not (item := self._published.get(want.name)):
            lack = Lack(id=want.id, reason=f"{self._config.name} has no fresh item {want.name}")
            self._outlet.send(note.origin, Kind.LACK, [lack.model_dump_json().encode()])
            return
        edition = wire.Edition(name=want.name, version=1, lifetime_s=LIFETIME_S)
        label = wire.Copy(of=edition, publisher=self._config.name)
        offer = Offer(id=want.id, size=len(item.data), sha256=item.sha256, label=label)
        self.courier.add(note.origin, offer, item.data, GIVE_S)

    # Fetching items

    async def fetch(self, source: str, digest: str) -> bytes:
        """Raises `NotYetError` once no more of it has come for `WAIT_S`."""
        want = Want(id=secrets.randbits(64), sender=self._config.party, name=OWN_PREFIX + digest)
        fetch = self._fetches[want.id] = Fetch(tag_of(source), digest)
        had, until = 0, monotonic() + WAIT_S
        try:
            while monotonic() < until:
                arrival = self.receiver.arrivals.get(want.id)
                if arrival and arrival.have and arrival.have > had:
                    had, until = arrival.have, monotonic() + WAIT_S
                else:
                    self._outlet.send(fetch.source, Kind.WANT, [want.model_dump_json().encode()])
                with suppress(TimeoutError):
                    return await asyncio.wait_for(asyncio.shield(fetch.result), ASK_S)
            raise NotYetError(f"{source} has sent no more of {want.name} for {WAIT_S:g} s")
        finally:
            del self._fetches[want.id]
            self.receiver.stop(want.id, "it is not wanted")

    def hear_lack(self, lack: Lack, origin: int) -> bool:
        """Returns whether it was for one of ours."""
        fetch = self._fetches.get(lack.id)
        if fetch and fetch.source == origin and not fetch.result.done():
            fetch.result.set_exception(NotFoundError(wire.printable(lack.reason)))
        return bool(fetch)

    def _open_copy(self, offer: Offer, origin: int) -> Destination:
        fetch = self._fetches.get(offer.id)
        if not fetch or fetch.source != origin or offer.sha256[:DIGEST_LENGTH] != fetch.digest:
            raise DeclinedError(Status.REFUSED, "it is not wanted")
        if offer.size > wire.MAX_OWN_ITEM_BYTES:
            raise DeclinedError(Status.REFUSED, "it is too large")

        async def take(data: bytes) -> None:
            if not fetch.result.done():
                fetch.result.set_result(data)

        return self._in_memory(offer, take)


def _check_size(data: bytes, most: int) -> None:
    if len(data) > most:
        raise UserError(f"it has {len(data):,} bytes, and only {most:,} can go over the air")
