"""The tables that keep a train's networks apart. The docstrings become docs/keys.md."""

import re
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, PlainValidator

from trainrouterd.config import values
from trainrouterd.config.fields import (
    Address,
    Group,
    HostName,
    Interface,
    Name,
    Network,
    OneOrMore,
    PortRange,
    Table,
)

MAIN = "main"
MAX_ZONES = 16
MAX_RULES = 256
MAX_NAME_SERVERS = 4
GUESTS_PRIORITY = 5  # just below a packet that has no class
SMALLEST_PREFIX = 30

Priority = Annotated[int, Field(ge=0, le=7)]


class ZoneNetwork(NamedTuple):
    """One for the whole formation, or one in each car."""

    network: IPv4Network
    """With 0 for the car's number."""
    has_car: bool

    def in_car(self, car: int) -> IPv4Network:
        first = self.network.network_address + (car << 8) * self.has_car
        return IPv4Network((first, self.network.prefixlen))

    @property
    def whole(self) -> IPv4Network:
        """All that it may take in a formation."""
        return self.network.supernet(new_prefix=16) if self.has_car else self.network

    def __str__(self) -> str:
        return _spelt(str(self.network), self.has_car)


class ZoneAddress(NamedTuple):
    address: IPv4Address
    has_car: bool

    def in_car(self, car: int) -> IPv4Address:
        return self.address + (car << 8) * self.has_car

    def __str__(self) -> str:
        return _spelt(str(self.address), self.has_car)


def _spelt(text: str, has_car: bool) -> str:
    parts = text.split(".")
    return ".".join([*parts[:2], "CAR" if has_car else parts[2], *parts[3:]])


def _without_car(value: object, example: str) -> tuple[str, bool]:
    text, count = re.subn(r"(?i)^(\d+\.\d+\.)CAR\.", r"\g<1>0.", values.plain(value))
    if "car" in text.lower():
        raise ValueError(f'in {value!r}, CAR can only be the third number, as in "{example}"')
    return text, bool(count)


def read_network(value: object) -> ZoneNetwork:
    text, has_car = _without_car(value, "192.168.CAR.0/24")
    try:
        found = IPv4Network(text, strict=False)
    except ValueError:
        raise ValueError(
            f'{value!r} is not a network such as "192.168.CAR.0/24" or "172.16.0.0/20"'
        ) from None
    largest = 24 if has_car else 16
    if not largest <= found.prefixlen <= SMALLEST_PREFIX:
        kind = "each car's network" if has_car else "a zone's network"
        raise ValueError(f"{value!r} is a /{found.prefixlen}; {kind} is from /{largest} to /30")
    if found.network_address != IPv4Address(text.partition("/")[0]):
        raise ValueError(
            f'{value!r} has host bits set; did you mean "{ZoneNetwork(found, has_car)}"?'
        )
    if not has_hosts(found):
        raise ValueError(f"no host can have an address in {value!r}; choose another network")
    return ZoneNetwork(found, has_car)


def has_hosts(network: IPv4Network) -> bool:
    return not any(
        network.overlaps(IPv4Network(each)) for each in ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3")
    )


def read_address(value: object) -> ZoneAddress:
    text, has_car = _without_car(value, "192.168.CAR.254")
    try:
        return ZoneAddress(IPv4Address(text), has_car)
    except ValueError:
        raise ValueError(f'{value!r} is not an address such as "192.168.CAR.254"') from None


class Multicast(Table):
    formation: OneOrMore[Group] = []
    """Groups or ranges that reach every car of this formation"""
    train: OneOrMore[Group] = []
    """Those that reach every car of the train"""
    igmp: Literal["v3", "v2", "off"] = "v3"
    """How this router [asks its LAN for members](formations.md#igmp). With `"off"` the LAN gets
    every group that comes along the train.
    """


class Zone(Table):
    interface: Interface | None = None
    """The zone's port, such as a VLAN. Without one, this router only passes the zone on."""
    network: Annotated[ZoneNetwork, PlainValidator(read_network)] | None = None
    """As its devices know it, from /16 to /30. In a car, `CAR` as the third number stands for the
    car's own. Required in a car, and with an `interface`.
    """
    address: Annotated[ZoneAddress, PlainValidator(read_address)] | None = None
    """This router's in that network; the first if left out"""
    best_priority: Priority | None = None
    """No packet of the zone goes before this priority, whatever its class; 0, or 5 for guests"""
    couplings: bool = True
    """Whether it passes between this formation and another. Guests never do."""
    coupled_priority: Priority = 0
    """Nothing from another formation goes before this priority"""
    guests: bool = False
    """Its hosts are [strangers](zones.md#guests), who reach only the ground's port for this zone"""
    guest_rate: Annotated[float, PlainValidator(values.bit_rate)] | None = None
    """In a car: the most that each guest gets, each way"""
    name_servers: OneOrMore[Address] = []
    """In a car: up to 4 in this zone, to ask about names that are not on board"""
    gateway: Address | None = None
    """On the ground: the router in `network` that takes whatever is for no host there"""
    blocks: Network | None = None
    """On the ground: [other addresses for the trains](zones.md#on-the-ground) than main's"""
    hosts: dict[HostName, Address] = {}
    """In a car: names, as in `{ camera = "192.168.2.10" }`"""
    multicast: Multicast = Multicast()
    """In a car, as for main."""

    @property
    def ceiling(self) -> int:
        """`best_priority`, or its default."""
        return GUESTS_PRIORITY * self.guests if self.best_priority is None else self.best_priority

    @property
    def crosses_couplings(self) -> bool:
        return self.couplings and not self.guests

    def own_address(self, car: int) -> IPv4Address:
        assert self.network
        return self.address.in_car(car) if self.address else self.network.in_car(car)[1]


class Allow(Table):
    from_zone: Annotated[Name, Field(alias="from")]
    """The zone that asks"""
    to: Name
    """The zone that answers"""
    source: OneOrMore[Network] = []
    """Networks, as the zone's own devices know them; all of `from` if left out"""
    destination: OneOrMore[Network] = []
    """Likewise, in `to`"""
    protocol: OneOrMore[Annotated[int, PlainValidator(values.protocol)]] = []
    """As for a class"""
    port: OneOrMore[PortRange] = []
    """Destination ports or ranges"""
