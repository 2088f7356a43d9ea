"""The second half of `lab bench`: large tables, control work, memory, idling and starting."""

import http.client
import json
import socket
import struct
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from ipaddress import IPv4Address
from itertools import count, cycle, islice
from statistics import median
from typing import Any

from netlab import scenario
from netlab.benchmark.usage import usage_of
from netlab.lab import Lab
from netlab.report import print_table
from netlab.traffic import visitor
from netlab.traffic.flows import DOWN, GENERAL, OFFICE, Stream, round_trips_ms
from netlab.traffic.workloads import percentile
from trainrouterd.trust.certificates import Holder

PORT = 5201
BURST = 50
PAUSE_S = 0.1  # between one piece of control work and the next


def measure(lab: Lab, rounds: int, seconds: int) -> dict[str, Any]:
    radios = scenario.load("two-radios")
    radios.config["a1"]["http"] = {}
    radios.config["ground"]["blocks"] = {"b": "100.70.0.0/22"}
    with lab.running(radios):
        car, delays = _car(lab, rounds, seconds), _delays(lab, rounds, seconds)
        car["memory_mb"] = usage_of(lab, "a1").memory_mb
    with lab.running(scenario.load("bench")):
        return {"cpu_us_per_packet": _tables(lab, rounds, seconds), "p99_ms": delays, "car": car}


def _car(lab: Lab, rounds: int, seconds: int) -> dict[str, float]:
    starts_s = [time_a_restart(lab, "a1") for _ in range(rounds)]
    lab.settle()
    time.sleep(seconds)
    before = usage_of(lab, "a1")
    time.sleep(idle_s := 3 * seconds)
    after = usage_of(lab, "a1")
    return {
        "idle_cpu_percent": 100 * (after.cpu_s - before.cpu_s) / idle_s,
        "start_s": max(starts_s),
    }


def time_a_restart(lab: Lab, router: str, away_s: float = 0) -> float:
    """From the command that starts a killed router until packets from the ground reach a1-pc."""
    stream = Stream(lab, *DOWN, count=10**6, rate=100).wait_until_sent(50)
    lab.kill(router)
    time.sleep(away_s)
    began = time.monotonic()
    lab.start_routers(router)
    back = stream.first_arrival_after(began)
    stream.finish(now=True)
    return back - began


def _get(lab: Lab, path: str) -> bytes:
    def fetch() -> bytes:
        connection = http.client.HTTPConnection("127.0.0.1", 4783, timeout=10)
        connection.request("GET", path)
        with connection.getresponse() as response:
            assert response.status == 200, path
            return response.read()

    return lab.inside("a1", fetch)


def _open_the_page(lab: Lab) -> None:
    """The requests of a browser, which would itself take a core from the routers."""
    for path in ("", "status.css", "status.js", "panels.js", "chart.js", "words.js", "common.js"):
        _get(lab, f"/{path}")
    for topic in set(json.loads(_get(lab, "/v1/about"))["topics"]) - {"explain", "doctor"}:
        _get(lab, f"/v1/{topic}?before={1 << 53}&rows=100")


def _delays(lab: Lab, rounds: int, seconds: int) -> dict[str, float]:
    caller, serials = visitor.party(Holder("b1", "car", "b"), lab.folder, lab.folder), count(1)

    def shake_hands() -> None:
        lab.reload("a1", media={"wlan": {"cost": next(serials) / 1e6}})  # so that it takes new keys
        with lab.socket("a1") as sock:
            sock.connect(("192.0.2.1", 4780))
            visitor.call(sock, caller)

    works: dict[str, Callable[[], object]] = {
        "nothing": lambda: None,
        "reloads": lambda: lab.reload("a1", classes={"extra": {"port": next(serials)}}),
        "scrapes": partial(_get, lab, "/metrics"),
        "status page": partial(_open_the_page, lab),
        "handshakes": shake_hands,
    }
    samples: dict[str, list[float]] = {name: [] for name in works}
    with ThreadPoolExecutor(1) as background:
        for name, work in [*works.items()] * rounds:
            pings = background.submit(round_trips_ms, lab, "a1-pc", OFFICE, 500 * seconds, 0.002)
            while not pings.done():
                work()
                time.sleep(PAUSE_S)
            samples[name] += pings.result()
    return {name: percentile(times, 99) for name, times in samples.items()}


def _tables(lab: Lab, rounds: int, seconds: int) -> dict[str, float]:
    """The ground router's CPU time. A car's LAN has too few addresses for this."""
    sources = [IPv4Address("198.18.0.1") + number for number in range(1000)]
    missed = {
        f"c{n}": {"source": f"198.18.{n % 4}.{n}", "destination_port": 6000 + 2 * n, "dscp": n % 64}
        for n in range(99)
    }
    lab.ip("ground", f"route add 198.18.0.0/22 via {OFFICE}")
    samples: dict[str, list[float]] = {"one of each": [], "1,000 sources, 100 rules": []}
    with (
        lab.socket("office", socket.SOCK_RAW, proto=socket.IPPROTO_RAW) as raw,
        lab.socket("a1-pc") as sink,
    ):
        sink.bind(("", PORT))
        for _ in range(rounds * seconds):
            for taken, rules, senders in zip(
                samples.values(), ({}, missed), (sources[:1], sources), strict=True
            ):
                lab.configure("ground", classes=False)
                lab.reload("ground", classes=rules | {"bulk": {"destination_port": PORT}})
                packets, before = cycle(map(_datagram, senders)), _work_of(lab)
                for _ in range(500):
                    for packet in islice(packets, BURST):
                        raw.sendto(packet, (GENERAL, 0))
                    time.sleep(0.001)
                cpu_s, sent = (a - b for a, b in zip(_work_of(lab), before, strict=True))
                taken.append(1e6 * cpu_s / sent)
    return {name: median(taken) for name, taken in samples.items()}


def _work_of(lab: Lab) -> tuple[float, int]:
    return usage_of(lab, "ground").cpu_s, sum(row["sent"] for row in lab.show("ground", "classes"))


def _datagram(source: IPv4Address) -> bytes:
    """The kernel fills in the IP header's length and checksum."""
    addresses = source.packed + socket.inet_aton(GENERAL)
    return struct.pack("!B7xBB2x8s4H150x", 0x45, 64, 17, addresses, PORT, PORT, 158, 0)


def show(report: dict[str, Any]) -> None:
    few, many = report["cpu_us_per_packet"].values()
    delays, car = report["p99_ms"], report["car"]
    rows = [
        ["CPU a packet, one source and rule", f"{few:.2f} µs", ""],
        ["CPU a packet, 1,000 sources and 100 rules", f"{many:.2f} µs", f"{many / few - 1:+.1%}"],
        *(
            [f"p99 round trip beside {name}", f"{ms:.2f} ms", f"{ms - delays['nothing']:+.2f} ms"]
            for name, ms in delays.items()
        ),
        ["A radio car's memory", f"{car['memory_mb']:.1f} MB", ""],
        ["Its share of a core, idle", f"{car['idle_cpu_percent']:.2f}%", ""],
        ["From its start to forwarding", f"{car['start_s']:.2f} s", ""],
    ]
    print()
    print_table(["", "", "Rise"], rows)
