"""One contender, on one set of links, once."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from netlab.experiments.carriers.sets import Links
from netlab.lab import Lab
from netlab.namespaces import LabError, wait_for
from netlab.releases import RELEASED
from netlab.scenario import GROUND_LAN, Scenario
from netlab.traffic import transfers
from netlab.traffic.flows import WAYS, Delivery, Stream, percentile
from netlab.wiring import modems
from netlab.wiring.configs import Settings, merged

ON_TIME_MS = 150
SMALL_RATE, SMALL_BYTES = 50, 150
VIDEO_BPS, VIDEO_BYTES = 4e6, 1200
CONTROL_DSCP = 46
LEAST_SUBFLOW_BYTES = 10_000  # far more than its handshake
GROUND = f"{GROUND_LAN}.1"

_CONTROL = {"dscp": CONTROL_DSCP, "mode": "duplicate", "priority": 0}
TUNNELS: dict[str, Settings] = {
    "switch": {},
    "bond": {"config": {"all": {"classes": {"control": _CONTROL, "rest": {"mode": "bond"}}}}},
    "released": {
        "config": {"all": {"classes": {"control": _CONTROL}}},
        "releases": dict.fromkeys(("a1", "ground"), RELEASED[0]),
    },
}
TRANSFERS = {"cubic": ["cubic"], "bbr": ["bbr"], "eight": ["cubic"] * 8, "video": []}


def trial(
    lab: Lab,
    links: Links,
    contender: str,
    way: str = "up",
    traffic: str = "cubic",
    seconds: int = 100,
    settings: Settings | None = None,
    inspect: Callable[[Lab], object] | None = None,
) -> dict[str, Any]:
    """Build a lab, measure, and remove it. Each series has a value for each second.

    `settings` are merged into the scenario. `inspect` is called as the traffic ends, and what it
    returns is kept as "inspected".
    """
    is_direct = contender in ("alone", "mptcp")
    base = {"formations": {"a": {"cars": [1]}}, "links": links}
    scenario = Scenario(**merged(base | ({} if is_direct else TUNNELS[contender]), settings or {}))
    capacity = {
        name: modems.trace_of(scenario, name, way).rates_bps(link.trace.start, seconds)
        for name, link in scenario.links.items()
        if link.trace
    }
    best_first = sorted(capacity, key=lambda name: -sum(capacity[name]))
    with lab.running(scenario, routers=not is_direct), ExitStack() as stack:
        calling, ends = WAYS["up"], WAYS[way]
        if is_direct:
            _route(lab, scenario, best_first if contender == "mptcp" else best_first[:1])
            calling = "a1", "ground", GROUND
            back = "ground", "a1", scenario.link_address(best_first[0], "a1")
            ends = calling if way == "up" else back
        protocol = socket.IPPROTO_MPTCP if contender == "mptcp" else socket.IPPROTO_TCP
        connections = [
            transfers.open_connection(stack, lab, calling, congestion, protocol)
            for congestion in TRANSFERS[traffic]
        ]
        if contender == "mptcp":
            wait_for(
                lambda: all(transfers.subflows(near) == len(capacity) for near, _ in connections),
                "a subflow on each link",
            )

        began = lab.replay()
        streams = _streams(lab, ends, traffic, seconds)
        for stream in streams.values():
            stack.callback(stream.stop)
        oriented = [(near, far) if way == "up" else (far, near) for near, far in connections]
        flows = transfers.transfer(oriented, began, seconds)
        inspected = inspect(lab) if inspect else None
        stack.close()
        deliveries = {name: stream.finish() for name, stream in streams.items()}
        use = lab.use()
        for router in () if is_direct else scenario.routers:
            if not lab.pid(router, router) or "Traceback" in lab.log(router).read_text():
                raise LabError(f"the daemon of {router} failed:\n{lab.log(router).read_text()}")

    def series(name: str, way: str) -> list[int]:
        return [8 * size for size in (use[name][way]["bytes"] + [0] * seconds)[:seconds]]

    other_way = "down" if way == "up" else "up"
    for name in capacity if contender == "mptcp" and flows else ():
        if sum(series(name, way)) / 8 < LEAST_SUBFLOW_BYTES:
            raise LabError(f"MPTCP sent nothing on {name}")
    totals, capacity_bits = [sum(flow) for flow in flows], sum(map(sum, capacity.values()))
    return {
        "best_link": best_first[0],
        "capacity_mbit_s": capacity_bits / seconds / 1e6,
        "tcp_mbit_s": 8 * sum(totals) / seconds / 1e6 if flows else None,
        "tcp_share": 8 * sum(totals) / capacity_bits if flows and capacity_bits else None,
        "fairness": jain_index(totals) if len(flows) > 1 else None,
        "air_bytes": sum(sum(series(n, w)) for n in capacity for w in ("up", "down")) // 8,
        "dropped": {name: use[name][way]["dropped"] for name in capacity},
        "streams": {name: _summary(delivery) for name, delivery in deliveries.items()},
        "series": {
            "capacity_bps": capacity,
            "use_bps": {name: series(name, way) for name in capacity},
            "use_back_bps": {name: series(name, other_way) for name in capacity},
            "tcp_bps": [8 * sum(flow[second] for flow in flows) for second in range(seconds)],
        },
        "inspected": inspected,
    }


def jain_index(shares: list[int]) -> float:
    """1 if all are equal, and 1/n if one has everything."""
    return sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares) or 1)


def _route(lab: Lab, scenario: Scenario, names: list[str]) -> None:
    """As on a phone: a route by each link, the best preferred, and a subflow from each other."""
    for host in ("a1", "ground"):
        lab.sysctl(host, *(f"net.ipv4.conf.{name}.rp_filter=0" for name in ("all", *names)))
        if len(names) > 1:
            lab.ip(host, f"mptcp limits set subflow {len(names)} add_addr_accepted {len(names)}")
    for metric, name in enumerate(names):
        address = scenario.link_address(name, "a1")
        lab.ip("a1", f"route add {GROUND} dev {name} src {address} metric {metric}")
        if metric:
            lab.ip("a1", f"mptcp endpoint add {address} dev {name} subflow")


def _streams(lab: Lab, ends: tuple[str, str, str], traffic: str, seconds: int) -> dict[str, Stream]:
    kinds: dict[str, tuple[float, int, int]] = {
        "control": (SMALL_RATE, SMALL_BYTES, CONTROL_DSCP),
        "ordinary": (SMALL_RATE, SMALL_BYTES, 0),
    }
    if traffic == "video":
        kinds["video"] = VIDEO_BPS / 8 / VIDEO_BYTES, VIDEO_BYTES, 0
    return {
        name: Stream(lab, *ends, count=round(rate * seconds), rate=rate, size=size, dscp=dscp)
        for name, (rate, size, dscp) in kinds.items()
    }


def _summary(delivery: Delivery) -> dict[str, float | None]:
    """Shares are of all that were sent, and delays of those that came."""
    delays_ms = delivery.delays_ms
    return {
        "on_time": sum(delay <= ON_TIME_MS for delay in delays_ms) / delivery.sent,
        "lost": delivery.lost / delivery.sent,
        "out_of_order": delivery.out_of_order / delivery.sent,
        "duplicates": delivery.duplicates,
    } | {f"p{p}_ms": percentile(delays_ms, p) if delays_ms else None for p in (50, 95, 99)}
