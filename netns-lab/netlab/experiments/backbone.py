"""The inter-car cables: control beside a flood, noticing a silent loss, and what two cables cost.

[a1]=[a2]=[a3] >< [b1]     The bottleneck is the coupling, so a2 and a3 are transit cars.
"""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from netlab.benchmark.usage import usage_of
from netlab.lab import Lab
from netlab.namespaces import wait_for
from netlab.report import machine, print_table, with_range
from netlab.scenario import Scenario
from netlab.traffic.floods import flood
from netlab.traffic.flows import Stream, iperf
from netlab.traffic.workloads import percentile

SECONDS = 8
TRIES = 10
ROUNDS = 5
EF = 46
FAR = "b1-pc", "10.65.1.10"
CLASSES = {"cars": {"classes": {"control": {"dscp": "EF", "priority": 0}}}}


class Bottleneck(NamedTuple):
    rate: str
    buffer_bytes: int
    in_car: bool = False
    """On the car's own interface, and not beyond it."""

    def __str__(self) -> str:
        where = "in the car" if self.in_car else "beyond"
        return f"{self.rate}, {self.buffer_bytes // 1000} kB {where}"


FLOODS = {
    Bottleneck("10mbit", 1_000_000): "100M",
    Bottleneck("10mbit", 5_000): "100M",
    Bottleneck("10mbit", 80_000, in_car=True): "100M",
    Bottleneck("100mbit", 1_000_000): "400M",
    Bottleneck("100mbit", 15_000): "400M",
}


def train(cables: int = 1, **settings: Any) -> Scenario:
    formations = {"a": {"cars": [1, 2, 3], "cables": cables}, "b": {"cars": [1], "cables": cables}}
    usual = {"formations": formations, "couplings": [("a:high", "b:low")], "config": CLASSES}
    return Scenario.model_validate(usual | settings)


@contextmanager
def narrowed(lab: Lab, bottleneck: Bottleneck) -> Iterator[None]:
    rate, limit, in_car = bottleneck
    if in_car:
        tbf = f"tbf rate {rate} burst 16k limit {limit}"
        lab.run("a3", *f"tc qdisc add dev high root {tbf}".split())
    else:
        lab.cable("a3:high", rate=rate, buffer=f"{limit} B")
    try:
        yield
    finally:
        if in_car:
            lab.run("a3", "tc", "qdisc", "del", "dev", "high", "root")
        else:
            lab.cable("a3:high", restore=True)


def measure(lab: Lab) -> dict[str, Any]:
    with lab.running(train()):
        idle = {"one cable": _idle_share(lab)}
        noticed = {"hung": [_time_a_loss(lab, hang=True) for _ in range(TRIES)]}
        noticed["cut"] = [_time_a_loss(lab, hang=False) for _ in range(TRIES)]
        floods = [overload(lab, *each) for each in FLOODS.items()]
    with lab.running(train(cables=2)):
        idle["two cables"] = _idle_share(lab)
    speeds = {"one cable": _speed(lab, 1), "two cables": _speed(lab, 2)}
    report = {"floods": floods, "noticed_ms": noticed, "idle_share": idle, "speed": speeds}
    return {"machine": machine()} | report


def _counter(lab: Lab) -> int:
    return int(lab.show("a1", "formation")["topology_counter"])


def overload(lab: Lab, bottleneck: Bottleneck, offered: str) -> dict[str, Any]:
    """Control runs from before the flood begins, and from the same terminal."""
    before = _counter(lab)
    with narrowed(lab, bottleneck):
        stream = Stream(lab, "a1-pc", *FAR, count=10**6, rate=100, dscp=EF)
        carried_bps = flood(lab, "a1-pc", *FAR, SECONDS, "--bitrate", offered)
        control = stream.finish(now=True)
    return {
        "bottleneck": str(bottleneck),
        "flood_mbit_s": carried_bps / 1e6,
        "sent": control.sent,
        "lost": control.lost,
        "p99_ms": percentile(control.delays_ms, 99),
        "worst_ms": max(control.delays_ms),
        "topology_changes": _counter(lab) - before,
    }


def _time_a_loss(lab: Lab, *, hang: bool) -> float:
    """Until a3 has given up b1, which it is asked every 2 ms."""
    pid = lab.pid("b1", "b1")
    assert pid
    if hang:
        os.kill(pid, signal.SIGSTOP)
    else:
        lab.cable("a3:high", cut="both")
    since = time.monotonic()
    while len(lab.show("a3", "formation")["formations"]) > 1 and time.monotonic() < since + 5:
        time.sleep(0.002)
    taken_ms = 1000 * (time.monotonic() - since)
    os.kill(pid, signal.SIGCONT)
    lab.cable("a3:high", restore=True)
    wait_for(lambda: len(lab.show("a3", "formation")["formations"]) > 1, "b1 to return")
    lab.settle()
    return taken_ms


def _idle_share(lab: Lab) -> float:
    """Of a core, in a car with two neighbours."""
    before_s = usage_of(lab, "a2").cpu_s
    time.sleep(SECONDS)
    return (usage_of(lab, "a2").cpu_s - before_s) / SECONDS


def _speed(lab: Lab, cables: int) -> dict[str, Any]:
    formations = {name: {"cars": [1], "cables": cables} for name in "ab"}
    with lab.running(train(formations=formations)):
        tcp = [iperf(lab, "a1-pc", *FAR, "--time", 2) for _ in range(ROUNDS)]
        small = "--bitrate", 0, "--length", 150
        udp = [flood(lab, "a1-pc", *FAR, 2, *small) for _ in range(ROUNDS)]
    samples = {
        "tcp_mbit_s": [each["end"]["sum_received"]["bits_per_second"] / 1e6 for each in tcp],
        "small_kpps": [rate_bps / 8 / 150 / 1000 for rate_bps in udp],
    }
    return {key: median(taken) for key, taken in samples.items()} | {"samples": samples}


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated.\n")
    headings = ["Bottleneck", "Flood carried, Mbit/s", "Control lost", "p99, ms", "Worst, ms"]
    rows = [
        [
            row["bottleneck"],
            f"{row['flood_mbit_s']:.1f}",
            f"{row['lost']} of {row['sent']}",
            f"{row['p99_ms']:.1f}",
            f"{row['worst_ms']:.1f}",
            str(row["topology_changes"]),
        ]
        for row in report["floods"]
    ]
    print_table([*headings, "Topology changes"], rows)
    print()
    rows = [
        [how, f"{median(ms):.0f}", f"{max(ms):.0f}"] for how, ms in report["noticed_ms"].items()
    ]
    print_table(["Loss", "Noticed after, median ms", "Slowest, ms"], rows)
    print()
    rows = [
        [
            name,
            *(with_range(row[key], taken, ",.0f") for key, taken in row["samples"].items()),
            f"{report['idle_share'][name]:.1%}",
        ]
        for name, row in report["speed"].items()
    ]
    print_table(["A side has", "TCP, Mbit/s", "150-byte UDP, kpps", "Idle, of a core"], rows)


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, rows = figure.subplots(), report["floods"]
    axes.barh([row["bottleneck"] for row in rows], [row["p99_ms"] for row in rows])
    axes.invert_yaxis()
    axes.set(xlabel="p99 delay, ms", title="Control beside a flood (emulated)")
