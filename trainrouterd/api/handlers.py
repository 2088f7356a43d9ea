"""What answers each request to the control socket and HTTP. Features add their own."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from trainrouterd.api.calls import Call
from trainrouterd.api.subscription import Subscription

if TYPE_CHECKING:
    from aiohttp.web import RouteDef


@dataclass
class Handlers:
    topics: dict[str, Callable[[], object]] = field(default_factory=dict)
    measures: dict[str, Callable[[], object]] = field(default_factory=dict)
    """What metrics take in place of a topic."""
    queries: dict[str, Callable[[dict[str, Any]], Awaitable[object]]] = field(default_factory=dict)
    """Topics that read the disk, and take options from the request."""
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    actions: dict[str, Callable[[object], object]] = field(default_factory=dict)
    """Each takes a request's JSON and returns its topic, or raises `UserError`."""
    commands: dict[str, Callable[[dict[str, Any]], Awaitable[object]]] = field(default_factory=dict)
    """Only the control socket takes these, and the streams."""
    streams: dict[str, Callable[..., Awaitable[None]]] = field(default_factory=dict)
    calls: dict[str, Call] = field(default_factory=dict)
    """By route."""
    routes: "list[RouteDef]" = field(default_factory=list)
    """HTTP routes whose bodies are not plain JSON. They too may raise `UserError`."""
    pages: list[str] = field(default_factory=list)
