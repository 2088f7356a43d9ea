"""The best figure that any tunnel could reach, if it knew each link's future.

Only a link's capacity and its usual delay count. Its loss, neighbours and faults are left out.
"""

import math
from statistics import fmean

from netlab.conditions import WAYS
from netlab.engine.core import Trace
from netlab.scenario import Scenario
from netlab.traffic import workloads
from netlab.traffic.workloads import Flow
from netlab.wiring import modems
from trainrouterd.config.models import Ritp
from trainrouterd.fastpath.core import TUNNEL_OVERHEAD

UDP_HEADERS, TCP_HEADERS = 28, 52
MSS = Ritp().mtu - TCP_HEADERS
TCP_SHARE = MSS / (Ritp().mtu + TUNNEL_OVERHEAD)
FIRST_WINDOW = 10
HALVINGS = 30


class Pool:
    """All the links of one way, used as one."""

    def __init__(self, scenario: Scenario, way: str, seconds: int) -> None:
        rates = modems.capacities(scenario, traces := modems.traces_of(scenario), seconds)[way]
        self.mean_bps = sum(map(sum, rates.values())) / seconds
        self._links = []
        for name, link in ((name, scenario.links[name]) for name in rates):
            is_recorded = link.trace and not (link.police or link.rate_bps(way))
            trace = traces[name, way] if is_recorded else Trace.of_rates(rates[name])
            start_s = link.trace.start if link.trace and is_recorded else 0
            self._links.append((trace, start_s, max(0, link.delay - link.jitter) / 1000))
        self.least_delay_s = min(delay_s for *_, delay_s in self._links)
        self._spent = [0.0] * len(self._links)

    def _room(self, sent: float, arrives: float) -> list[tuple[float, float]]:
        """On each link, the first and last of the bytes that are free and would be in time."""
        return [
            (first := max(spent, trace.bytes_before(start_s + sent)),
             max(first, trace.bytes_before(start_s + arrives - delay_s)))
            for (trace, start_s, delay_s), spent in zip(self._links, self._spent, strict=True)
        ]  # fmt: skip

    def arrival(self, size: float, sent: float, latest: float) -> float:
        """Infinite if it cannot be by `latest`."""

        def fits(by: float) -> bool:
            return sum(last - first for first, last in self._room(sent, by)) >= size

        if not fits(latest):
            return math.inf
        early = sent
        for _ in range(HALVINGS):
            middle = (early + latest) / 2
            early, latest = (early, middle) if fits(middle) else (middle, latest)
        return latest

    def carry(self, size: float, sent: float, latest: float) -> bool:
        """It is sent only if it will be in time."""
        if (arrives := self.arrival(size, sent, latest)) < math.inf:
            self._spent = [last for _, last in self._room(sent, arrives)]
        return arrives < math.inf


def limit(scenario: Scenario, traffic: str, way: str, seconds: int) -> float:
    pools = [Pool(scenario, each, seconds) for each in (way, WAYS[way == "up"])]
    flows = workloads.flows_of(traffic, "", "", pools[0].mean_bps)
    match traffic:
        case "web":
            return _web(flows["web"], pools[0], seconds, scenario.seed)
        case "video":
            return _in_time(flows["video"], pools[0], seconds, workloads.FRAME_ON_TIME_MS)
        case "udp":
            return _in_time(flows["video"], pools[0], seconds, workloads.ON_TIME_MS)
        case "voice":
            return fmean(_in_time(flows["voice"], p, seconds, workloads.ON_TIME_MS) for p in pools)
    radios = sum(link.router == "a1" for link in scenario.links.values())
    small_bps = sum(
        8 * flow.per_s * _on_air(flow.size) * (radios if flow.dscp else 1)
        for flow in flows.values()
        if flow.kind == "datagrams"
    )
    return TCP_SHARE * max(0, 1 - small_bps / max(1, pools[0].mean_bps))


def _on_air(size: int) -> int:
    return size + UDP_HEADERS + TUNNEL_OVERHEAD


def _in_time(flow: Flow, pool: Pool, seconds: int, within_ms: float) -> float:
    plan = workloads.plan_of(flow, seconds)
    return fmean(
        pool.carry(
            sum(plan.sizes[frame.start : frame.stop]) + len(frame) * _on_air(0),
            sent := plan.times_s[frame.start],
            sent + within_ms / 1000,
        )
        for frame in plan.frames()
    )


def _web(flow: Flow, pool: Pool, seconds: int, seed: int) -> float:
    """Each fetch has all the links to itself. It needs its handshake, and TCP's slow start."""
    times_s, delay_s = [], pool.least_delay_s
    for at, size in workloads.fetches_of(flow, seconds, f"{seed} web"):
        doublings = math.ceil(math.log2(size / MSS / FIRST_WINDOW + 1)) - 1
        latest = seconds + workloads.FETCH_PATIENCE_S
        carried = min(pool.arrival(size / TCP_SHARE, at + 3 * delay_s, latest), latest)
        times_s.append(max(carried - at, (4 + 2 * doublings) * delay_s))
    return 1000 * fmean(times_s)
