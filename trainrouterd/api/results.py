"""What the API says about messages and items. Times are seconds since 1970."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Outgoing:
    id: str
    serial: int
    to: str
    name: str | None
    size: int
    sha256: str
    accepted: float
    state: Literal["waiting", "sending", "delivered", "failed", "cancelled"]
    why: str | None
    """Why it waits, or has failed."""
    late: bool
    """Its deadline passed before it was delivered."""
    deadline_in_s: float | None
    delivered_bytes: int
    cost: float
    media: list[str]
    """Those that have carried any of it."""


@dataclass(frozen=True)
class Incoming:
    id: str
    serial: int
    sender: str
    """A formation, or a wayside or ground router."""
    name: str | None
    size: int
    sha256: str
    accepted: float
    """By the sender's clock."""
    arrived: float
    urgent: bool


@dataclass(frozen=True)
class Partial:
    """A message of which only a part has come."""

    id: str
    serial: int
    sender: str
    name: str | None
    size: int
    state: Literal["arriving", "stalled"]
    held_bytes: int
    silent_s: float
    """Since its sender was last heard to be sending it."""


@dataclass(frozen=True)
class Item:
    name: str
    state: Literal["original", "copy", "fetching"]
    version: int | None
    publisher: str | None
    size: int | None
    sha256: str | None
    expires_in_s: float | None
    held_bytes: int
    transfers: int
    """How often this router has begun to send it to another."""
