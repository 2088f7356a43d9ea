"""`lab bench`: each contender in turn, round after round. Then what a router costs."""

import sys
from statistics import median
from typing import Any

from netlab import scenario
from netlab.benchmark import costs
from netlab.benchmark.contenders import BASELINE, CONTENDERS, MTU
from netlab.lab import Lab
from netlab.report import machine, print_table, with_range
from netlab.traffic.flows import iperf, round_trips_ms

SMALL_BYTES = 150
MEASURES = ("tcp_mbit_s", "small_kpps", "round_trip_ms")


def measure(lab: Lab, rounds: int, seconds: int) -> dict[str, Any]:
    samples: dict[str, list[dict[str, float]]] = {each.name: [] for each in CONTENDERS}
    with lab.running(scenario.load("bench")):
        for host in lab.state.scenario.routers:
            lab.stop(host, host)
        for number in range(1, rounds + 1):
            for contender in CONTENDERS:
                print(f"round {number} of {rounds}: {contender.name}", file=sys.stderr)
                with contender.carrying(lab):
                    samples[contender.name].append(_sample(lab, contender.way, seconds))

    medians = {
        name: {key: median(sample[key] for sample in taken) for key in MEASURES}
        for name, taken in samples.items()
    }
    results = [
        {
            "name": each.name,
            "version": each.version(),
            "median": medians[each.name],
            "ratio_to_openvpn": {
                key: medians[each.name][key] / medians[BASELINE][key] for key in MEASURES
            },
            "samples": samples[each.name],
        }
        for each in CONTENDERS
    ]
    print("what a router costs", file=sys.stderr)
    report = {"machine": machine(), "rounds": rounds, "seconds": seconds, "results": results}
    return report | costs.measure(lab, rounds, seconds)


def _sample(lab: Lab, way: tuple[str, str, str], seconds: int) -> dict[str, float]:
    sender, _, address = way
    lab.run(sender, "ping", "-c", 1, "-w", 20, "-i", 0.2, address)
    round_trip_ms = median(round_trips_ms(lab, sender, address, count=30 * seconds))
    test = lab, *way, "--time", seconds
    tcp = iperf(*test)["end"]["sum_received"]
    udp = iperf(*test, "--udp", "--bitrate", 0, "--length", SMALL_BYTES)["end"]["sum_received"]
    return {
        "tcp_mbit_s": tcp["bits_per_second"] / 1e6,
        "small_kpps": udp["bytes"] / SMALL_BYTES / udp["seconds"] / 1e3,
        "round_trip_ms": round_trip_ms,
    }


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated on a veth; MTU {MTU}.")
    print(f"Medians and ranges of {report['rounds']} rounds of {report['seconds']} s.")
    print(f"Ratios are to {BASELINE}.\n")
    rows = []
    for result in report["results"]:
        row = [result["name"], result["version"]]
        for key, digits in zip(MEASURES, (0, 0, 3), strict=True):
            samples = [sample[key] for sample in result["samples"]]
            row += [
                with_range(result["median"][key], samples, f",.{digits}f"),
                f"{result['ratio_to_openvpn'][key]:.2f}x",
            ]
        rows.append(row)
    headings = ["", "Version", "TCP, Mbit/s", "", "150-byte UDP, kpps", "", "Round trip, ms", ""]
    print_table(headings, rows, words=2)
    costs.show(report)
