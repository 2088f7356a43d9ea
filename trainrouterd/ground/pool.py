"""Chooses blocks from the pool. No I/O, and no clock."""

from bisect import bisect_right
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network
from itertools import accumulate, chain

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.models import Pool

GUESSING_SHARE = 4  # the last quarter


def block_at(pool: Pool, address: IPv4Address, prefix: int) -> IPv4Network | None:
    """The block that begins there, if the pool has one."""
    block = IPv4Network((address, prefix), strict=False)
    is_ours = block[0] == address and any(block.subnet_of(each) for each in pool.networks)
    return block if is_ours else None


def first_free(pool: IPv4Network, prefix: int, taken: list[IPv4Network]) -> IPv4Network | None:
    """`taken` is in order of address."""
    size, start = 1 << 32 - prefix, int(pool.network_address)
    for block in taken:
        first = int(block.network_address)
        if first >= start + size:
            break
        start = max(start, -(-(first + (1 << 32 - block.prefixlen)) // size) * size)
    return IPv4Network((start, prefix)) if start + size - 1 <= int(pool.broadcast_address) else None


def grown(
    pool: Pool, block: IPv4Network, prefix: int, others: Iterable[IPv4Network]
) -> IPv4Network | None:
    """The larger block in which every address of this one keeps its place, if that is free."""
    larger = block.supernet(new_prefix=prefix)
    fits = larger[0] == block[0] and any(larger.subnet_of(each) for each in pool.networks)
    return larger if fits and not any(map(larger.overlaps, others)) else None


def has_room(pool: Pool, taken: Iterable[IPv4Network]) -> bool:
    """Whether these blocks leave as much of the pool free as guesses need."""
    used = sum(b.num_addresses for b in taken if any(map(b.overlaps, pool.networks)))
    size = sum(each.num_addresses for each in pool.networks)
    return used <= size - size // GUESSING_SHARE


def unlikely_held(
    pool: Pool, formation: str, taken: Iterable[IPv4Network], prefix: int | None = None
) -> IPv4Network | None:
    """For when leases may have been lost. Those were given from the start of the pool.

    The place follows from the name, so that a router that loses this lease too is likely to give
    the same formation the same block, and the next formation another.
    """
    prefix = max(prefix or pool.prefix, min(each.prefixlen for each in pool.networks))
    size, networks = 1 << 32 - prefix, [each for each in pool.networks if each.prefixlen <= prefix]
    starts = [s for each in networks for s in range(int(each[0]), int(each[-1]), size)]
    spans = sorted((int(block[0]), int(block[-1])) for block in taken)
    firsts, lasts = [first for first, _ in spans], [-1, *accumulate((e for _, e in spans), max)]
    rest = len(starts) - max(1, len(starts) // GUESSING_SHARE)
    own = rest + tag_of(formation) % (len(starts) - rest)
    for start in chain(starts[own:], reversed(starts[:own])):
        if lasts[bisect_right(firsts, start + size - 1)] < start:
            return IPv4Network((start, prefix))
    return None
