"""Puts the `[[limits]]` of the config on their ports, and reads back what they did."""

from collections.abc import Iterator, Mapping
from heapq import nlargest
from ipaddress import IPv4Address
from typing import Any

from trainrouterd.config.models import Limit
from trainrouterd.fastpath.core import UNKNOWN_ZONE_NUMBER, Limiter, Port
from trainrouterd.fastpath.tables import LimitRule, Tally, span_of

USUAL_BURST_S = 0.1
MIN_BURST_PACKETS = 2
FULL_PACKET_BITS = 1500 * 8
MAX_SENDERS_SHOWN = 1024  # for a port; one terminal can invent thousands


class FixedLimits:
    def __init__(self, zones: list[str]) -> None:
        """`zones` are in the order of their numbers."""
        self._zones = zones
        self._ports: dict[str, tuple[Limiter, list[Limit]]] = {}

    def set(self, ports: Mapping[str, Port], limits: list[Limit]) -> None:
        """A port whose limits are as they were keeps its buckets and counts."""
        self._ports = {name: each for name, each in self._ports.items() if name in ports}
        limits = sorted(limits, key=lambda limit: not limit.zone)  # the first wins a tie
        for name, port in ports.items():
            if not (own := [limit for limit in limits if name in limit.port]):
                port.limiter = None
                self._ports.pop(name, None)
            elif not port.limiter or own != self._ports[name][1]:
                port.limiter = Limiter([_rule(limit, self._zones) for limit in own])
                self._ports[name] = port.limiter, own

    def describe(self, now_ns: int) -> list[dict[str, Any]]:
        ports = self._ports.items()
        return [row for name, port in ports for row in _rows(name, *port, self._zones, now_ns)]


def name_of_zone(zones: list[str], number: int) -> str | None:
    return zones[number] if number < len(zones) else None


def figures(tally: Tally) -> dict[str, Any]:
    return tally._asdict() | {"demand_per_s": round(tally.demand_per_s, 1)}


def _rule(limit: Limit, zones: list[str]) -> LimitRule:
    per_s, in_bits = limit.rate
    least = MIN_BURST_PACKETS * (FULL_PACKET_BITS if in_bits else 1)
    burst = limit.burst.value if limit.burst else max(least, per_s * USUAL_BURST_S)
    # Another car's limit may name a zone that we only pass on.
    numbers = [zones.index(each) if each in zones else UNKNOWN_ZONE_NUMBER for each in limit.zone]
    return LimitRule(span_of(limit.source), per_s, burst, in_bits, numbers)


def _demand(sender: tuple[int, int, Tally]) -> float:
    return sender[2].demand_per_s


def _rows(
    port: str, limiter: Limiter, limits: list[Limit], zones: list[str], now_ns: int
) -> Iterator[dict[str, Any]]:
    senders: list[list[dict[str, Any]]] = [[] for _ in limits]
    tallies = limiter.source_tallies(now_ns)
    for index, sender, tally in sorted(nlargest(MAX_SENDERS_SHOWN, tallies, key=_demand)):
        zone, source = divmod(sender, 1 << 32)
        who = {"address": str(IPv4Address(source)), "zone": name_of_zone(zones, zone)}
        senders[index].append(who | figures(tally))
    for index, tally in enumerate(limiter.rule_tallies(now_ns)):
        rule = _rule(limits[index], zones)
        yield {
            "kind": "fixed",
            "port": port,
            "source": str(limits[index].source),
            "zones": limits[index].zone,
            "unit": "bits" if rule.in_bits else "packets",
            "limit_per_s": rule.per_s,
            "burst": rule.burst,
            **figures(tally),
            "senders": senders[index],
        }
