"""What `check` can say about cars outside their blocks, from a config and the daemon's store."""

from collections.abc import Iterator

from trainrouterd.config.addressing import USUAL_PREFIX, cars_outside, last_car, prefix_for
from trainrouterd.config.models import Config
from trainrouterd.formation import roster_store, warnings


def remarks_on_blocks(config: Config) -> Iterator[tuple[str, str]]:
    """A warning is of cars that are known to be outside, and a note of those that could be."""
    kept = roster_store.read(config.state_dir)
    if own := config.formation:
        known = kept.get(own.name)
        if known and known.block:
            if outside := cars_outside({*known.cars, own.car}, known.block):
                yield "warning", warnings.outside_block(own.name, outside, known.block)
        elif config.ritp.routes and own.car > last_car(USUAL_PREFIX):
            need = f"if its formation's block is a /{prefix_for(own.car)} or larger"
            yield "note", f"car {own.car} reaches the ground only {need}"
        return
    pool = config.pool
    for name, known in sorted(kept.items()):
        block = config.blocks.get(name) or known.block
        if block and (outside := cars_outside(known.cars, block)):
            grows = pool and name not in config.blocks and pool.prefix <= prefix_for(outside[-1])
            if not grows:
                yield "warning", warnings.outside_block(name, outside, block)
    small = {f"blocks.{n}": b.prefixlen for n, b in config.blocks.items() if n not in kept}
    if pool and "prefix" in pool.model_fields_set:
        small = {"pool.prefix": pool.prefix} | small
    for prefix in sorted({each for each in small.values() if each >= USUAL_PREFIX}):
        key = next(key for key in small if small[key] == prefix)
        yield "note", f"a /{prefix}, as in {key}, ends at car {last_car(prefix)}"
