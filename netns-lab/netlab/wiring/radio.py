"""Gives a link its conditions, all inside `wiring`, where no daemon can see them.

A link's plugs are NAME.0 for the end that calls, and NAME.1 onward for the far ends. A plain link
joins them in one bridge. One that needs more than a rate, loss and cuts puts each in a bridge of
its own, with a TAP that the relay reads.

nftables drops packets as they enter, and tbf paces them as they leave. ARP is spared, so that a cut
one way stays one way.
"""

from netlab.conditions import FRAME_BYTES, ONLY_WITH, WAYS, Conditions
from netlab.namespaces import Namespaces, wait_for
from netlab.scenario import Link
from netlab.wiring.hosts import WIRING, cable

BURST_S = 0.00025
NO_SEGMENT_LIMIT = 65535


def _plugs(name: str, link: Link) -> list[str]:
    return [f"{name}.{number}" for number in range(1 + len(link.far_ends))]


def taps(name: str, link: Link) -> list[str]:
    return [f"{plug}t" for plug in _plugs(name, link)]


def _needs_relay(link: Link, conditions: Conditions) -> bool:
    """A buffer needs it too: without it, a full queue would block the sender's socket."""
    relayed = Conditions.model_fields.keys() - {"rate", "rate_up", "loss", "cut", *ONLY_WITH}
    return bool(link.cells or link.fades or any(getattr(conditions, key) for key in relayed))


def burst_bytes(rate_bps: float) -> int:
    return max(FRAME_BYTES, round(rate_bps / 8 * BURST_S))


def _pacing(conditions: Conditions) -> dict[str, tuple[int, int]]:
    """tbf's rate and queue, by way. It would spread a batch out, so the relay paces those."""
    return {
        way: (round(rate_bps), conditions.queue_bytes(way))
        for way in WAYS
        if (rate_bps := conditions.rate_bps(way)) and not conditions.batch
    }


def connect(spaces: Namespaces, name: str, link: Link) -> None:
    spaces.ip(WIRING, *cable(f"={name}", *_plugs(name, link)))
    change(spaces, name, link, Conditions(), link)


def unplug(spaces: Namespaces, name: str, link: Link) -> None:
    """The caller's modem vanishes, as a USB one does."""
    spaces.ip(link.router, f"link del dev {name}")


def plug(spaces: Namespaces, name: str, link: Link, address: str) -> None:
    """It returns as a new interface. For a link with no relay and no trace."""
    peer = f"peer name {name} netns {spaces.full_name(link.router)}"
    spaces.ip(WIRING, f"link add {name}.0 up master ={name} type veth {peer}")
    spaces.ip(link.router, f"addr add {address}/28 dev {name}", f"link set dev {name} up")
    _pace(spaces, name, link, Conditions(), link)


def change(
    spaces: Namespaces, name: str, link: Link, before: Conditions, after: Conditions
) -> None:
    """The lab's state must hold `after` already: a relay reads its conditions from there."""
    relayed = _needs_relay(link, after)
    if before.cut or after.cut or before.loss or after.loss:
        _drop(spaces, name, link, after.cut, 0 if relayed else after.loss)
    if bool(before.loss) != bool(after.loss):  # lose datagrams one by one, not an offloaded run
        for host in (link.router, *link.far_ends):
            spaces.ip(
                host, f"link set dev {name} gso_max_segs {1 if after.loss else NO_SEGMENT_LIMIT}"
            )
    _pace(spaces, name, link, before, after)
    if relayed != bool(spaces.pid(WIRING, f"{name}-relay")):
        (_insert_relay if relayed else _remove_relay)(spaces, name, link)


def _drop(spaces: Namespaces, name: str, link: Link, cut: str | None, loss: float) -> None:
    table = f"netdev link_{name}"
    script = [f"add table {table}", f"flush table {table}"]
    for number, plug in enumerate(_plugs(name, link)):
        chain = f"{table} end_{number}"
        script.append(
            f'add chain {chain} {{ type filter hook ingress device "{plug}" priority 0; }}'
        )
        if cut in ("down" if number else "up", "both") or loss == 100:
            script.append(f"add rule {chain} ether type != arp drop")
        elif loss:
            chance = f"numgen random mod 1000000 < {int(loss * 10_000)}"
            script.append(f"add rule {chain} ether type != arp {chance} drop")
    spaces.run(WIRING, "nft", "--file", "-", stdin="\n".join(script) + "\n")


def _pace(spaces: Namespaces, name: str, link: Link, before: Conditions, after: Conditions) -> None:
    for number, plug in enumerate(_plugs(name, link)):
        way, command = "up" if number else "down", f"del dev {plug} root"
        if pacing := _pacing(after).get(way):
            rate_bps, limit = pacing
            burst = burst_bytes(rate_bps)
            command = f"replace dev {plug} root tbf rate {rate_bps}bit burst {burst} limit {limit}"
        if pacing != _pacing(before).get(way):
            spaces.run(WIRING, "tc", "qdisc", *command.split())


def _insert_relay(spaces: Namespaces, name: str, link: Link) -> None:
    ends = taps(name, link)
    spaces.start_own(WIRING, f"{name}-relay", "relay", name)
    wait_for(lambda: f" {ends[-1]}:" in spaces.run(WIRING, "ip", "link"), "the relay")
    pairs = zip(ends, _plugs(name, link), strict=True)
    spaces.ip(WIRING, *(line for tap, plug in pairs for line in cable(f"={plug}", tap, plug)))


def _remove_relay(spaces: Namespaces, name: str, link: Link) -> None:
    plugs = _plugs(name, link)
    spaces.ip(WIRING, *(f"link set {plug} master ={name}" for plug in plugs))
    spaces.ip(WIRING, *(f"link del ={plug}" for plug in plugs))
    spaces.stop(WIRING, f"{name}-relay")
