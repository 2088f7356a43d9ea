"""What can be amiss in a formation whose wiring is right, in words for the depot."""

from collections.abc import Collection
from ipaddress import IPv4Network

from trainrouterd.config.addressing import last_car, prefix_for, spell_cars
from trainrouterd.formation.health import Trouble

TROUBLES = {
    "missing": "has no interface",
    "no carrier": "has no carrier",
    "silent": "brings nothing from the neighbour",
    "one way": "takes nothing to the neighbour",
    "other neighbour": "leads to another port than its twin does",
}


def cable(trouble: Trouble, car: int | None = None) -> str:
    """`car` is None for our own."""
    opening = f"In car {car}, the" if car else "The"
    return (
        f"{opening} cable {trouble.interface} on the {trouble.side} side {TROUBLES[trouble.state]}."
        " The other one has no spare. Check this one, and its plugs at both ends."
    )


def missing(formation: str, cars: Collection[int]) -> str:
    return (
        f"Formation {formation} is missing {spell_cars(cars)}. Check the routers and the cables"
        " between cars. For a car that has left for good, run `trainrouterctl train forget`."
    )


def outside_block(formation: str, cars: Collection[int], block: IPv4Network) -> str:
    prefix = prefix_for(max(cars))
    return (
        f"In formation {formation}, {spell_cars(cars)} cannot reach the ground: the block {block}"
        f" ends at car {last_car(block.prefixlen)}. It needs a /{prefix} or larger. On the ground"
        " router, set that in [blocks] if the block is pinned, or else in pool.prefix, and reload."
    )


def zone_outside_block(formation: str, zone: str, size: int, block: IPv4Network) -> str | None:
    """None if it fits."""
    if size <= block.num_addresses:
        return None
    return (
        f"Only the first {block.num_addresses:,} addresses of zone {zone} reach the ground, since"
        f" formation {formation} has the block {block}. Give it a /{33 - size.bit_length()}, with"
        " pool.prefix or [blocks] on the ground."
    )
