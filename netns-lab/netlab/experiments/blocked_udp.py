"""A network that blocks UDP: how soon traffic flows by TCP, and how well."""

import time
from typing import Any

from matplotlib.figure import Figure

from netlab.lab import Lab
from netlab.namespaces import LabError, wait_for
from netlab.report import machine, print_table
from netlab.scenario import Scenario
from netlab.traffic.flows import UP, WAYS, Stream, finish_now, iperf
from netlab.traffic.workloads import percentile

SECONDS, RATE, EF = 15, 100, 46
LINKS: dict[str, dict[str, Any]] = {
    "10 Mbit/s": {"rate": "10mbit", "delay": 25},
    "10 Mbit/s, 1 MB buffer": {"rate": "10mbit", "delay": 25, "buffer": "1 MB"},
    "10 Mbit/s, 0.5% loss": {"rate": "10mbit", "delay": 25, "loss": 0.5},
}


def scenario_of(link: dict[str, Any], cars: tuple[int, ...] = (1,)) -> Scenario:
    """The last car has the medium."""
    media, router = {"media": {"lte": {"tcp_port": 443}}}, f"a{cars[-1]}"
    classes = {"control": {"dscp": EF, "priority": 0}}
    return Scenario.model_validate(
        {
            "formations": {"a": {"cars": cars}},
            "links": {"lte": {"router": router} | link},
            "config": {router: media, "ground": media, "all": {"classes": classes}},
        }
    )


def block(lab: Lab, match: str | None = "meta l4proto udp") -> None:
    """In the lab's wiring, both ways unless `match` says otherwise. None lifts the block."""
    script = ["add table netdev firewall", "flush table netdev firewall"]
    for end in (0, 1):
        hook = f'type filter hook ingress device "lte.{end}" priority -10;'
        script += [f"add chain netdev firewall end{end} {{ {hook} }}"]
        script += [f"add rule netdev firewall end{end} {match} drop"] * bool(match)
    lab.run("wiring", "nft", "--file", "-", stdin="\n".join(script) + "\n")


def wait_until_on(lab: Lab, transport: str) -> None:
    def is_so() -> bool:
        rows = [*lab.show("a1", "links"), *lab.show("ground", "links")]
        states = [(row["transport"], row["state"] in ("up", "returning")) for row in rows]
        return states == [(transport, True)] * 2

    wait_for(is_so, f"the link to be on {transport}", 60)


def _pings(lab: Lab) -> bool:
    try:
        return bool(lab.run(UP[0], "ping", "-c", 1, "-W", 0.2, UP[2]))
    except LabError:
        return False


def _changes(lab: Lab) -> dict[str, float]:
    """The longest silence of a stream at each change."""
    found = {}
    for name, match, transport in (("blocked", "meta l4proto udp", "tcp"), ("freed", None, "udp")):
        stream = Stream(lab, *UP, count=10**6, rate=RATE, dscp=EF).wait_until_sent(RATE)
        lab.start("office", "sink", "iperf3", "--server", "--one-off", "--port", 5202)
        time.sleep(0.3)
        lab.start(UP[0], "bulk", "iperf3", "--client", UP[2], "--port", 5202, "--time", 100)
        time.sleep(2)
        block(lab, match)
        wait_until_on(lab, transport)
        time.sleep(2)
        [delivery] = finish_now([stream])
        found[f"{name} in mid-transfer"] = round(
            max(delivery.outage_ms, *delivery.delays_ms) / 1000, 2
        )
        lab.stop(UP[0], "bulk")
        lab.stop("office", "sink")
    lab.stop("a1", "a1")
    block(lab)
    began = time.monotonic()
    lab.start_routers("a1")
    wait_for(lambda: _pings(lab), "traffic")
    return found | {"blocked from the start": round(time.monotonic() - began, 2)}


def _beside_bulk(lab: Lab, ends: tuple[str, str, str]) -> dict[str, float]:
    idle = Stream(lab, *ends, count=2 * RATE, rate=RATE, dscp=EF).finish()
    stream = Stream(lab, *ends, count=SECONDS * RATE, rate=RATE, dscp=EF)
    bulk = iperf(lab, *ends, "--time", SECONDS, "--congestion", "cubic")
    busy = stream.finish()
    rise_ms = percentile(busy.delays_ms, 99) - percentile(idle.delays_ms, 50)
    return {
        "bulk_mbit_s": round(bulk["end"]["sum_received"]["bits_per_second"] / 1e6, 1),
        "p99_rise_ms": round(rise_ms),
        "lost": busy.lost,
    }


def measure(lab: Lab) -> dict[str, Any]:
    rows, silences_s = [], dict[str, float]()
    for name, link in LINKS.items():
        with lab.running(scenario_of(link)):
            if not silences_s:
                silences_s = _changes(lab)
            block(lab)
            wait_until_on(lab, "tcp")
            rows += [{"link": name, "way": way} | _beside_bulk(lab, e) for way, e in WAYS.items()]
    return {"machine": machine(), "silences_s": silences_s, "results": rows}


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; emulated. One medium, of 25 ms each way.\n")
    print_table(
        ["UDP", "No traffic for, s"], [[k, str(s)] for k, s in report["silences_s"].items()]
    )
    print()
    headings = ["Link", "Way", "TCP inside, Mbit/s", "Control's p99 rises by, ms", "Lost"]
    print_table(headings, [list(map(str, row.values())) for row in report["results"]], words=2)


def plot(report: dict[str, Any], figure: Figure) -> None:
    rows = report["results"]
    names = [f"{row['link']}, {row['way']}" for row in rows]
    titles = {"bulk_mbit_s": "TCP inside, Mbit/s", "p99_rise_ms": "Rise in control's p99, ms"}
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        axes.bar_label(axes.barh(names, [row[key] for row in rows]))
        axes.set(xlabel=title)
    figure.suptitle("A link on TCP (emulated)")
