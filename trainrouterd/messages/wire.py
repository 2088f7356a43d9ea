"""What routers say to move messages and items. docs/wire-formats.md gives the layouts."""

import struct
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, Field

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.fields import Name, Real, Text
from trainrouterd.ritp.notes import Note

MAX_BYTES = 1 << 40
MAX_VERSION = (1 << 53) - 1
SPAN_BYTES = 2 << 20  # how far data may run ahead of what the recipient has without a gap
OWN_PREFIX = "trainrouterd:"  # of the names of the daemon's own messages and items
OWN_NAMES = f"names that begin with {OWN_PREFIX} are for the daemon's own use"
MAX_OWN_BYTES, MAX_OWN_ITEM_BYTES = 1 << 20, 4 << 20
DATA = struct.Struct("!QIQ")  # the transfer's id, this sending's serial, and the offset
_RECEIPT = struct.Struct("!QBQ")

Id = Annotated[int, Field(ge=0, lt=1 << 64)]
Version = Annotated[int, Field(ge=0, le=MAX_VERSION)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Edition(BaseModel):
    name: Text
    version: Version | None = None
    lifetime_s: Real
    """What is left of it."""


class Message(BaseModel):
    kind: Literal["message"] = "message"
    sender: Name
    to: Name
    name: Text | None = None
    accepted: Real
    urgent: bool = False
    publishes: Edition | None = None


class Copy(BaseModel):
    kind: Literal["copy"] = "copy"
    of: Edition
    publisher: Name


class Offer(BaseModel):
    id: Id
    size: Annotated[int, Field(ge=0, le=MAX_BYTES)]
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    label: Annotated[Message | Copy, Field(discriminator="kind")]

    @property
    def is_own(self) -> bool:
        label = self.label
        if isinstance(label, Copy):
            return is_own(label.of.name)
        return is_own(label.name) or bool(label.publishes and is_own(label.publishes.name))


class Status(IntEnum):
    TAKING = 0
    DONE = 1
    UNKNOWN = 2
    LATER = 3
    REFUSED = 4
    DAMAGED = 5


class Receipt(NamedTuple):
    id: int
    status: Status
    have: int = 0
    serials: tuple[int, ...] = ()
    reason: str = ""

    def encode(self) -> bytes:
        serials = struct.pack(f"!{len(self.serials)}I", *self.serials)
        return _RECEIPT.pack(self.id, self.status, self.have) + serials + self.reason.encode()[:400]

    @classmethod
    def decode(cls, data: bytes) -> Self:
        (transfer, status, have), rest = _RECEIPT.unpack_from(data), data[_RECEIPT.size :]
        if status == Status.TAKING:
            return cls(transfer, Status.TAKING, have, struct.unpack(f"!{len(rest) // 4}I", rest))
        return cls(transfer, Status(status), have, (), printable(rest.decode(errors="replace")))


class DeclinedError(Exception):
    """The recipient will not take a transfer: `LATER` for now, or `REFUSED` for good."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Want(BaseModel):
    id: Id
    """For the transfer that answers it."""
    sender: Name
    name: Text
    min_version: Version = 0


class Lack(BaseModel):
    id: Id
    reason: Annotated[str, Field(max_length=400)]


class TrainLink(BaseModel, frozen=True):
    """One of a train's links, in the direction that matters."""

    router: Name
    medium: Name
    cost: Amount
    """Of a megabyte."""
    rate_bps: Amount
    """Net of loss."""
    worst_priority: Annotated[int, Field(ge=0, le=7)] | None = None
    """That it carries, if it is past its quota."""


class Stretch(NamedTuple):
    """When a medium of the least cost is expected to be in reach."""

    start_s: Amount
    end_s: Amount
    rate_bps: Amount


class Outlook(BaseModel, populate_by_name=True):
    links: Annotated[list[TrainLink], Field(max_length=8, alias="roads")]
    """The cheapest first."""
    least_cost: Amount = 0
    """Of all the train's media, in reach or not."""
    ahead: Annotated[list[Stretch], Field(max_length=12)] = []
    gaps: Annotated[list[tuple[Amount, Amount]], Field(max_length=6)] = []
    """When none of the links' media is expected to be in reach, as in a tunnel."""

    def encode(self) -> bytes:
        unsaid = None if self.gaps else {"gaps"}
        return self.model_dump_json(by_alias=True, exclude_none=True, exclude=unsaid).encode()


class LeadsOutlook(BaseModel):
    """What a formation's lead tells the cars that stand by."""

    outlook: Outlook = Outlook(links=[])
    centre: Name | None = None


def is_own(name: str | None) -> bool:
    """`Text` has folded spaces and full-width forms already."""
    return bool(name and name.casefold().startswith(OWN_PREFIX))


def check_sender(name: str, note: Note) -> None:
    if note.origin != (train_id(name) if note.from_train else tag_of(name)):
        raise ValueError("a router speaks only for itself")


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)
