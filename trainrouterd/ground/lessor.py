"""Leases blocks to formations, also when the disk has failed.

- A lease that we know of, from the disk or from another router, stands.
- A train that we have no lease for gets the block that it says it holds, unless that is another's.
- Any other gets the first free block, if we know every lease and can write this one. If not, it
  gets a guess: a block that no lost lease is likely to name.
- Should two formations turn out to have one block, the one with the weaker lease is moved. A pinned
  block never is.
- A lease that leaves a car outside grows to `pool.prefix`, and moves if it must. With no prefix
  in the config, it grows as far as its cars need, but changes no address that anyone may rely on.
"""

import logging
import math
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network
from itertools import pairwise

from trainrouterd.config.addressing import CAR_PREFIX, cars_outside, prefix_for
from trainrouterd.config.models import Config, Pool
from trainrouterd.ground.pool import block_at, first_free, grown, has_room, unlikely_held
from trainrouterd.ground.store import Store
from trainrouterd.ritp.link.advert_format import Advert
from trainrouterd.ritp.routing import leases
from trainrouterd.ritp.routing.network import Network
from trainrouterd.system.edges import monotonic
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

NEW_S = 600.0  # for so long, a lease's addresses have yet to be written down anywhere
MOST_UNASKED = 18  # a prefix length; so that no train can take much of the pool


class Lessor:
    def __init__(self, config: Config, network: Network, store: Store) -> None:
        self._config, self._network, self._store = config, network, store
        self._blocks = network.trains.blocks
        self._granted: dict[str, float] = {}
        """Since the start. Such a lease is younger than one that turns up."""

    def grant(
        self, formation: str, held: IPv4Address | None = None, prefix: int | None = None
    ) -> None:
        if not (pool := self._config.pool) or formation in self._blocks:
            return
        if self._store.may_lack_facts:
            self._store.check()
            if formation in self._blocks:
                return
        lease: Advert | None
        if prefix is None or prefix not in range(min(pool.prefix, MOST_UNASKED), CAR_PREFIX):
            prefix = pool.prefix
        own = block_at(pool, held, prefix) if held else None
        if own and self._clear(own):
            lease = leases.stated(formation, own)
            self._store.keep(lease)
        elif own or not (lease := self._ordinary(formation)):
            if not (block := unlikely_held(pool, formation, self._blocks.values())):
                raise RefusedError(
                    f"no block is left for formation {formation}; add to pool.networks"
                )
            log.warning("leases may be lost, so formation %s gets a block far from them", formation)
            self._store.keep(lease := leases.guessed(formation, block))
        self._granted[formation] = monotonic()
        self._network.introduce(lease)
        log.info("formation %s has the lease of %s", formation, self._blocks.get(formation))

    def _lease_of(self, formation: str) -> Advert | None:
        is_pinned = formation in self._config.blocks
        return None if is_pinned else self._store.facts.get(("lease", formation))

    def _knows_all(self) -> bool:
        known = filter(None, map(self._lease_of, self._blocks))
        return not self._store.may_lack_facts and all(lease.serial for lease in known)

    def _first_free(self, pool: Pool, prefix: int) -> IPv4Network | None:
        taken = sorted(self._blocks.values())
        return next(filter(None, (first_free(each, prefix, taken) for each in pool.networks)), None)

    def _ordinary(self, formation: str) -> Advert | None:
        """It is on the disk before anyone hears of it."""
        pool = self._config.pool
        if not pool or not self._knows_all() or not (block := self._first_free(pool, pool.prefix)):
            return None
        lease = leases.ordinary(formation, block)
        return lease if self._store.keep(lease) else None

    def fit(self, formation: str, cars: Iterable[int]) -> None:
        """Grow the formation's lease, if it is from our pool and leaves any of these outside."""
        pool, lease, old = self._config.pool, self._lease_of(formation), self._blocks.get(formation)
        outside = cars_outside(cars, old)
        if not (pool and lease and old and outside and any(map(old.subnet_of, pool.networks))):
            return
        is_asked = "prefix" in pool.model_fields_set
        prefix = pool.prefix if is_asked else max(MOST_UNASKED, prefix_for(outside[-1]))
        if prefix > prefix_for(outside[0]):
            return
        others = [block for name, block in self._blocks.items() if name != formation]
        if self._knows_all():
            is_new = monotonic() < self._granted.get(formation, -math.inf) + NEW_S
            new = grown(pool, old, prefix, others)
            new = new or (self._first_free(pool, prefix) if is_asked or is_new else None)
        else:
            new = unlikely_held(pool, formation, self._blocks.values()) if is_asked else None
        if new and (is_asked or has_room(pool, [*others, new])):
            log.warning("the lease of formation %s grows from %s to %s", formation, old, new)
            self._network.introduce(leases.moved(lease, new))
        elif is_asked:
            log.error("no /%d is left for formation %s; add to pool.networks", prefix, formation)

    def _clear(self, block: IPv4Network) -> bool:
        """Move away a formation that has the block only by our guess. Says whether it is free."""
        for holder in [name for name, theirs in self._blocks.items() if theirs.overlaps(block)]:
            lease = self._lease_of(holder)
            if not lease or leases.firmness(lease) or not self._move(lease):
                return False
        return True

    def _move(self, lease: Advert) -> bool:
        formation, pool = lease.about.owner, self._config.pool
        old, taken = self._blocks[formation], self._blocks.values()
        new = pool and unlikely_held(pool, formation, taken, min(old.prefixlen, pool.prefix))
        new = new or (pool and unlikely_held(pool, formation, taken))
        if not new:
            log.error("%s is not formation %s's alone, and no other block is left", old, formation)
            return False
        log.warning("%s is another formation's, so formation %s moves to %s", old, formation, new)
        self._network.introduce(leases.moved(lease, new))
        return True

    def settle(self) -> None:
        """Call it for each new lease or pin, since that may name a block that we gave away."""
        while self._config.pool and (rivals := self._rivals()):
            weaker, stronger = sorted(rivals, key=self._strength)
            lease, was_same = self._lease_of(weaker), self._blocks[weaker] == self._blocks[stronger]
            if not lease or not self._move(lease):
                return
            trains = self._network.trains
            if was_same and stronger in trains.reachable:  # its route has just gone with the other
                trains.on_reach(self._blocks[stronger], True)

    def _strength(self, formation: str) -> tuple[float, bool, str]:
        lease = self._lease_of(formation)
        return (
            leases.firmness(lease) if lease else math.inf,
            formation not in self._granted,
            formation,
        )

    def _rivals(self) -> list[str]:
        blocks = sorted((int(block.network_address), name) for name, block in self._blocks.items())
        for (first, one), (second, other) in pairwise(blocks):
            if second - first < 1 << 32 - self._blocks[one].prefixlen:
                is_known = (
                    name in self._config.blocks or self._lease_of(name) for name in (one, other)
                )
                if all(is_known):
                    return [one, other]
        return []
