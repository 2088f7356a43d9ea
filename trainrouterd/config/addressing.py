"""The on-board address plan, and the numbers that stand for names on the wire."""

import hashlib
import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, summarize_address_range
from typing import NamedTuple

MAX_RELATIVE = 63
ROUTER_HOST = 1
CAR_PREFIX = 24
USUAL_PREFIX = 22  # of a block, unless the ground router says otherwise
MAX_NAME_BYTES = 64


class Plan(NamedTuple):
    """An address is `first_byte.(offset + r).car.host`, where r is a relative formation number."""

    first_byte: int = 10
    offset: int = 64
    reach: int = MAX_RELATIVE
    """The highest r. Routers need not agree on it."""

    def router(self, car: int) -> IPv4Address:
        return IPv4Address(bytes([self.first_byte, self.offset, car, ROUTER_HOST]))

    @property
    def fits(self) -> bool:
        return self.reach <= self.offset <= 255 - self.reach

    def formation(self, relative: int) -> IPv4Network:
        return IPv4Network(f"{self.first_byte}.{self.offset + relative}.0.0/16")

    def networks(self) -> list[IPv4Network]:
        """Every address of the plan, in the fewest prefixes."""
        first, last = self.formation(-self.reach), self.formation(self.reach)
        return list(summarize_address_range(first.network_address, last.broadcast_address))

    def overlaps(self, network: IPv4Network) -> bool:
        return any(network.overlaps(own) for own in self.networks())


def last_car(prefix: int) -> int:
    """The highest car number that a block of this size holds."""
    return (1 << max(0, CAR_PREFIX - prefix)) - 1


def prefix_for(car: int) -> int:
    """Of the smallest block that holds this car."""
    return CAR_PREFIX - car.bit_length()


def cars_outside(cars: Iterable[int], block: IPv4Network | None) -> list[int]:
    """Those that have no general addresses."""
    return sorted(car for car in cars if block and car > last_car(block.prefixlen))


def spell_cars(cars: Iterable[int]) -> str:
    """Such as "car 2", or "cars 2, 3 and 5"."""
    *first, last = [*map(str, sorted(cars))] or [""]
    if first:
        return f"cars {', '.join(first)} and {last}"
    return f"car {last}" if last else "no car"


def tag_of(name: str) -> int:
    """A 32-bit stand-in for a router's or a formation's name. It is never zero."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4]) or 1


def train_id(formation: str) -> int:
    """In RITP a train goes by its formation. No router's name has a space, so none can clash."""
    return tag_of(f"formation {formation}")


def tags_of_medium(medium: str) -> tuple[int, int]:
    """A class may name a borrowed medium as "a.3.lte", or as its own car does."""
    return tag_of(medium), tag_of(re.sub(r"^.+?\.\d+\.(?=.)", "", medium))


def shortened(name: str) -> str:
    """For a name that is made of others, and may be longer than a name can be."""
    if len(name.encode()) <= MAX_NAME_BYTES:
        return name
    tail = f".{tag_of(name):08x}"
    return name.encode()[: MAX_NAME_BYTES - len(tail)].decode(errors="ignore") + tail
