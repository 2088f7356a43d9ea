"""A borrower's link and its owner's on one medium, under a simulated clock."""

import heapq
import math
from dataclasses import dataclass, field

import pytest

from tests.fastpath.bottleneck import SIZE, STEP_S, Bottleneck


@dataclass
class Sharing(Bottleneck):
    medium: dict = field(default_factory=dict)
    carried: int = 0

    def _carry(self):
        while self.queue:
            came_at, number = self.queue.popleft()
            start = max(self.medium.get("free_at", 0), came_at)
            self.medium["free_at"] = free_at = start + 8 * SIZE / self.rate_bps
            delay_s = self.round_trip_s / 2 + self._random.random() * self.jitter_s
            self._last_at = max(self._last_at, free_at + delay_s)
            heapq.heappush(self._flying, (self._last_at, number))
            self.carried += 1

    def pause(self):
        self._next_at = math.inf

    def resume(self):
        self._next_at = 0


def run(links, seconds):
    """Each one's share of the medium."""
    before = [link.carried for link in links]
    for _ in range(round(seconds / STEP_S)):
        for link in links:
            link.now += STEP_S
            link._send()
            link._carry()
            link._report()
    return [
        8 * SIZE * (link.carried - count) / seconds / link.rate_bps
        for link, count in zip(links, before, strict=True)
    ]


def pair(**conditions):
    medium = {}
    owner, borrower = Sharing(medium=medium, **conditions), Sharing(medium=medium, **conditions)
    borrower.in_flight.yields = True
    return owner, borrower


LINKS = [
    {"rate_bps": 10e6, "round_trip_s": 0.04},
    {"rate_bps": 3e6, "round_trip_s": 0.1},
    {"rate_bps": 50e6, "round_trip_s": 0.01},
    {"rate_bps": 10e6, "round_trip_s": 0.06, "jitter_s": 0.005},
]


@pytest.mark.parametrize("conditions", LINKS)
@pytest.mark.parametrize("first", [0, 1], ids=["owner first", "borrower first"])
def test_the_owner_gets_the_medium_whoever_began(conditions, first):
    owner, _ = links = pair(**conditions)
    links[1 - first].pause()
    run(links, 6)
    links[1 - first].resume()
    run(links, 4)
    assert run(links, 5)[0] > 0.85
    owner.pause()
    run(links, 3)
    assert run(links, 5)[1] > 0.7
