"""Makes up a cellular link: its rate swings tenfold within a second, and it stalls for seconds."""

import math
import random
from collections.abc import Iterator
from functools import lru_cache
from statistics import fmean

from netlab.engine.core import Trace

LENGTH_S = 300
STEP_S = 0.02
STALL_S = 1, 3
BETWEEN_STALLS_S = 6, 24
# The logarithm of the rate is a sum of random walks: each one's memory in seconds, and its spread.
WALKS = (10, 0.4), (0.5, 0.8), (0.03, 0.35)


@lru_cache(maxsize=32)
def generate(seed: str, way: str, mean_bps: float) -> Trace:
    """The two ways of one seed never stall together."""
    chance = random.Random(f"{seed} {way}")
    walks = [list(_walk(chance, *walk)) for walk in WALKS]
    rates = [math.exp(sum(levels)) for levels in zip(*walks, strict=True)]
    for stalled_way, steps in _stalls(random.Random(seed)):
        if stalled_way == way:
            rates[steps] = [0] * len(rates[steps])
    scale = mean_bps / fmean(rates)
    return Trace.of_rates((rate * scale for rate in rates), STEP_S)


def _walk(chance: random.Random, memory_s: float, spread: float) -> Iterator[float]:
    kept, level = math.exp(-STEP_S / memory_s), 0.0
    for _ in range(round(LENGTH_S / STEP_S)):
        level = kept * level + chance.gauss(0, spread * math.sqrt(1 - kept**2))
        yield level


def _stalls(chance: random.Random) -> Iterator[tuple[str, slice]]:
    end_s = 0.0
    while (start_s := end_s + chance.uniform(*BETWEEN_STALLS_S)) < LENGTH_S:
        end_s = start_s + chance.uniform(*STALL_S)
        yield chance.choice(["up", "down"]), slice(round(start_s / STEP_S), round(end_s / STEP_S))
