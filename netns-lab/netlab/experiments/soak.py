"""Mixed traffic under random faults, one at a time.

Routers are killed only in the first quarter, so that in the rest a leak has time to show.
"""

import random
import socket
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any

from matplotlib.figure import Figure

from netlab import scenario
from netlab.configs import merged
from netlab.lab import Lab
from netlab.report import machine, print_table
from netlab.traffic import UP, WAYS, Stream, connect, finish_now
from netlab.usage import usage_of

SECONDS = 1200
RATE = 50
CLASSES = {"duplicated": 46, "resent": 26, "switched": 0}
WATCHED = "a1", "a2", "ground"
BLOCK_BYTES = 100_000
MORE = {"formations": {"a": {"cars": [1, 2]}, "b": {"cars": [1]}}}

Fault = Callable[[Lab, random.Random], None]


def _impair(lab: Lab, chance: random.Random, **choices: tuple[object, ...]) -> None:
    medium = chance.choice(["wlan", "lte"])
    lab.link(medium, restore=False, **{key: chance.choice(each) for key, each in choices.items()})
    time.sleep(chance.uniform(0.5, 5))
    lab.link(medium, restore=True)


def _unplug(lab: Lab, chance: random.Random) -> None:
    lab.unplug(medium := chance.choice(["wlan", "lte"]))
    time.sleep(chance.uniform(0, 2))
    lab.plug(medium)


def _couple(lab: Lab, chance: random.Random) -> None:
    lab.couple(*(f"{name}:{chance.choice(['low', 'high'])}" for name in "ab"))
    time.sleep(chance.uniform(0.5, 3))
    lab.uncouple("a", "b")


def _reload(lab: Lab, chance: random.Random) -> None:
    lab.reload(chance.choice(WATCHED), classes={"extra": {"port": chance.randrange(1, 1000)}})


def _rekey(lab: Lab, chance: random.Random) -> None:
    lab.reload("a1", media={chance.choice(["wlan", "lte"]): {"cost": chance.random()}})


def _kill(lab: Lab, chance: random.Random) -> None:
    lab.kill(router := chance.choice(WATCHED))
    lab.start_routers(router)


FAULTS: dict[str, Fault] = {
    "cut": partial(_impair, cut=("up", "down", "both")),
    "loss": partial(_impair, loss=(2, 10, 30)),
    "slow": partial(_impair, rate=("200kbit", "2mbit")),
    "unplug": _unplug,
    "couple": _couple,
    "reload": _reload,
    "rekey": _rekey,
}


def measure(lab: Lab, seconds: float = SECONDS) -> dict[str, Any]:
    chance, over = random.Random(1), Event()
    report: dict[str, Any] = {"machine": machine(), "streams": [], "faults": Counter(), "usage": []}
    train = scenario.Scenario(**merged(scenario.load("two-radios").model_dump(), MORE))
    with lab.running(train), ThreadPoolExecutor(1) as background:
        began = time.monotonic()
        transfer = background.submit(_transfer, *connect(lab, *UP), over)
        try:
            for kills, share in ((True, 0.25), (False, 0.75)):
                streams, until = _streams(lab), time.monotonic() + share * seconds
                while time.monotonic() < until:
                    name, fault = chance.choice([*FAULTS.items(), *[("kill", _kill)] * kills])
                    fault(lab, chance)
                    report["faults"][name] += 1
                    lab.settle()
                    usage = {router: usage_of(lab, router)._asdict() for router in WATCHED}
                    report["usage"].append(
                        {"time_s": time.monotonic() - began, "kills": kills} | usage
                    )
                    time.sleep(chance.uniform(0, 2))
                for name, got in zip(streams, finish_now(streams.values()), strict=True):
                    counts = {"sent": got.sent, "lost": got.lost, "duplicates": got.duplicates}
                    report["streams"].append({"stream": name, "kills": kills} | counts)
        finally:
            over.set()
        report["tcp_mb"] = transfer.result() / 1e6
        logs = (lab.log(router).read_text() for router in train.routers)
        return report | {"exceptions": sum(log.count("Traceback") for log in logs)}


def _streams(lab: Lab) -> dict[str, Stream]:
    start = partial(Stream, lab, count=10**9, rate=RATE)
    return {
        f"{name}, {way}": start(*ends, dscp=dscp)
        for name, dscp in CLASSES.items()
        for way, ends in WAYS.items()
    } | {"car to car": start("a2-pc", "a1-pc", "10.64.1.10")}


def _transfer(near: socket.socket, far: socket.socket, over: Event) -> int:
    """Checked blocks on one connection, which must last. Returns the bytes that arrived."""
    chance, total = random.Random(2), 0
    with near, far, far.makefile("rb") as incoming, ThreadPoolExecutor(1) as sender:
        while not over.wait(0.05):
            sender.submit(near.sendall, block := chance.randbytes(BLOCK_BYTES))
            assert incoming.read(BLOCK_BYTES) == block
            total += BLOCK_BYTES
    return total


def show(report: dict[str, Any]) -> None:
    faults = ", ".join(f"{count} {name}" for name, count in report["faults"].most_common())
    print(f"{report['machine']}; emulated. Faults: {faults}.\n")
    rows = [[str(cell) for cell in row.values()] for row in report["streams"]]
    print_table(["Stream", "With kills", "Sent", "Lost", "Delivered twice"], rows, words=2)
    print(f"\nOne TCP connection carried {report['tcp_mb']:.0f} MB intact.")
    print(f"The routers logged {report['exceptions']} exceptions. After the last kill:\n")
    later = [row for row in report["usage"] if not row["kills"]]
    marks = later[0], later[len(later) // 2], later[-1]
    rows = [
        [
            router,
            *(
                " → ".join(f"{mark[router][key]:.3g}" for mark in marks)
                for key in ("memory_mb", "descriptors")
            ),
        ]
        for router in WATCHED
    ]
    print_table(["Router", "Memory, MB", "Descriptors"], rows)


def plot(report: dict[str, Any], figure: Figure) -> None:
    labels = {"memory_mb": "Memory, MB", "descriptors": "Descriptors"}
    minutes = [row["time_s"] / 60 for row in report["usage"]]
    for axes, (key, label) in zip(figure.subplots(2, sharex=True), labels.items(), strict=True):
        for router in WATCHED:
            axes.plot(minutes, [row[router][key] for row in report["usage"]], label=router)
        axes.set(ylabel=label, ylim=0)
    figure.axes[0].legend()
    figure.supxlabel("Minutes")
    figure.suptitle("Mixed traffic under random faults (emulated)")
