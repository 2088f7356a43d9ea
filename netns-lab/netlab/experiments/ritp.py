"""Drives `test-line` under the two published rules, our switch and duplicate modes, and resending.

Each has a lab of its own with the same seed, starts with an empty holding table, and shuttles along
the line. The hard cases compare our switch mode with the better published rule.
"""

import json
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from netlab import scenario
from netlab.lab import Lab
from netlab.report import machine, print_table
from netlab.scenario import Edge, Link, Playback, Scenario
from netlab.traffic.flows import WAYS, Delivery, Stream
from netlab.traffic.workloads import percentile
from netlab.wiring import driving

SECONDS = 110
LOAD = "24mbit"
MODES = {"plain": 0, "plain loss": 10, "switch": 0, "duplicate": 46, "resent": 26}  # with DSCPs
HARD_MODES = ("plain loss", "switch")
NAMES = {"plain": "published rate rule", "plain loss": "published loss rule"}
RADIOS = ("lte", "wlan", "mmwave")

# The field test's tables 5 and 6: median delivery, and the 10, 50 and 90% receive intervals.
PUBLISHED = {
    (False, "plain", "down"): ("99.2", "1.000 1.015 1.024"),
    (False, "plain", "up"): (">99.9", "0.985 1.000 1.015"),
    (False, "duplicate", "down"): (">99.9", "1.000 1.015 1.022"),
    (False, "duplicate", "up"): (">99.9", "0.994 1.001 1.008"),
    (True, "plain", "down"): ("92.2", "0.984 1.015 1.039"),
    (True, "plain", "up"): (">99.9", "0.961 1.000 1.037"),
    (True, "duplicate", "down"): (">99.9", "1.000 1.015 1.028"),
    (True, "duplicate", "up"): (">99.9", "0.974 1.000 1.026"),
}


class Trial(NamedTuple):
    per_s: int
    loaded: bool
    speed_kmh: int = 60
    seconds: float = SECONDS
    size: int = 150
    case: str = ""


TRIALS = (
    Trial(1, False),
    Trial(1, True),
    Trial(100, False),
    Trial(100, True),
    Trial(100, True, 300),
    Trial(100, False, case="wrong table"),
    Trial(300, False, size=1250, case="3 Mbit/s"),
    Trial(100, False, case="one access point"),
    Trial(100, False, case="stalls"),
)
TABLE_ERRORS_M = (45, 20, 30, 40)
OVERLAP_M, ROAMING_MS = 30, 500


def line_for(case: str, mode: str) -> Scenario:
    line = scenario.load("test-line")
    car, wlan = line.config["a1"], line.links["wlan"]
    if mode.startswith("plain"):
        car["ritp"] = {"selection": "plain"}
        line.config["all"]["classes"]["by-loss"] = {"dscp": MODES["plain loss"], "prefer": "loss"}
    if case == "wrong table":  # each section is said to reach further than it does, both ways
        errors_m, car["sections"] = cycle(TABLE_ERRORS_M), []
        for medium in ("wlan", "mmwave"):
            line.links[medium].edge = Edge(gap=4)
            for cell in line.links[medium].cells:
                ends = {
                    "start": max(0, cell.start - next(errors_m)),
                    "end": cell.end + next(errors_m),
                }
                names = {"name": cell.router[1:], "router": cell.router, "medium": medium}
                car["sections"].append(names | ends)
    if case == "one access point":
        wlan.roaming = ROAMING_MS
        for cell in wlan.cells:
            cell.start, cell.end = max(0, cell.start - OVERLAP_M), cell.end + OVERLAP_M
    if case == "stalls":
        trace = Playback(up="cellular:9mbit", down="cellular:9mbit")
        line.links["lte"] = Link(router="a1", delay=25, trace=trace)
        del car["media"]["lte"]["shape"]
    return line


def measure(lab: Lab) -> dict[str, Any]:
    runs = []
    for number, trial in enumerate(TRIALS, start=1):
        print(f"trial {number} of {len(TRIALS)}: {trial}", file=sys.stderr)
        runs += side_by_side(lab, trial)
    return {"machine": machine(), "runs": runs}


def side_by_side(lab: Lab, trial: Trial) -> list[dict[str, Any]]:
    modes = HARD_MODES if trial.case else tuple(MODES)
    with ProcessPoolExecutor(len(modes) if trial.per_s == 1 else 3) as pool:
        labs = [Lab(f"{lab.name}+{mode.split()[-1]}") for mode in modes]
        runs = [pool.submit(drive, *each, trial) for each in zip(labs, modes, strict=True)]
    return [run.result() for run in runs]


