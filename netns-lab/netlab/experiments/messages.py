"""Messages and items: the choice of medium, kills and cuts, memory, and one item for ten trains."""

import hashlib
import io
import json
import random
import re
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from netlab import scenario
from netlab.lab import Lab
from netlab.namespaces import wait_for
from netlab.report import machine, print_table
from netlab.traffic.flows import UP, Stream
from netlab.traffic.workloads import percentile
from trainrouterd.client import Client, Outgoing, UserError

WAYS = {"up": ("a1", "ground"), "down": ("ground", "a1")}
LARGE = scenario.Scenario.model_validate(
    {"formations": {"a": {"cars": [1]}}, "links": {"wlan": {"router": "a1", "bare": True}}}
)


def client(lab: Lab, router: str) -> Client:
    return Client(lab.folder / f"{router}.sock")


def delivered(lab: Lab, router: str, message: Outgoing, limit_s: float = 120) -> Outgoing:
    def ended() -> Outgoing | None:
        time.sleep(0.05)
        state = client(lab, router).state(message.id)
        return None if state.state in ("waiting", "sending") else state

    return wait_for(ended, f"message {message.id}", limit_s)


def measure(lab: Lab) -> dict[str, Any]:
    report: dict[str, Any] = {"machine": machine()}
    with lab.running(scenario.load("test-line")):
        report["bulk"] = [bulk(lab, way, tight, 20) for way in WAYS for tight in (False, True)]
    with lab.running(scenario.load("two-radios")):
        report["beside"] = beside_control(lab)
        report["faults"] = through_faults(lab, 1000, 20)
    with lab.running(LARGE):
        report["large"] = large(lab, 1000)
    with lab.running(ten_trains()):
        report["item"] = one_item(lab)
    return report


def bulk(lab: Lab, way: str, tight: bool, megabytes: int) -> dict[str, Any]:
    """The WLAN is out of reach at first. For a message with time to spare, it then returns."""
    sender, to = WAYS[way]
    within_s = 15 + 1.5 * megabytes if tight else 3600
    lab.move("a", 300)
    lab.link("wlan", cut="both")
    wait_for(lambda: _media_up(lab) == {"lte"}, "the WLAN to go")
    before, start = _lte_bytes(lab), time.monotonic()
    message = client(lab, sender).send(bytes(megabytes * 10**6), to, within=f"{within_s}s")
    why = None
    if not tight:
        wait_for(lambda: "cheaper" in (client(lab, sender).state(message.id).why or ""), "a plan")
        why = client(lab, sender).state(message.id).why
        lab.link("wlan", restore=True)
        lab.move("a", 300, 60)  # through two handovers
    message = delivered(lab, sender, message)
    lab.link("wlan", restore=True)
    return {
        "way": way,
        "within_s": within_s,
        "took_s": round(time.monotonic() - start, 1),
        "state": message.state + ", late" * message.late,
        "media": message.media,
        "lte_megabytes": round((_lte_bytes(lab) - before) / 1e6, 3),
        "why": why,
    }


def _media_up(lab: Lab) -> set[str]:
    return {row["medium"] for row in lab.show("a1", "links") if row["state"] in ("up", "returning")}


def _lte_bytes(lab: Lab) -> int:
    [link] = json.loads(lab.run("a1", "ip", "-json", "-stats", "link", "show", "lte"))
    return int(link["stats64"]["tx"]["bytes"] + link["stats64"]["rx"]["bytes"])


def beside_control(lab: Lab) -> dict[str, float]:
    """No medium is shaped here, so only the message's own restraint keeps the queue short."""

    def stream() -> float:
        sent = Stream(lab, *UP, count=1000, rate=100).finish()
        return round(percentile(sent.delays_ms, 99), 1)

    idle_ms, start = stream(), time.monotonic()
    message = client(lab, "a1").send(bytes(200 * 10**6), "ground")
    busy_ms, message = stream(), client(lab, "a1").state(message.id)
    rate = 8 * message.delivered_bytes / (time.monotonic() - start) / 1e6
    client(lab, "a1").cancel(message.id)
    return {"idle_p99_ms": idle_ms, "busy_p99_ms": busy_ms, "message_mbit_s": round(rate, 1)}


