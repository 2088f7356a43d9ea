"""A control stream's delay on a medium that bulk TCP fills, with shaping and without."""

from typing import Any

from matplotlib.figure import Figure

from netlab.lab import Lab
from netlab.report import machine, print_table
from netlab.scenario import Scenario
from netlab.traffic.flows import WAYS, Stream, iperf
from netlab.traffic.workloads import percentile

SECONDS = 20
RATE = 100
SHAPES = {"off": {"shape": "off"}, "9 Mbit/s": {"shape": "9 Mbit/s"}, "measured": {}}


def one_medium(settings: dict[str, Any]) -> Scenario:
    return Scenario.model_validate(
        {
            "formations": {"a": {"cars": [1]}},
            "links": {"lte": {"router": "a1", "rate": "10mbit", "delay": 25}},
            "config": {
                "a1": {"media": {"lte": settings}},
                "all": {"classes": {"control": {"dscp": 46, "priority": 0}}},
            },
        }
    )


def measure(lab: Lab) -> dict[str, Any]:
    rows = []
    for shape, settings in SHAPES.items():
        with lab.running(one_medium(settings)):
            for way, ends in WAYS.items():
                options: dict[str, Any] = {"count": SECONDS * RATE, "rate": RATE, "dscp": 46}
                idle = Stream(lab, *ends, **options).finish()
                stream = Stream(lab, *ends, **options)
                bulk = iperf(lab, *ends, "--time", SECONDS, "--congestion", "cubic")
                busy = stream.finish()
                rows.append(
                    {
                        "shape": shape,
                        "direction": way,
                        "idle_p99_ms": round(percentile(idle.delays_ms, 99), 1),
                        "busy_p99_ms": round(percentile(busy.delays_ms, 99), 1),
                        "lost": busy.lost,
                        "bulk_mbit_s": round(
                            bulk["end"]["sum_received"]["bits_per_second"] / 1e6, 1
                        ),
                    }
                )
    return {"machine": machine(), "results": rows}


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated. One medium of 10 Mbit/s and 25 ms.\n")
    headings = ["Shape", "Way", "p99 idle, ms", "p99 beside bulk, ms", "Lost", "Bulk, Mbit/s"]
    print_table(headings, [list(map(str, row.values())) for row in report["results"]], words=2)


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, rows = figure.subplots(), report["results"]
    rises = [round(row["busy_p99_ms"] - row["idle_p99_ms"], 1) for row in rows]
    axes.bar_label(axes.bar([f"{row['shape']}, {row['direction']}" for row in rows], rises))
    axes.set(xlabel="Shape", ylabel="Rise in p99, ms", title="Control beside bulk TCP (emulated)")