def drive(lab: Lab, mode: str, trial: Trial) -> dict[str, Any]:
    with lab.running(line_for(trial.case, mode)):
        lab.move("a", 0)
        if trial.loaded:
            lab.link("wlan", load=LOAD)
        time.sleep(3)  # a fixed time at the platform, the same for every mode
        bytes_before, count = _bytes_on_air(lab), round(trial.per_s * trial.seconds)
        streams = {
            way: Stream(
                lab, *ends, count=count, rate=trial.per_s, size=trial.size, dscp=MODES[mode]
            )
            for way, ends in WAYS.items()
        }
        trace = _shuttle(lab, trial)
        on_air = _bytes_on_air(lab) - bytes_before
        sizes = {"bytes_on_air": on_air.total(), "metered_bytes": on_air["lte"]}
        results = {way: _summary(stream.finish()) for way, stream in streams.items()}
        for way, router in (("down", "ground"), ("up", "a1")):
            busiest = max(lab.show(router, "classes"), key=lambda row: row["sent"])
            results[way]["copies_each"] = busiest["copies"] / busiest["sent"]
    return trial._asdict() | {"mode": mode, "trace": trace} | sizes | results


def _shuttle(lab: Lab, trial: Trial) -> list[tuple[float, str]]:
    """Drive to and fro until the time is up. Returns the post and chosen medium along the way."""
    trace: list[tuple[float, str]] = []
    until = time.monotonic() + trial.seconds
    for way in cycle((1, -1)):
        lab.move("a", None, way * trial.speed_kmh)
        journey = driving.journey_of(lab, "a")
        while journey and journey.velocity_at(now := time.monotonic()):
            if now > until:
                return trace
            chosen = [
                row["medium"] for row in lab.show("a1", "links") if "rate" in row["chosen_for"]
            ]
            trace += [(round(journey.post_at(now), 1), medium) for medium in chosen]
            time.sleep(0.1)
    raise AssertionError


def _bytes_on_air(lab: Lab) -> Counter[str]:
    """All that the routers send on each radio, probes included. The load is not theirs."""
    sent: Counter[str] = Counter()
    for router in lab.state.scenario.routers:
        for link in json.loads(lab.run(router, "ip", "-json", "-stats", "link")):
            if link["ifname"] in RADIOS:
                sent[link["ifname"]] += link["stats64"]["tx"]["bytes"]
    return sent


def _summary(delivery: Delivery) -> dict[str, Any]:
    return {
        "sent": delivery.sent,
        "lost": delivery.lost,
        "duplicates": delivery.duplicates,
        "intervals_s": [percentile(delivery.intervals_s, share) for share in (10, 50, 90)],
        "delay_p99_ms": percentile(delivery.delays_ms, 99),
    }


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated, beside the published field test.\n")
    rows: list[list[str]] = []
    for run in report["runs"]:
        if run["mode"] == (HARD_MODES[0] if run["case"] else "plain"):
            plain_bytes = run["bytes_on_air"]
            rows.append([])
        for way in WAYS:
            got = run[way]
            published = (
                PUBLISHED.get((run["loaded"], run["mode"], way)) if run["per_s"] == 1 else None
            )
            rows.append(
                [
                    run["case"]
                    or f"{run['per_s']}/s, {run['speed_kmh']} km/h{', loaded' * run['loaded']}",
                    f"{NAMES.get(run['mode'], run['mode'])}, {way}",
                    f"{100 - 100 * got['lost'] / got['sent']:.3f}",
                    f"{got['lost']}+{got['duplicates']}/{got['sent']}",
                    " ".join(f"{interval:.3f}" for interval in got["intervals_s"]),
                    f"{got['delay_p99_ms']:.0f}",
                    f"{got['copies_each']:.2f}",
                    f"{run['bytes_on_air'] / 1e6:.1f} ({run['bytes_on_air'] / plain_bytes:.2f}x)"
                    * (way == "down"),
                    f"{run['metered_bytes'] / 1e6:.2f}" * (way == "down"),
                    "  ".join(published or ()),
                ]
            )
    headings = ["Trial", "Mode", "Delivered %", "Lost+twice/sent", "Intervals, s", "p99, ms"]
    headings += ["Copies", "MB on air", "Metered MB", "Published %, intervals"]
    print_table(headings, rows[1:], words=2)


def plot(report: dict[str, Any], figure: Figure) -> None:
    runs = [run for run in report["runs"] if run["mode"] in ("plain", "switch")]
    runs = [run for run in runs if (run["per_s"], run["speed_kmh"], run["case"]) == (100, 60, "")]
    for axes, run in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, runs, strict=False):
        posts = [post_m for post_m, _ in run["trace"]]
        lanes = [
            RADIOS.index(medium) + 0.5 * n / len(posts) - 0.25
            for n, (_, medium) in enumerate(run["trace"])
        ]
        axes.scatter(posts, lanes, s=3)
        for boundary_m in (250, 380, 600):
            axes.axvline(boundary_m, color="lightgrey", zorder=0)
        axes.set_yticks(range(len(RADIOS)), RADIOS)
        axes.set_title(f"{run['mode']}, {'loaded' if run['loaded'] else 'unloaded'}")
    figure.supxlabel("Post, m; within each medium, later runs are drawn higher")
    figure.suptitle("The medium that the train chose (emulated)")
