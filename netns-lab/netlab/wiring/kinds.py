"""Made-up sets of links, one of each kind that a train may meet.

A seed moves each rate and delay by up to a third, so that nothing can be tuned to them.
"""

import math
import random
from collections.abc import Callable
from typing import Any

from netlab.wiring.configs import Settings

SPREAD = 4 / 3
TURNS = 40
BUFFER_S = 0.2
BUFFER_BYTES = 24_000, 25_000_000


class Maker:
    def __init__(self, seed: str) -> None:
        self._chance = random.Random(seed)

    def near(self, value: float) -> float:
        return round(value * math.pow(SPREAD, self._chance.uniform(-1, 1)), 3)

    def link(
        self,
        mbit_s: float,
        delay_ms: float,
        *,
        up: float | None = None,
        kind: str = "steady",
        buffer_s: float = BUFFER_S,
        **conditions: object,
    ) -> dict[str, Any]:
        scale = min(self.near(1), 1000 / mbit_s)
        rates = {"up": (up or mbit_s) * scale, "down": mbit_s * scale}
        trace = {way: f"{kind}:{round(1000 * rate)}kbit" for way, rate in rates.items()}
        size = min(max(rates["down"] * 125_000 * buffer_s, BUFFER_BYTES[0]), BUFFER_BYTES[1])
        basics = {"router": "a1", "delay": self.near(delay_ms), "buffer": f"{round(size)} B"}
        return basics | {"trace": trace} | conditions

    def sim(self, delay_ms: float) -> dict[str, Any]:
        """One more in the first link's cell."""
        return {"router": "a1", "delay": self.near(delay_ms), "shares": "link1"}


def _of(*links: dict[str, Any], **rest: object) -> Settings:
    return {"links": {f"link{n}": link for n, link in enumerate(links, start=1)}} | rest


def _cellular(make: Maker, mbit_s: float) -> Settings:
    shares = (0.55, 25), (0.3, 35), (0.15, 45)
    return _of(*(make.link(mbit_s * s, ms, kind="cellular", buffer_s=0.8) for s, ms in shares))


def _by_turns(make: Maker) -> Settings:
    """Each link is cut just after the other has come back."""
    events, at = [], 2.0
    for turn in range(TURNS):
        link, back_at = f"link{1 + turn % 2}", at + make.near(2.2)
        events += [{"at": at, "do": f"link {link} --cut both"}]
        events += [{"at": back_at, "do": f"link {link} --restore"}]
        at = back_at + make.near(0.15)
    return _of(make.link(2, 20), make.link(2, 30), events=events)


def _along_a_line(make: Maker, *, fades: bool) -> Settings:
    """At 100 km/h past wayside cells of 300 m, beside an LTE that stalls for seconds."""
    routers = "w1", "w2", "w3"
    cells = [{"router": r, "start": 300 * n, "end": 300 * n + 300} for n, r in enumerate(routers)]
    wlan = {"router": "a1", "rate": f"{make.near(10)}mbit", "delay": 2, "cells": cells}
    if fades:
        wlan["fades"] = [{"start": at + 60, "end": at + 240, "loss": 20} for at in (0, 300, 600)]
    else:
        wlan["edge"] = {"gap": 60}
    stalls = {"steps": [0], "step_every": make.near(7), "step_hold": make.near(3800)}
    links = {"wlan": wlan, "lte": make.link(4, 30) | stalls}
    return {
        "waysides": routers,
        "line": {"length": 900},
        "links": links | {f"to-{router}": {"router": router} for router in routers},
        "events": [{"at": 0, "do": "move a --at 0k000m --speed 100"}],
    }


KINDS: dict[str, Callable[[Maker], Settings]] = {
    "64k": lambda make: _of(make.link(0.064, 150)),
    "1m": lambda make: _of(make.link(0.7, 40), make.link(0.3, 60)),
    "20m": lambda make: _of(make.link(12, 20), make.link(8, 30)),
    "1g": lambda make: _of(make.link(1000, 5, buffer_s=0.03)),
    "slow-cells": lambda make: _cellular(make, 2),
    "cells": lambda make: _cellular(make, 30),
    "satellite": lambda make: _of(make.link(20, 300, up=3, buffer_s=0.6)),
    "weak-uplink": lambda make: _of(make.link(10, 25, up=0.2, buffer="24 kB")),
    "dsl-and-lte": lambda make: _of(
        make.link(13, 10, up=1), make.link(13, 16, up=1), make.link(25, 37, up=10, jitter=7)
    ),
    "lossy": lambda make: _of(make.link(10, 20, loss=make.near(1)), make.link(5, 30)),
    "reorders": lambda make: _of(make.link(15, 20, reorder=make.near(2))),
    "batches": lambda make: _of(make.link(6, 20, batch=make.near(20)), make.link(12, 25)),
    "policed": lambda make: _of(make.link(50, 20, police=f"{make.near(8)}mbit")),
    "neighbour": lambda make: _of(make.link(20, 20, buffer_s=0.1, neighbour="both")),
    "wanders": lambda make: _of(make.link(20, 20, wander=make.near(30))),
    "steps": lambda make: _of(
        make.link(
            30, 16, up=10, jitter=4, steps=[0, 15, 4, 20], step_every=10, step_hold=100, step_gap=20
        )
    ),
    "mtu-shrinks": lambda make: _of(
        make.link(20, 20), make.link(5, 25), events=[{"at": 4, "do": "link link1 --mtu 1420"}]
    ),
    "one-cell": lambda make: _of(make.link(20, 20, up=8), make.sim(28), make.sim(40)),
    "sleeps": lambda make: _of(make.link(20, 20, up=8, sleep_after=0.3, wake=make.near(200))),
    "nat": lambda make: _of(make.link(15, 25, nat_changes=make.near(3))),
    "throttled": lambda make: _of(make.link(15, 25, throttle="500kbit")),
    "stalled": lambda make: _of(make.link(12, 20), make.link(8, 30), stalls=["ground"]),
    "by-turns": _by_turns,
    "handovers": lambda make: _along_a_line(make, fades=False),
    "fades": lambda make: _along_a_line(make, fades=True),
}


def generate(kind: str, seed: int) -> Settings:
    return KINDS[kind](Maker(f"{seed} {kind}"))
