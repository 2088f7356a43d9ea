"""A link, as those who choose among links see it."""

from typing import NamedTuple

OVERDUE, LOSING = "an echo is overdue", "it is losing datagrams"


class Key(NamedTuple):
    router: str
    medium: str

    def __str__(self) -> str:
        return f"{self.medium} to {self.router}"


class Candidate(NamedTuple):
    key: Key
    rate_bps: int
    loss: float
    cost: float = 0
    passing_loss: float = 0
    """The part of `loss` that has not lasted yet."""
    round_trip_s: float = 0
    """With no queue."""
    confirmed: bool = True
    stalled: bool = False
    """It is not confirmed, but may yet deliver all that it holds."""
    steady: bool = True
    returning: bool = False
    reaches_ground: bool = True
    over_quota: bool = False
    bonds: bool = False
    """Every router on the way can take a bond."""
    is_watched: bool = False
    """Its sender has feedback from it, and so is the first to know of a silence."""
    takes_turns: bool = False
    """The train has an antenna in another car, so a dead spot takes one after the other."""
    doubt: str | None = None
    """Why it may be failing now."""
    is_lossy: bool = False
    """It has just lost several datagrams, close together."""
    warning: str | None = None
    """Why it is expected to fail soon."""
