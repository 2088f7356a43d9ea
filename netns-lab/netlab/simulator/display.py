"""The tables and the plot of `lab simulate`."""

import math
from pathlib import Path
from statistics import fmean, median
from typing import Any

from netlab.namespaces import LabError
from netlab.report import print_table
from netlab.traffic import workloads

FLOW_COLUMNS = {
    "mbit_s": ("Mbit/s", ".2f"),
    "fetches": ("Fetches", ","),
    "mean_ms": ("Mean, ms", ",.0f"),
    "unfinished": ("Unfinished", ","),
    "sent": ("Sent", ","),
    "lost": ("Lost", ".1%"),
    "on_time": (f"Within {workloads.ON_TIME_MS} ms", ".1%"),
    "p50_ms": ("Median, ms", ",.0f"),
    "p99_ms": ("p99, ms", ",.0f"),
    "frames_on_time": ("Frames on time", ".1%"),
}
LINK_HEADINGS = (
    "Link",
    "Way",
    "Capacity, Mbit/s",
    "Use, Mbit/s",
    "Delay, ms",
    "Worst, ms",
    "Dropped",
)


def show(report: dict[str, Any]) -> None:
    print(f"Simulated for {report['seconds']:,} s, with seed {report['seed']}.")
    if traffic := report["traffic"]:
        figure = workloads.spell(traffic, report["figure"])
        print(f"{traffic}, {report['way']}: {figure}, the {workloads.HEADLINES[traffic]}")
    flows = report["flows"]
    keys = [key for key in FLOW_COLUMNS if any(key in flow for flow in flows.values())]
    rows = [
        [name, *(_cell(flow.get(k), FLOW_COLUMNS[k][1]) for k in keys)]
        for name, flow in flows.items()
    ]
    print()
    print_table(["Flow", *(FLOW_COLUMNS[key][0] for key in keys)], rows)
    if report["links"]:
        print()
        links = report["links"].items()
        print_table(LINK_HEADINGS, [[n, w, *_cells(ways[w])] for n, ways in links for w in ways], 2)
    for router, drops in report["drops"].items():
        if drops:
            print(f"\n{router} dropped", ", ".join(f"{n:,} {why}" for why, n in drops.items()))
    for warning in report["warnings"]:
        print(f"\nWarning: {warning}")
    if report["packet"]:
        _tell(report["packet"])
    if report["log"]:
        print("", *(f"{at:9.3f} {router}: {text}" for at, router, text in report["log"]), sep="\n")


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _cells(way: dict[str, Any]) -> list[str]:
    delays = [each for each in way["delay_ms"] if each is not None]
    return [
        _cell(way["capacity_bps"] and fmean(way["capacity_bps"]) / 1e6, ".2f"),
        _cell(fmean(way["use_bps"]) / 1e6, ".2f"),
        _cell(median(delays) if delays else None, ",.0f"),
        _cell(max(delays, default=None), ",.0f"),
        _cell(way["dropped"], ","),
    ]


def _tell(packet: dict[str, Any]) -> None:
    print(f"\nA packet of {packet['flow']}, of {packet['size']:,} bytes:")
    for step in packet["steps"]:
        verb = "takes it from" if step["way"] == "in" else "sends it by"
        print(f"{step['at']:10.4f} s  {step['router']} {verb} {step['port']}")
        for line in step["says"]:
            print(f"{'':16}{line}")
    if packet["delay_ms"] is not None:
        print(f"It arrived after {packet['delay_ms']:,.1f} ms.")
        return
    drops = ", ".join(f"{where}: {count:,}" for where, count in packet["drops_meanwhile"].items())
    print(f"It did not arrive. Drops meanwhile: {drops or 'none, so a link lost it'}.")


def plot(report: dict[str, Any], path: Path) -> None:
    """A row for each link, and a column for each way."""
    from matplotlib.figure import Figure

    if not (links := report["links"]):
        raise LabError("--plot draws radio links, and this scenario has none")
    figure = Figure(figsize=(11, 1 + 2 * len(links)), layout="constrained")
    figure.suptitle("Capacity (grey) and use (blue) in Mbit/s; worst delay (red) in ms. Simulated.")
    figure.supxlabel("Seconds")
    grid = figure.subplots(len(links), 2, squeeze=False, sharex=True)
    for (name, ways), row in zip(links.items(), grid, strict=True):
        for (way, series), axes in zip(ways.items(), row, strict=True):
            axes.stairs([r / 1e6 for r in series["capacity_bps"] or ()], fill=True, color="0.85")
            axes.stairs([r / 1e6 for r in series["use_bps"]], color="tab:blue", baseline=None)
            axes.set_title(f"{name}, {way}", fontsize="medium")
            delays = axes.twinx()
            times = [second + 0.5 for second in range(report["seconds"])]
            delays.plot(times, [each or math.nan for each in series["delay_ms"]], "r", lw=0.8)
            delays.set_ylim(bottom=0)
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise LabError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