def through_faults(lab: Lab, count: int, kills: int) -> dict[str, int]:
    """Half go each way. An application that gets no answer hands its message over again."""
    chance, sent = random.Random(1), Counter[tuple[str, str]]()

    def hand_over(number: int) -> None:
        sender, to = WAYS["up" if number % 2 else "down"]
        size = 1_000_000 if number % 50 < 2 else random.Random(number).randrange(20_000)
        data = f"{number}:".encode() + random.Random(number).randbytes(size)
        within = "now" if number % 7 == 0 and size < 1_000_000 else None

        def accepted() -> bool:
            try:
                return bool(client(lab, sender).send(data, to, within=within, key=str(number)))
            except UserError:
                return False

        wait_for(accepted, "the router to accept it", 60)
        sent[to, hashlib.sha256(data).hexdigest()] += 1

    with ThreadPoolExecutor(2) as application:
        for turn in range(kills):
            handed = application.map(hand_over, range(turn, count, kills))
            lab.link(chance.choice(["wlan", "lte"]), cut=chance.choice(["up", "down", "both"]))
            time.sleep(chance.uniform(0.02, 0.2))
            for link in ("wlan", "lte"):
                lab.link(link, restore=True)
            time.sleep(chance.uniform(0.02, 0.8))
            lab.kill(victim := chance.choice(["a1", "ground"]))
            lab.start_routers(victim)
            list(handed)
            wait_for(lambda: "wlan" in _media_up(lab), "the link")
    for router, _ in WAYS.values():
        for message in client(lab, router).outbox():
            delivered(lab, router, message)
    arrived = Counter[tuple[str, str]]()
    for _, router in WAYS.values():
        for each in client(lab, router).inbox():
            client(lab, router).read(each.id, data := io.BytesIO())
            arrived[router, hashlib.sha256(data.getvalue()).hexdigest()] += 1
    return {
        "accepted": sent.total(),
        "kills": kills,
        "missing": (sent - arrived).total(),
        "extra": (arrived - sent).total(),
    }


def large(lab: Lab, megabytes: int) -> dict[str, Any]:
    def memory(router: str, field: str) -> float:
        status = Path(f"/proc/{lab.pid(router, router)}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6

    before, start = {router: memory(router, "VmRSS") for router in WAYS["up"]}, time.monotonic()
    with tempfile.TemporaryFile() as file:
        file.truncate(megabytes * 10**6)
        message = client(lab, "a1").send(file, "ground")
    state = delivered(lab, "a1", message, 600).state
    growth = {router: round(memory(router, "VmHWM") - mb, 1) for router, mb in before.items()}
    took_s = round(time.monotonic() - start, 1)
    return {"megabytes": megabytes, "state": state, "took_s": took_s, "added_mb": growth}


def ten_trains(count: int = 10) -> scenario.Scenario:
    trains = "abcdefghij"[:count]
    radios = {f"wlan-{t}": {"router": f"{t}1", "to": "w1", "bare": True} for t in trains}
    calls = {"calls": {"listen": 4780}} | dict.fromkeys(radios, False)
    return scenario.Scenario.model_validate(
        {
            "formations": {train: {"cars": [1]} for train in trains},
            "waysides": ["w1"],
            "links": radios | {"fibre": {"router": "w1", "rate": "10mbit"}},
            "config": {"w1": {"media": calls}},
        }
    )


def one_item(lab: Lab) -> dict[str, Any]:
    def from_centre() -> int:
        return int(lab.show("ground", "links")[0]["packets_sent"])

    def get(router: str) -> bool:
        client(lab, router).get("timetable", copy := io.BytesIO())
        return copy.getvalue() == data

    data, cars = random.Random(1).randbytes(10**6), [c.router for c in lab.state.scenario.cars]
    client(lab, "ground").publish("timetable", data, "1h")
    before = from_centre()
    with ThreadPoolExecutor(len(cars)) as trains:
        intact = sum(trains.map(get, cars))
    return {
        "intact": intact,
        "transfers": {
            router: client(lab, router).items()[0].transfers for router in ("ground", "w1")
        },
        "packets_from_centre": from_centre() - before,
    }


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated.\n\n20 MB on the test line:\n")
    keys = "way", "state", "within_s", "took_s", "lte_megabytes"
    rows = [[" ".join(row["media"]), *(str(row[key]) for key in keys)] for row in report["bulk"]]
    print_table(["By", "Way", "State", "Within, s", "Took, s", "MB on LTE"], rows, words=3)
    titles = {
        "beside": "A stream beside a message",
        "faults": "Through kills and cuts",
        "large": "One large message",
        "item": "An item of 1 MB for ten trains",
    }
    for key, title in titles.items():
        print(f"\n{title}:", ", ".join(f"{name} {value}" for name, value in report[key].items()))


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, rows = figure.subplots(), report["bulk"]
    labels = [f"{r['way']}, within {r['within_s']:g} s\ntook {r['took_s']} s" for r in rows]
    axes.bar_label(axes.bar(labels, [row["lte_megabytes"] for row in rows]))
    axes.set(ylabel="MB on LTE, probes included", title="A 20 MB message (emulated)")
