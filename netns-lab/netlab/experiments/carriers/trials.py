"""One contender, on one set of links, once."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from netlab.conditions import WAYS
from netlab.lab import Lab
from netlab.namespaces import LabError, wait_for
from netlab.scenario import GROUND_LAN, Scenario
from netlab.traffic import transfers, workloads
from netlab.traffic.fetches import Fetches
from netlab.traffic.flows import DOWN, UP, Stream
from netlab.traffic.workloads import Flow
from netlab.wiring import modems, sets
from netlab.wiring.configs import Settings, merged

LEAST_SUBFLOW_BYTES = 10_000  # far more than its handshake
GROUND = f"{GROUND_LAN}.1"

Ends = dict[str, tuple[str, str, str]]
"""By the terminal that sends: the two hosts that stand for the terminals, and the far address."""


def trial(
    lab: Lab,
    links: sets.Links,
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
    is_direct, back = contender in ("alone", "mptcp"), WAYS[way == "up"]
    base = sets.train_with(contender, traffic) | {"links": links}
    scenario = Scenario(**merged(base, settings or {}))
    capacities = modems.capacities(scenario, modems.traces_of(scenario), seconds)
    capacity = capacities[way]
    means_bps = [sum(map(sum, capacities[each].values())) / seconds for each in (way, back)]
    flows = workloads.flows_of(traffic, *(UP if way == "up" else DOWN)[:2], means_bps[0])
    best_first = sorted(scenario.links, key=lambda name: -sum(capacity.get(name, ())))
    with lab.running(scenario, routers=not is_direct):
        ends: Ends = {UP[0]: UP, DOWN[0]: DOWN}
        if is_direct:
            _route(lab, scenario, best_first if contender == "mptcp" else best_first[:1])
            on_board = scenario.link_address(best_first[0], "a1")
            ends = {UP[0]: ("a1", "ground", GROUND), DOWN[0]: ("ground", "a1", on_board)}
        figures, inspected = _run(lab, flows, ends, contender == "mptcp", seconds, inspect)
        use = lab.use()
        tallies = [] if is_direct else lab.show("a1" if way == "up" else "ground", "classes")
        for router in () if is_direct else scenario.routers:
            if not lab.pid(router, router) or "Traceback" in lab.log(router).read_text():
                raise LabError(f"the daemon of {router} failed:\n{lab.log(router).read_text()}")

    def series(name: str, way: str) -> list[int]:
        return [8 * size for size in (use[name][way]["bytes"] + [0] * seconds)[:seconds]]

    def of_kind(*kinds: str) -> dict[str, Any]:
        return {name: figures[name] for name, flow in flows.items() if flow.kind in kinds}

    tcp = of_kind("transfer")
    tcp_back = tcp.pop("tcp-back", None)
    for name in scenario.links if contender == "mptcp" and tcp else ():
        if sum(series(name, way)) / 8 < LEAST_SUBFLOW_BYTES:
            raise LabError(f"MPTCP sent nothing on {name}")
    rates_mbit_s = [each["mbit_s"] for each in tcp.values()]
    return {
        "best_link": best_first[0],
        "capacity_mbit_s": means_bps[0] / 1e6,
        "figure": workloads.headline(traffic, figures, means_bps),
        "tcp_mbit_s": sum(rates_mbit_s) if tcp else None,
        "tcp_share": 1e6 * sum(rates_mbit_s) / means_bps[0] if tcp and means_bps[0] else None,
        "tcp_back_share": tcp_back and 1e6 * tcp_back["mbit_s"] / max(1, means_bps[1]),
        "fairness": jain_index(rates_mbit_s) if len(tcp) > 1 else None,
        "air_bytes": sum(sum(series(name, each)) for name in use for each in WAYS) // 8,
        "more_packets": _more_packets(tallies) if traffic == "video" else None,
        "dropped": {name: use[name][way]["dropped"] for name in use},
        "streams": of_kind("datagrams", "video"),
        "web": figures.get("web"),
        "series": {
            "capacity_bps": capacity,
            "use_bps": {name: series(name, way) for name in use},
            "use_back_bps": {name: series(name, back) for name in use},
            "tcp_bps": [sum(each["rates_bps"][n] for each in tcp.values()) for n in range(seconds)],
        },
        "inspected": inspected,
    }


def _run(
    lab: Lab,
    flows: dict[str, Flow],
    ends: Ends,
    is_multipath: bool,
    seconds: int,
    inspect: Callable[[Lab], object] | None,
) -> tuple[dict[str, Any], object]:
    """Each flow's figures, and what `inspect` has returned."""
    protocol = socket.IPPROTO_MPTCP if is_multipath else socket.IPPROTO_TCP
    scenario, figures = lab.state.scenario, dict[str, Any]()
    plans = {
        name: workloads.plan_of(flow, seconds)
        for name, flow in flows.items()
        if flow.kind in ("datagrams", "video")
    }
    with ExitStack() as stack:
        connections = {}
        for name, flow in flows.items():
            if flow.kind == "transfer":  # the train calls, whichever end sends
                pair = transfers.open_connection(stack, lab, ends[UP[0]], flow.congestion, protocol)
                if is_multipath:
                    _wait_for_subflows(pair[0], len(scenario.links))
                connections[name] = pair if flow.sender == UP[0] else (pair[1], pair[0])
        web = flows.get("web")
        fetches = Fetches(stack, lab, ends[web.receiver], protocol) if web else None

        began, streams = lab.replay(), {}
        for name, plan in plans.items():
            flow, count = flows[name], len(plan.sizes)
            streams[name] = Stream(
                lab,
                *ends[flow.sender],
                count=count,
                rate=count / seconds,
                dscp=flow.dscp,
                plan=plan,
            )
            stack.callback(streams[name].stop)
        if web and fetches:
            done = fetches.run(workloads.fetches_of(web, seconds, f"{scenario.seed} web"), began)
            figures["web"] = workloads.fetch_figures(done)
        counts = transfers.transfer(list(connections.values()), began, seconds)
        for name, each in zip(connections, counts, strict=True):
            rates_bps = [8 * size for size in each]
            figures[name] = {"mbit_s": sum(rates_bps) / seconds / 1e6, "rates_bps": rates_bps}
        inspected = inspect(lab) if inspect else None
    for name, stream in streams.items():
        delivery = stream.finish()
        odd = delivery.duplicates, delivery.out_of_order
        figures[name] = workloads.stream_figures(flows[name], plans[name], stream.delays_s(), *odd)
    return figures, inspected


def _more_packets(tallies: list[dict[str, Any]]) -> float | None:
    """What a bond has sent again, as a share of what it was given."""
    bonds = [row for row in tallies if row["use"] == "bond" and row["sent"]]
    return bonds[0]["resent"] / bonds[0]["sent"] if bonds else None


def _wait_for_subflows(end: socket.socket, count: int) -> None:
    wait_for(lambda: transfers.subflows(end) == count, "a subflow on each link")


def jain_index(shares: list[float]) -> float:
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
