"""Control, two cameras and 300 passengers in their zones, on the three modems of `rural`."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from ipaddress import IPv4Address
from typing import Any

from matplotlib.figure import Figure

from netlab.lab import Lab
from netlab.namespaces import LabError
from netlab.report import machine, print_table
from netlab.scenario import Scenario
from netlab.traffic import transfers, workloads
from netlab.traffic.fetches import Fetches
from netlab.traffic.flows import GENERAL, OFFICE, Stream
from netlab.traffic.workloads import CONTROL_DSCP, Flow
from netlab.wiring import modems, sets

SECONDS = 100
CARS, PASSENGERS_A_CAR, GREEDY_FLOWS = (1, 2, 3), 100, 50
BROWSING_RATE, CAMERA_RATE = "10 Mbit/s", "2 Mbit/s"  # of each car's passengers, and each camera
INTERNET, RECORDER = "198.51.102.10", "198.51.101.10"
LEAST_ON_TIME, MOST_GREED = 0.99, 2

ZONES = {
    "cctv": {"network": "192.168.CAR.0/24", "ground": "office-cctv"},
    "passengers": {"network": "172.16.0.0/20", "guests": True, "ground": "internet"},
}
CLASSES = {  # as `init --zones` writes them
    "control": {"zone": "main", "dscp": "EF", "mode": "duplicate", "priority": 0},
    "cctv": {"zone": "cctv", "mode": "bond", "priority": 4},
    "passengers": {"zone": "passengers", "mode": "bond", "priority": 6},
    "rest": {"mode": "bond"},
}


def _stream(kind: str, sender: str, receiver: str, **keys: object) -> Flow:
    return Flow.model_validate({"kind": kind, "sender": sender, "receiver": receiver} | keys)


_CONTROL = {"per_s": 100, "dscp": CONTROL_DSCP}
STREAMS = {
    "control up": (_stream("datagrams", "a1-pc", "office", **_CONTROL), OFFICE),
    "control down": (_stream("datagrams", "office", "a1-pc", **_CONTROL), GENERAL),
    "camera 2": (_stream("video", "a2-cctv", "office-cctv", rate=CAMERA_RATE), RECORDER),
    "camera 3": (_stream("video", "a3-cctv", "office-cctv", rate=CAMERA_RATE), RECORDER),
}


def measure(lab: Lab) -> dict[str, Any]:
    settings = {"formations": {"a": {"cars": CARS}}, "zones": ZONES} | sets.settings_of("rural")
    scenario = Scenario.model_validate(settings | {"config": {"all": {"classes": CLASSES}}})
    with lab.running(scenario):
        alone = _run(lab, {n: each for n, each in STREAMS.items() if "control" in n}, full=False)
        full = _run(lab, STREAMS, full=True)
        guests = sum(len(lab.show(f"a{car}", "guests")) for car in CARS)
    is_recorded = sets.has_recordings(sets.RECORDINGS)
    down = modems.capacities(scenario, modems.traces_of(scenario), SECONDS)["down"]
    about = {"machine": machine(), "recorded": is_recorded, "guests": guests, "alone": alone}
    return about | {"capacity_down_bps": sum(map(sum, down.values())) / SECONDS} | full


def _board(lab: Lab, car: int) -> list[str]:
    """The passengers of a car share its terminal, each with an address."""
    first = IPv4Address(f"172.16.{car}.100")
    addresses = [str(first + number) for number in range(PASSENGERS_A_CAR)]
    lab.ip(f"a{car}-passengers", *(f"addr add {each}/20 dev eth0" for each in addresses))
    return addresses


def _run(lab: Lab, streams: dict[str, tuple[Flow, str]], *, full: bool) -> dict[str, Any]:
    plans = {name: workloads.plan_of(flow, SECONDS) for name, (flow, _) in streams.items()}
    with ExitStack() as stack:
        aboard = {car: _board(lab, car) for car in CARS if full}
        downloads = _open_downloads(stack, lab, aboard[2]) if full else []
        browsing = [
            Fetches(
                stack, lab, (f"a{car}-passengers", "internet", INTERNET), socket.IPPROTO_TCP, own
            )
            for car, own in aboard.items()
        ]
        threads, began = stack.enter_context(ThreadPoolExecutor(len(CARS))), lab.replay()
        running = {
            name: Stream(
                lab,
                *(flow.sender, flow.receiver, address),
                count=len(plans[name].sizes),
                rate=len(plans[name].sizes) / SECONDS,
                dscp=flow.dscp,
                plan=plans[name],
            )
            for name, (flow, address) in streams.items()
        }
        web = _stream("fetches", "internet", "", rate=BROWSING_RATE)
        fetching = [
            threads.submit(each.run, workloads.fetches_of(web, SECONDS, seed), began)
            for seed, each in enumerate(browsing)
        ]
        counts = transfers.transfer(downloads, began, SECONDS) if full else []
        for end in (end for pair in downloads for end in pair):
            end.close()
        fetched = [fetch for each in fetching for fetch in each.result()]
    figures = {}
    for name, stream in running.items():
        odd = (delivery := stream.finish()).duplicates, delivery.out_of_order
        figures[name] = workloads.stream_figures(
            streams[name][0], plans[name], stream.delays_s(), *odd
        )
    if not full:
        return figures
    return {
        "streams": figures,
        "web": workloads.fetch_figures(fetched),
        "neighbour_bps": [8 * each for each in counts[0]],
        "greedy_bps": [8 * sum(second) for second in zip(*counts[1:], strict=True)],
    }


def _open_downloads(stack: ExitStack, lab: Lab, addresses: list[str]) -> list[transfers.Connection]:
    """The busy neighbour's one, and then the greedy passenger's. Neither of them browses."""
    neighbour, greedy = addresses.pop(), addresses.pop()
    ends = "a2-passengers", "internet", INTERNET
    pairs = [
        transfers.open_connection(stack, lab, ends, "cubic", source=source, dscp=dscp)
        for source, dscp in [(neighbour, 0), *[(greedy, CONTROL_DSCP)] * GREEDY_FLOWS]
    ]
    return [(server, client) for client, server in pairs]


def _greed(report: dict[str, Any]) -> float:
    return float(sum(report["greedy_bps"]) / max(1, sum(report["neighbour_bps"])))


def show(report: dict[str, Any]) -> None:
    links = "recorded" if report["recorded"] else "generated"
    links += f" links with {report['capacity_down_bps'] / 1e6:.0f} Mbit/s toward the train"
    print(f"{report['machine']}; emulated for {SECONDS} s, on {links}.\n")
    alone = {f"{name}, on an empty train": each for name, each in report["alone"].items()}
    rows = [
        [
            *(name, f"{each['sent']:,}", f"{each.get('frames_on_time', each['on_time']):.2%}"),
            *(f"{round(each['lost'] * each['sent']):,}", f"{each['p99_ms'] or 0:.0f}"),
        ]
        for name, each in (report["streams"] | alone).items()
    ]
    print_table(["Stream", "Sent", "On time", "Lost", "p99, ms"], rows)
    greedy, neighbour = (
        sum(report[key]) / SECONDS / 1e6 for key in ("greedy_bps", "neighbour_bps")
    )
    web = report["web"]
    print(
        f"\n{report['guests']} passengers. The greedy one got {greedy:.1f} Mbit/s, and a neighbour"
        f" with one download {neighbour:.1f}: {_greed(report):.2f} times as much.\nThe others made"
        f" {web['fetches']:,} fetches, in {web['mean_ms']:,.0f} ms on average;"
        f" {web['unfinished']} did not finish."
    )


def check(report: dict[str, Any]) -> None:
    misses = [
        f"{name} was {each['on_time']:.2%} on time, and lost {each['lost']:.2%}"
        for name, each in report["streams"].items()
        if "control" in name and (each["on_time"] < LEAST_ON_TIME or each["lost"])
    ]
    if _greed(report) > MOST_GREED:
        misses.append(f"the greedy passenger got {_greed(report):.1f} times a neighbour's share")
    if misses:
        raise LabError("; ".join(misses))


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes = figure.subplots()
    for key, label in (("greedy_bps", "50 flows, marked EF"), ("neighbour_bps", "One flow")):
        axes.plot([each / 1e6 for each in report[key]], label=label)
    axes.legend()
    axes.set(xlabel="Seconds", ylabel="Mbit/s", title="Two passengers of 300 (emulated)")
