"""Puts the `[[limits]]` of the config on their ports, and reads back what they did."""

from collections.abc import Iterator, Mapping
from heapq import nlargest
from ipaddress import IPv4Address
from typing import Any

from trainrouterd.config.models import Limit
from trainrouterd.fastpath.core import Limiter, Port
from trainrouterd.fastpath.tables import LimitRule, Tally, span_of

USUAL_BURST_S = 0.1
MIN_BURST_PACKETS = 2
FULL_PACKET_BITS = 1500 * 8
MAX_SENDERS_SHOWN = 1024  # for a port; one terminal can invent thousands


class FixedLimits:
    def __init__(self) -> None:
        self._ports: dict[str, tuple[Limiter, list[Limit]]] = {}

    def set(self, ports: Mapping[str, Port], limits: list[Limit]) -> None:
        """A port whose limits are as they were keeps its buckets and counts."""
        self._ports = {name: each for name, each in self._ports.items() if name in ports}
        for name, port in ports.items():
            if not (own := [limit for limit in limits if name in limit.port]):
                port.limiter = None
                self._ports.pop(name, None)
            elif not port.limiter or own != self._ports[name][1]:
                port.limiter = Limiter([_rule(limit) for limit in own])
                self._ports[name] = port.limiter, own

    def describe(self, now_ns: int) -> list[dict[str, Any]]:
        return [row for name, port in self._ports.items() for row in _rows(name, *port, now_ns)]


def figures(tally: Tally) -> dict[str, Any]:
    return tally._asdict() | {"demand_per_s": round(tally.demand_per_s, 1)}


def _rule(limit: Limit) -> LimitRule:
    per_s, in_bits = limit.rate
    least = MIN_BURST_PACKETS * (FULL_PACKET_BITS if in_bits else 1)
    burst = limit.burst.value if limit.burst else max(least, per_s * USUAL_BURST_S)
    return LimitRule(span_of(limit.source), per_s, burst, in_bits)


def _demand(sender: tuple[int, int, Tally]) -> float:
    return sender[2].demand_per_s


def _rows(
    port: str, limiter: Limiter, limits: list[Limit], now_ns: int
) -> Iterator[dict[str, Any]]:
    senders: list[list[dict[str, Any]]] = [[] for _ in limits]
    tallies = limiter.source_tallies(now_ns)
    for index, source, tally in sorted(nlargest(MAX_SENDERS_SHOWN, tallies, key=_demand)):
        senders[index].append({"address": str(IPv4Address(source))} | figures(tally))
    for index, tally in enumerate(limiter.rule_tallies(now_ns)):
        rule = _rule(limits[index])
        yield {
            "kind": "fixed",
            "port": port,
            "source": str(limits[index].source),
            "unit": "bits" if rule.in_bits else "packets",
            "limit_per_s": rule.per_s,
            "burst": rule.burst,
            **figures(tally),
            "senders": senders[index],
        }
