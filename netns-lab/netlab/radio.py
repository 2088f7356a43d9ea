"""Gives a radio link its conditions, all inside `wiring`, where no daemon can see them.

    car --- NAME-car ==bridge== NAME-gnd --- ground
    car --- NAME-car ==bridge== NAME-tc (relay) NAME-tg ==bridge== NAME-gnd --- ground, with delay

nftables drops packets as they enter, and tbf paces them as they leave. ARP is spared, so that a cut
one way stays one way.
"""

import sys
from pathlib import Path

from netlab.hosts import WIRING, cable
from netlab.namespaces import Namespaces, wait_for
from netlab.scenario import Conditions, Link
from trainrouterd.config import values

QUEUE_S = 0.05
BURST_S = 0.00025
FRAME_BYTES = 1600
NO_SEGMENT_LIMIT = 65535


def connect(spaces: Namespaces, name: str, link: Link) -> None:
    spaces.ip(WIRING, *cable(f"={name}", f"{name}-car", f"{name}-gnd"))
    change(spaces, name, link.car, Conditions(), link)


def change(spaces: Namespaces, name: str, car: str, before: Conditions, after: Conditions) -> None:
    _drop(spaces, name, after)
    if bool(before.loss) != bool(after.loss):  # lose datagrams one by one, not an offloaded run
        for host in (car, "ground"):
            spaces.ip(host, f"link set {name} gso_max_segs {1 if after.loss else NO_SEGMENT_LIMIT}")
    if before.rate != after.rate:
        _pace(spaces, name, after.rate)
    if (before.delay, before.jitter) != (after.delay, after.jitter):
        if before.delay or before.jitter:
            spaces.stop(WIRING, f"{name}-relay")
            spaces.ip(WIRING, f"link set {name}-gnd master ={name}", f"link del ={name}-g")
        if after.delay or after.jitter:
            _delay(spaces, name, after)


def _drop(spaces: Namespaces, name: str, conditions: Conditions) -> None:
    table = f"netdev link_{name}"
    script = [f"add table {table}", f"flush table {table}"]
    for direction, plug in (("up", f"{name}-car"), ("down", f"{name}-gnd")):
        chain = f"{table} going_{direction}"
        script.append(
            f'add chain {chain} {{ type filter hook ingress device "{plug}" priority 0; }}'
        )
        if conditions.cut in (direction, "both") or conditions.loss == 100:
            script.append(f"add rule {chain} ether type != arp drop")
        elif conditions.loss:
            chance = f"numgen random mod 1000000 < {int(conditions.loss * 10_000)}"
            script.append(f"add rule {chain} ether type != arp {chance} drop")
    spaces.run(WIRING, "nft", "--file", "-", stdin="\n".join(script) + "\n")


def _pace(spaces: Namespaces, name: str, rate: str | None) -> None:
    for plug in (f"{name}-car", f"{name}-gnd"):
        command = f"del dev {plug} root"
        if rate:
            rate_bps = round(values.bit_rate(rate))
            burst = max(FRAME_BYTES, round(rate_bps / 8 * BURST_S))
            limit = max(16 * FRAME_BYTES, round(rate_bps / 8 * QUEUE_S))
            command = f"replace dev {plug} root tbf rate {rate_bps}bit burst {burst} limit {limit}"
        spaces.run(WIRING, "tc", "qdisc", *command.split())


def _delay(spaces: Namespaces, name: str, conditions: Conditions) -> None:
    taps = f"{name}-tc", f"{name}-tg"
    relay = Path(__file__).with_name("relay.py")
    timing = conditions.delay, conditions.jitter
    spaces.start(WIRING, f"{name}-relay", sys.executable, "-P", relay, *taps, *timing)
    wait_for(lambda: f" {taps[1]}:" in spaces.run(WIRING, "ip", "link"), "the delay relay")
    spaces.ip(
        WIRING,
        f"link set {taps[0]} master ={name} up",
        *cable(f"={name}-g", taps[1], f"{name}-gnd"),
    )
