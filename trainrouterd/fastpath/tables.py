"""The plain values that Python hands to the fast path, and gets back from it."""

from collections.abc import Collection, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:
    from trainrouterd.fastpath.core import Drop, Link, Policy, Port

Span = tuple[int, int]
"""First and last, both included."""


def span_of(network: IPv4Network) -> Span:
    return int(network.network_address), int(network.broadcast_address)


TCP_MARK = b"\1\0"  # 100::/16 is for discarding, so no box has such an address


class Endpoint(NamedTuple):
    """The other end of a UDP exchange. IPv4 addresses are in their IPv6-mapped form."""

    address: bytes
    port: int
    local: bytes = bytes(16)
    """Our address that it wrote to, where that matters."""

    @classmethod
    def at(cls, address: IPv4Address | IPv6Address, port: int) -> Self:
        if isinstance(address, IPv4Address):
            address = IPv6Address(f"::ffff:{address}")
        return cls(address.packed, port)

    @property
    def is_on_tcp(self) -> bool:
        """Whether a listener reaches it by TCP."""
        return self.local.startswith(TCP_MARK)

    def __str__(self) -> str:
        address = IPv6Address(self.address)
        return f"{address.ipv4_mapped or f'[{address}]'}:{self.port}"


class ClassRule(NamedTuple):
    """Matches a packet if each field that has spans is within one of them."""

    traffic_class: int
    dscp: Sequence[Span] = ()
    protocol: Sequence[Span] = ()
    source: Sequence[Span] = ()
    destination: Sequence[Span] = ()
    source_port: Sequence[Span] = ()
    destination_port: Sequence[Span] = ()
    zones: Collection[int] | None = None
    """Their numbers, unless it is for every zone."""


class ZoneLayout(NamedTuple):
    """All addresses but `shared` are in the form that the zone's devices use."""

    name: str
    tag: int
    lan: Span
    gateway: int = 0
    """Our address on that LAN, unless the kernel is the gateway."""
    translation: tuple[int, int, int] = (0, 0, 0)
    """The first own address, what routers write for it, and how many there are."""
    is_formations: bool = False
    """Its addresses do not say which car a host is in."""
    is_for_guests: bool = False


class AllowRule(NamedTuple):
    from_zone: int
    to_zone: int
    source: Sequence[Span]
    destination: Sequence[Span]
    protocol: Sequence[Span] = ()
    port: Sequence[Span] = ()


class Usage(NamedTuple):
    """Of one host, at this router's port."""

    offset: int
    bytes_sent: int
    bytes_received: int
    capped_packets: int
    idle_s: float


class LimitRule(NamedTuple):
    sources: Span
    per_s: float
    burst: float
    in_bits: bool
    """The unit of `per_s` and `burst`: bits, or else packets."""
    zones: Collection[int] = ()
    """Their numbers. With none, it is for every zone."""


class Tally(NamedTuple):
    passed: int
    dropped: int
    demand_per_s: float


class Share(NamedTuple):
    """What one source is getting of a port's capacity."""

    source: int | None
    """None stands for all those that the port had no room to list."""
    train: int
    rank: int
    limit_per_s: float | None
    tally: Tally
    zone: int


class Treatment(NamedTuple):
    policy: "Policy"
    priority: int = 4
    resent: bool = False
    lifetime_s: float = 0
    media: Sequence[int] = ()
    """The tags of those that it may take. With none, it may take any."""
    spill_below_bps: float = 0
    share: float = 0
    is_granted: bool = False
    """Its class is for whole zones, so a packet that is held to a worse priority keeps the rest."""


class Carriage(NamedTuple):
    """How a note travels. It takes its reception numbers from the class, and is counted there."""

    treatment: Treatment
    traffic_class: int = 0
    spare_copies: bool = True


class Steering(NamedTuple):
    """How a link's congestion window stands. The last three are running totals."""

    window_bytes: float
    queued_s: float
    delivered_bytes: float
    busy_s: float
    """The time for which packets have waited for the window."""
    full_s: float
    """The part of that in which the medium had no more to give."""


class Delivered(NamedTuple):
    """Which of an origin's reception numbers, in one class and epoch, have been delivered."""

    origin: int
    traffic_class: int
    highest: int
    seen: bytes
    """A bit for each number, from the highest down."""


class Way(NamedTuple):
    """A first hop. Toward a train, it may name the router and medium of the last hop too."""

    link: "Link"
    exit_router: int = 0
    exit_medium: int = 0
    media: tuple[int, int] = (0, 0)
    """The tags that a class may name it by."""
    cost: int = 0
    """0 for the cheapest, 1 for the next, and so on."""
    rank: int = 0
    """Among ways of one cost. Those of the best rank share the traffic."""
    risk: float = 0
    """That a packet will not arrive, apart from what feedback shows."""


class TriedWay(NamedTuple):
    way: Way
    is_spare: bool
    refusal: "Drop"


class Verdict(NamedTuple):
    """What a dry run has found. The fields of stages that the packet did not reach are empty."""

    dropped: "Drop"
    packet: bytes
    """As this router's rewriting has left it."""
    port: "Port | None"
    """The local port or an inter-car port. A packet for a medium has `ways` instead."""
    traffic_class: int | None
    policy: "Policy | None"
    """The one that picked the ways, if the packet sets out into RITP here."""
    toward: int
    """The number of the router or train that RITP takes it to."""
    is_relayed: bool
    priority: int | None
    crossed_into: int | None
    """The number of another zone, if a rule lets it into that."""
    ways: list[TriedWay]
    """A bonded packet takes one of those that do not refuse it. Any other takes them all."""
