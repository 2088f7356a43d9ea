"""Drives a train each way past two crossings, by unicast and by multicast, and times a trigger."""

import random
import statistics
import time
from collections import Counter
from functools import partial
from itertools import pairwise
from typing import Any

from matplotlib.figure import Figure

from netlab import scenario
from netlab.lab import Lab
from netlab.namespaces import wait_for
from netlab.report import machine, print_table
from netlab.traffic import video
from netlab.wiring import driving

SPEED_KMH = 100
TRIGGERS = 20
POSTS_M = {"x1": 400, "x2": 800}
UNITS = {"x1": "w1", "x2": "w2"}
RUNS = {"a": (150, 1), "b": (1050, -1)}  # where each train starts, and its way
RUN_M = 750
SETTLING_S = 2  # after a change of crossing
# A train is in the group of the crossing next ahead of it.
GROUP_AREAS = [
    {"routers": "w1", "group": "239.195.0.1", "direction": "down", "start": 0, "end": 400},
    {"routers": "w2", "group": "239.195.0.2", "direction": "down", "start": 400, "end": 800},
    {"routers": "w2", "group": "239.195.0.2", "direction": "up", "start": 800, "end": 1200},
    {"routers": "w1", "group": "239.195.0.1", "direction": "up", "start": 400, "end": 800},
]


def crossings(mode: str) -> scenario.Scenario:
    line = scenario.load("crossings")
    if mode == "multicast":
        line.config["cars"]["areas"] = GROUP_AREAS
    return line


def measure(lab: Lab) -> dict[str, Any]:
    modes = {}
    for mode in ("unicast", "multicast"):
        with lab.running(crossings(mode)):
            modes[mode] = {"trigger_ms": time_triggers(lab, TRIGGERS), "trains": drive(lab)}
    return {"machine": machine(), "modes": modes}


def time_triggers(lab: Lab, count: int) -> list[float]:
    """From the request that sets the trigger to the first datagram at a1-pc."""
    lab.move("a", 100, 1)
    player, pauses, times = video.Player(lab, "a1-pc"), random.Random(1), []
    wait_for(lambda: lab.show("w1", "nearby") and lab.show("w1", "feeds")[0]["age_s"], "video")
    for _ in range(count):
        time.sleep(0.3 + 0.1 * pauses.random())  # to fall anywhere between the camera's frames
        player.arrivals.clear()
        start = time.monotonic()
        lab.tell("w1", "feeds", name="x1", trigger=True)
        times.append(round(1000 * (wait_for(lambda: player.arrivals, "video")[0].time - start), 1))
        lab.tell("w1", "feeds", name="x1", trigger=False)
    player.finish()
    return times


def drive(lab: Lab, speed_kmh: float = SPEED_KMH) -> dict[str, Any]:
    for train, (start_m, way) in RUNS.items():
        lab.move(train, start_m, way)  # at a crawl, so that it has a direction
    lab.settle()
    for name, unit in UNITS.items():
        lab.tell(unit, "feeds", name=name, trigger=True)
    for train in RUNS:
        wait_for(partial(_is_getting, lab, train), "video")
    players = {train: video.Player(lab, f"{train}1-pc") for train in RUNS}
    for train, (start_m, way) in RUNS.items():
        lab.move(train, start_m, way * speed_kmh)
    until = time.monotonic() + RUN_M / (speed_kmh / 3.6)
    journeys = {train: journey for train in RUNS if (journey := driving.journey_of(lab, train))}
    traces: dict[str, list[tuple[float, dict[str, int]]]] = {train: [] for train in RUNS}
    while time.monotonic() < until:
        for train, trace in traces.items():
            frames = {feed["name"]: feed["frames"] for feed in lab.show(f"{train}1", "feeds")}
            trace.append((round(journeys[train].post_at(time.monotonic()), 1), frames))
        time.sleep(0.25)
    played = {train: player.finish() for train, player in players.items()}
    return {
        train: {
            "stretches": [_stretch(each, journeys[train], RUNS[train][1]) for each in stretches],
            "changes": [_change(*pair) for pair in pairwise(stretches)],
            "trace": traces[train],
        }
        for train, stretches in played.items()
    }


def _is_getting(lab: Lab, train: str) -> bool:
    """From the crossing next ahead. One farther on may begin first, and be played meanwhile."""
    ahead = min(POSTS_M, key=lambda name: abs(POSTS_M[name] - RUNS[train][0]))
    return any(f["name"] == ahead and f["frames"] for f in lab.show(f"{train}1", "feeds")[:1])


def _stretch(stretch: list[video.Arrival], journey: driving.Journey, way: int) -> dict[str, Any]:
    first_m, last_m = (journey.post_at(stretch[n].time) for n in (0, -1))
    return {
        "crossing": stretch[0].camera,
        "from_m": round(first_m, 1),
        "to_m": round(last_m, 1),
        "past_it_m": round(way * (last_m - POSTS_M[stretch[0].camera]), 1),
    } | video.judge(stretch)


def _change(before: list[video.Arrival], after: list[video.Arrival]) -> dict[str, Any]:
    """The longest silence counts, since a stream that starts at once could still pause."""
    last, key = before[-1], video.first_key_frame(after)
    times = [each.time for each in (last, *after)]
    silences = [end - start for start, end in pairwise(times) if start < times[1] + SETTLING_S]
    return {
        "from": last.camera,
        "to": after[0].camera,
        "silence_ms": round(1000 * max(silences)),
        "key_frame_ms": key and round(1000 * (key.time - last.time)),
    }


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated, at {SPEED_KMH} km/h.\n")
    rows = [
        [mode, train, *map(str, stretch.values())]
        for mode, result in report["modes"].items()
        for train, run in result["trains"].items()
        for stretch in run["stretches"]
    ]
    posts = ["From, m", "To, m", "Past it, m"]
    print_table(["Mode", "Train", "Plays", *posts, "Frames", "Gaps", "Errors"], rows, words=3)
    print()
    rows = [
        [mode, train, *map(str, change.values())]
        for mode, result in report["modes"].items()
        for train, run in result["trains"].items()
        for change in run["changes"]
    ]
    gaps = ["Longest silence, ms", "To a key frame, ms"]
    print_table(["Mode", "Train", "From", "To", *gaps], rows, words=4)
    print()
    for mode, result in report["modes"].items():
        times = result["trigger_ms"]
        print(
            f"Trigger to first packet on board, {mode}: median {statistics.median(times):.0f} ms,"
            f" slowest {max(times):.0f} ms of {len(times)}"
        )


def plot(report: dict[str, Any], figure: Figure) -> None:
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for row, (mode, result) in zip(grid, report["modes"].items(), strict=True):
        for axes, (train, run) in zip(row, result["trains"].items(), strict=True):
            posts = [post_m for post_m, _ in run["trace"]]
            counts = [Counter(frames) for _, frames in run["trace"]]
            for name, crossing_m in POSTS_M.items():
                rates = [
                    (counts[n] - counts[n - 1])[name] * SPEED_KMH / 3.6 / abs(post_m - posts[n - 1])
                    for n, post_m in enumerate(posts)
                    if n
                ]
                [curve] = axes.plot(posts[1:], rates, label=name)
                axes.axvline(crossing_m, color=curve.get_color(), linestyle=":")
            axes.set_title(f"{mode}, train {train} {'→' if RUNS[train][1] > 0 else '←'}")
    grid[0][0].legend()
    figure.supxlabel("Post, m; the dotted lines are the crossings")
    figure.supylabel("Datagrams a second on board")
    figure.suptitle("Which crossing each train receives (emulated)")
