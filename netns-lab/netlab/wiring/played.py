"""The channels of the links that play a trace, for the player and the simulator alike."""

import random
from collections.abc import Mapping
from typing import Any

from netlab.conditions import WAYS, Conditions
from netlab.engine.core import Carrier, Channel, Trace
from netlab.scenario import Scenario

TICK_S = 0.001  # they deliver at most once in each

Channels = dict[str, dict[str, Channel]]
"""By link and way."""


class Played:
    def __init__(self, scenario: Scenario, traces: Mapping[tuple[str, str], Trace]) -> None:
        self._links, self._traces, self.began = scenario.links, traces, 0.0
        self.channels: Channels = {}
        for name, link in sorted(scenario.links.items(), key=lambda each: bool(each[1].shares)):
            if link.is_played:
                carrier, cell = Carrier(), self.channels.get(link.shares or "", {})
                self.channels[name] = {
                    way: Channel(
                        random.Random(f"{scenario.seed} {name} {way}"),
                        way,
                        carrier,
                        0,
                        cell.get(way),
                    )
                    for way in WAYS
                }

    def replay(self, conditions: Mapping[str, Conditions], now: float) -> None:
        self.began = now
        self.follow(conditions, now)
        for ways in self.channels.values():
            for channel in ways.values():
                channel.count_from(now)

    def follow(self, conditions: Mapping[str, Conditions], now: float) -> None:
        for name, ways in self.channels.items():
            for way, channel in ways.items():
                channel.impair(own := conditions[name])
                if playback := self._links[name].trace:
                    rate_bps = own.rate_bps(way)
                    trace = Trace.of_rates([rate_bps]) if rate_bps else self._traces[name, way]
                    channel.play(trace, self.began - playback.start, now)
                    if own.buffer:
                        channel.limit(size=own.queue_bytes(way))
                    else:
                        channel.limit(packets=playback.queue)


def use_of(channels: Channels) -> dict[str, dict[str, dict[str, Any]]]:
    """By link and way: each second's `bytes`, and the packets `dropped`."""
    return {
        name: {
            way: {"bytes": [round(size) for size in each.carried], "dropped": each.dropped}
            for way, each in ways.items()
        }
        for name, ways in channels.items()
    }
