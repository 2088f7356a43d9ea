"""What radio cars tell each other. docs/wire-formats.md explains the fields."""

import zlib
from enum import StrEnum
from ipaddress import IPv4Network, IPv6Address
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from trainrouterd.config.fields import Name
from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.config.railway import MAX_POST_M, Direction
from trainrouterd.ritp.media.signal import Signal

MAX_JSON_BYTES = 1 << 21
MAX_CHANNELS = 3 * MAX_MEDIA  # each medium's port, its last one, and its scout

Word = Annotated[int, Field(ge=0, lt=1 << 32)]
Metres = Annotated[float, Field(ge=-2 * MAX_POST_M, le=2 * MAX_POST_M)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Amount = tuple[Positive, bool]
"""A value, and whether it is in bits."""
Shape = Positive | Literal["measured", "off"] | None
Address = tuple[IPv6Address, Annotated[int, Field(ge=1, le=0xFFFF)]]
Words = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]


class Frozen(BaseModel):
    """Unknown fields are ignored, so releases can add some."""

    model_config = ConfigDict(frozen=True)


class Section(Frozen):
    name: Words
    router: Name
    start: Metres
    end: Metres
    line: str | None


class Limit(Frozen):
    source: IPv4Network
    rate: Amount
    burst: Amount | None


class ZoneLimit(Limit):
    zone: Annotated[tuple[Name, ...], Field(min_length=1)]


class Capacity(Frozen):
    capacity: Amount | Literal["measured"]
    burst: Amount | None


class Offer(Frozen):
    """A medium, with all that its car's file says of it, and its host names looked up."""

    connect: tuple[tuple[Name | None, Annotated[tuple[Address, ...], Field(min_length=1)]], ...]
    metered: bool
    cost: Annotated[float, Field(ge=0, le=1e9)] | None
    probe_budget: Positive | None
    shape: Shape
    shape_back: Shape
    copy_dscp: bool
    antenna_m: Metres
    """From the middle of its car, toward its formation's high end."""
    sections: tuple[Section, ...] = ()
    limits: tuple[Limit, ...] = ()
    zone_limits: tuple[ZoneLimit, ...] = ()
    """Apart, since an older borrower would apply them to main."""
    capacity: Capacity | None = None


class Condition(Frozen):
    """How a medium is now."""

    changes: Word = 0
    """Rises whenever its address may have changed."""
    worst_priority: Annotated[int, Field(ge=0, le=7)] | None = None
    problem: Words | None = None
    is_barred: bool = False
    warning: Words | None = None
    trouble: Words | None = None
    signal: Signal | None = None
    on_tcp: Annotated[tuple[Address, ...], Field(max_length=64)] = ()


class Fix(Frozen):
    """Where a car's receiver is."""

    line: str
    post_m: Metres
    direction: Direction | None
    speed_mps: Annotated[float, Field(ge=0, le=1000)] | None
    antenna_m: Metres
    high_end: Direction | None


class Role(StrEnum):
    CALLING = "calling"
    REFUSED = "refused"
    """It calls, but a router has turned it away."""
    STANDING_BY = "standing by"
    LENDING_ONLY = "lending only"


Offers = Annotated[dict[Name, Offer], Field(max_length=MAX_MEDIA)]


class Status(Frozen):
    """All that one car has to tell another. It is repeated, so nothing needs a receipt."""

    role: Role
    has_heard: bool
    fix: Fix | None = None
    outlook: str | None = None
    """From the lead to its own formation, for their messages."""

    # As a lender
    digest: Word = 0
    offers: Offers | None = None
    """Left out unless the other car holds another digest."""
    conditions: Annotated[dict[Name, Condition], Field(max_length=MAX_MEDIA)] = {}
    open_channels: Annotated[tuple[Word, ...], Field(max_length=MAX_CHANNELS)] = ()

    # As a borrower
    held_digest: Word = 0
    wanted_channels: Annotated[dict[Word, Name], Field(max_length=MAX_CHANNELS)] = {}


def digest_of(offers: dict[str, Offer]) -> int:
    """Zero for none."""
    text = "".join(name + offer.model_dump_json() for name, offer in offers.items())
    return zlib.crc32(text.encode()) or len(offers)


def encode(status: Status) -> bytes:
    return zlib.compress(status.model_dump_json(exclude_defaults=True).encode())


def decode(data: bytes) -> Status:
    """Raises `ValueError` for anything but a whole status."""
    unpacker = zlib.decompressobj()
    try:
        text = unpacker.decompress(data, MAX_JSON_BYTES)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not unpacker.eof:
        raise ValueError("the status is cut short, or too long")
    return Status.model_validate_json(text)
