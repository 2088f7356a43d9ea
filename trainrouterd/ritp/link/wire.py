"""What adjacent routers say to each other. docs/wire-formats.md gives the layouts."""

import struct
from contextlib import suppress
from enum import StrEnum
from ipaddress import IPv4Network
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from trainrouterd.config.fields import Name
from trainrouterd.fastpath.core import HANDSHAKE_PREFIX
from trainrouterd.ritp.link.advert_format import Advert
from trainrouterd.trust.handshake import RefusedError

SEAL_BYTES = 20 + 8 + 12 + 4 + 16
"""What a control message gains on an IPv4 medium: IP, UDP, link header, echo and tag."""

Rate = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Word = Annotated[int, Field(ge=0, lt=1 << 32)]


class Envelope(NamedTuple):
    """Goes round each DTLS datagram, to tell one attempt at a handshake from the next."""

    version: int
    attempt: bytes
    content: bytes


VERSION = HANDSHAKE_PREFIX[0]
ATTEMPT_BYTES = 4
KNOCK, KNOCK_ANSWER = b"?", b"!"  # in an envelope: does UDP pass?
_ENVELOPE = struct.Struct(f"!Bx{ATTEMPT_BYTES}s")


def wrap(attempt: bytes, content: bytes) -> bytes:
    return HANDSHAKE_PREFIX + attempt + content


def unwrap(datagram: bytes) -> Envelope | None:
    if len(datagram) < _ENVELOPE.size:
        return None
    version, attempt = _ENVELOPE.unpack_from(datagram)
    return Envelope(version, attempt, datagram[_ENVELOPE.size :])


class Ability(StrEnum):
    """What the first release could not do. A link uses what both its ends can."""

    PARTS = "parts"
    """It reassembles a message that comes in parts, and takes `Fragmented`."""
    HOME = "home"
    """A router tells a train which ground routers it reaches, and the train names one."""
    FEEDBACK = "feedback"
    """It says when each packet arrived, takes `Capacity`, and takes or relays a bond."""
    CUT = "cut"
    """A router admits a part of a formation that is cut in two."""
    ZONES = "zones"
    """It takes a zone's packet without a carrier."""
    CLOSING = "closing"
    """It takes `Closing`."""


class Terms(BaseModel):
    """What both ends state under DTLS. Unknown fields are ignored, so releases can add some."""

    session: Word
    incarnation: Word
    can: Annotated[tuple[str, ...], Field(max_length=64)] = ()

    @property
    def shared(self) -> frozenset[Ability]:
        return frozenset(each for each in Ability if each in self.can)


class Greeting(Terms):
    medium: Name
    metered: bool
    probe_budget_bps: Rate
    shape: Rate | Literal["measured"] | None = None
    """For what the listener sends, as are the next two."""
    is_steered: bool = True
    copy_dscp: bool = False
    block: IPv4Network | None = None
    """The one that a train holds, in case the ground has lost its lease."""
    worst_priority: Annotated[int, Field(ge=0, le=7)] | None = None
    """That the medium carries, if it is past its quota."""
    yields: bool = False
    """The medium is another formation's, whose traffic goes first."""
    is_part: bool = False


class Welcome(Terms):
    block: IPv4Network | None = None
    probe_budget_bps: Rate
    """The caller's, or less."""
    zones: Annotated[tuple[Word, ...], Field(max_length=64)] = ()
    """The tags of those that a ground router has ports for."""


class Refusal(BaseModel):
    refused: Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]{1,500}$")]
    has_lead: bool | None = None
    """Whether another car speaks for the caller's formation, if that is the reason and is sure."""
    is_checking: bool = False
    """Whether that car is alive will be known in a moment, so the caller should ask again."""


class LeadError(RefusedError):
    def __init__(self, reason: str, has_lead: bool | None, is_checking: bool = False) -> None:
        super().__init__(reason)
        self.has_lead, self.is_checking = has_lead, is_checking


class Probe(NamedTuple):
    """Asks for a report at once."""

    serial: int


class Report(NamedTuple):
    serial: int  # of the probe that it answers, or 0
    highest: int
    received: int
    received_bytes: int
    reaches_ground: bool


class Fragmented(NamedTuple):
    """Datagrams have arrived in IP fragments."""


class BurstPart(NamedTuple):
    """One of a burst of large datagrams, whose spacing on arrival gives the medium's rate."""

    burst: int


class BurstEnd(NamedTuple):
    burst: int


class BurstResult(NamedTuple):
    burst: int
    arrived: int
    rate_bps: int  # 0 if too few arrived to tell


class Capacity(NamedTuple):
    """What the sender's traffic has just got from the link, which it filled."""

    rate_bps: int


class Receipt(NamedTuple):
    """Confirms an advert."""

    subject: int
    serial: int


class FullSize(NamedTuple):
    """It is padded to the size of a sealed packet of `mtu` bytes."""

    mtu: int
    is_answer: bool


class TooNarrow(NamedTuple):
    """No `FullSize` came back. Their loss says nothing about the medium's quality."""


class Closing(NamedTuple):
    """The caller may no longer use the medium, so nothing more is to be sent over it."""


Burst = BurstPart | BurstEnd | BurstResult
Fixed = Probe | Report | Burst | Receipt | FullSize | TooNarrow | Fragmented | Capacity
Message = Fixed | Closing | Advert

BURST_PART_BYTES = 1000
PACKET_HEADER = 20  # from its kind on
_LAYOUTS: dict[type[Fixed | Closing], tuple[int, struct.Struct]] = {
    Probe: (1, struct.Struct("!BH")),
    Report: (2, struct.Struct("!BHIII?")),
    BurstPart: (3, struct.Struct(f"!BH{BURST_PART_BYTES - 3}x")),
    BurstEnd: (4, struct.Struct("!BH")),
    BurstResult: (5, struct.Struct("!BHHQ")),
    Receipt: (6, struct.Struct("!BQQ")),
    FullSize: (8, struct.Struct("!BH?")),
    TooNarrow: (9, struct.Struct("!B")),
    Fragmented: (11, struct.Struct("!B")),
    Capacity: (15, struct.Struct("!BQ")),
    Closing: (16, struct.Struct("!B")),
}
_ADVERT = b"\x07"
_KINDS = {code: (kind, layout) for kind, (code, layout) in _LAYOUTS.items()}


def encode(message: Message) -> bytes:
    if isinstance(message, Advert):
        return _ADVERT + message.model_dump_json().encode()
    code, layout = _LAYOUTS[type(message)]
    size = message.mtu + PACKET_HEADER if isinstance(message, FullSize) else 0
    return layout.pack(code, *message).ljust(size, b"\0")


def decode(data: bytes) -> Message | None:
    if data.startswith(_ADVERT):
        with suppress(ValidationError):
            return Advert.model_validate_json(data[1:])
    if not data or data[0] not in _KINDS:
        return None
    kind, layout = _KINDS[data[0]]
    message = kind(*layout.unpack_from(data)[1:]) if len(data) >= layout.size else None
    is_short = isinstance(message, FullSize) and len(data) < message.mtu + PACKET_HEADER
    return None if is_short else message


def bits_on_air(kind: type[Fixed]) -> int:
    return 8 * (SEAL_BYTES + _LAYOUTS[kind][1].size)
