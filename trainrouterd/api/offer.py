"""What the daemon's parts offer through the control socket and HTTP."""

from collections.abc import Callable
from dataclasses import dataclass, field

from trainrouterd.api.feed import Feed


@dataclass
class Offer:
    topics: dict[str, Callable[[], object]] = field(default_factory=dict)
    feeds: dict[str, Feed] = field(default_factory=dict)
    actions: dict[str, Callable[[object], object]] = field(default_factory=dict)
    """Each takes a request's JSON and returns its topic, or raises `UserError`."""
