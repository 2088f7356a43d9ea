"""What the daemon's parts offer through the control socket and HTTP."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from trainrouterd.api.feed import Feed


@dataclass
class Offer:
    topics: dict[str, Callable[[], object]] = field(default_factory=dict)
    queries: dict[str, Callable[[dict[str, Any]], Awaitable[object]]] = field(default_factory=dict)
    """Topics that read the disk, and take options from the request."""
    feeds: dict[str, Feed] = field(default_factory=dict)
    actions: dict[str, Callable[[object], object]] = field(default_factory=dict)
    """Each takes a request's JSON and returns its topic, or raises `UserError`."""
