"""What an idle metered medium costs in a month, projected from the bytes on its interface.

Probes are counted over a quiet spell. Rate bursts and key renewals are too rare to fall in one.
They are counted as the link first comes up, and multiplied by how often each is due.
"""

import json
import time
from typing import Any

from matplotlib.figure import Figure

from netlab import scenario
from netlab.lab import Lab
from netlab.namespaces import wait_for
from netlab.report import machine, print_table
from trainrouterd.ritp.caller import KEY_LIFETIME_S
from trainrouterd.ritp.monitor import LIVENESS_SHARE, METERED_BUDGET_BPS
from trainrouterd.ritp.rate import BURST_BITS, SAMPLES

QUIET_S = 260
MONTH_S = 30 * 86400
# A carrier charges for IP packets. The lab's ARP and Ethernet headers are not counted.
COUNTER = """
table ip metered {
    counter lte {}
    chain arriving { type filter hook input priority 0; iifname "lte" counter name lte; }
    chain leaving { type filter hook output priority 0; oifname "lte" counter name lte; }
}
"""


def measure(lab: Lab) -> dict[str, Any]:
    radios = scenario.load("two-radios")
    del radios.config["a1"]["media"]["lte"]["probe_budget"]
    radios.links["lte"].cut = "both"
    with lab.running(radios):
        lab.run("a1", "nft", "--file", "-", stdin=COUNTER)
        before = _ip_bytes(lab)
        lab.link("lte", cut=None)
        wait_for(lambda: _rows(lab) >= SAMPLES, "the first bursts")
        time.sleep(2)
        started = _ip_bytes(lab)
        time.sleep(QUIET_S)
        quiet = _ip_bytes(lab) - started

    burst_bytes = BURST_BITS / 8
    burst_interval_s = BURST_BITS / (METERED_BUDGET_BPS / 2 * (1 - LIVENESS_SHARE))
    handshake_bytes = started - before - 2 * SAMPLES * burst_bytes
    parts = {
        "probes": quiet * MONTH_S / QUIET_S,
        "rate bursts": 2 * burst_bytes * MONTH_S / burst_interval_s,
        "key renewals": handshake_bytes * MONTH_S / KEY_LIFETIME_S,
    }
    return {"machine": machine(), "mb_a_month": {name: part / 1e6 for name, part in parts.items()}}


def _rows(lab: Lab) -> int:
    return sum(row["medium"] == "lte" for row in lab.show("a1", "media"))


def _ip_bytes(lab: Lab) -> int:
    listing = json.loads(lab.run("a1", "nft", "--json", "list", "counter", "ip", "metered", "lte"))
    return int(listing["nftables"][-1]["counter"]["bytes"])


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; projected from {QUIET_S} s in the lab.\n")
    parts = report["mb_a_month"] | {"in all": sum(report["mb_a_month"].values())}
    print_table(["", "MB a month"], [(name, f"{mb:.1f}") for name, mb in parts.items()])


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, parts = figure.subplots(), report["mb_a_month"]
    axes.bar_label(axes.bar(list(parts), list(parts.values())), fmt="%.1f")
    axes.set(ylabel="MB a month", title="An idle metered medium (projected)")
