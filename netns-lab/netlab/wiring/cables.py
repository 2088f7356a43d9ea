"""Which inter-car plugs are joined, given the couplings and the bypass relays, and how well.

nftables drops frames as they enter a cable, and tbf paces them as they leave it. No daemon can see
either, and the carrier stays.
"""

from itertools import pairwise

from netlab.conditions import FRAME_BYTES, Wear
from netlab.namespaces import LabError, Namespaces
from netlab.scenario import Scenario
from netlab.wiring import radio
from netlab.wiring.hosts import WIRING, cable, plug_of
from trainrouterd.config import values

Cables = set[tuple[str, ...]]


def cables(scenario: Scenario) -> Cables:
    sides = [(scenario.plug_at(one), scenario.plug_at(other)) for one, other in scenario.couplings]
    for name, formation in scenario.formations.items():
        sides += [(f"{name}{a}-high", f"{name}{b}-low") for a, b in pairwise(formation.cars)]
    joined = {
        frozenset(pair)
        for one, other in sides
        for pair in zip(_plugs(scenario, one), _plugs(scenario, other), strict=False)
    }
    for router in scenario.bypassed:
        for own in (
            {plug_of(router, side + twin) for side in ("low", "high")} for twin in ("", "2")
        ):
            through = {plugs for plugs in joined if plugs & own}
            joined -= through
            if len(through) == 2:
                joined.add(frozenset().union(*through) - own)
    return {tuple(sorted(plugs)) for plugs in joined}


def _plugs(scenario: Scenario, first: str) -> list[str]:
    router, _, side = first.partition("-")
    names = scenario.formations[router.rstrip("0123456789")].interfaces(side)
    plugs = [plug_of(router, name) for name in names]
    return plugs[::-1] if f"{router}:{side}" in scenario.crossed else plugs


def rewire(spaces: Namespaces, before: Cables, after: Cables) -> None:
    commands = []
    for plugs in before - after:
        commands += [*(f"link set {plug} down" for plug in plugs), f"link del ={plugs[0]}"]
    for plugs in after - before:
        commands += cable(f"={plugs[0]}", *plugs)
    spaces.ip(WIRING, *commands)


def ends_of(scenario: Scenario, name: str) -> tuple[str, str]:
    """The near and far plugs of a cable such as "a1:high"."""
    router, _, interface = name.partition(":")
    near = plug_of(router, interface)
    for plugs in cables(scenario):
        if near in plugs:
            return near, plugs[plugs[0] == near]
    raise LabError(
        f"no cable is plugged in at {name!r}; write ROUTER:INTERFACE, as in a1:high or a2:low2"
    )


def wear_out(spaces: Namespaces, ends: tuple[str, str], before: Wear, after: Wear) -> None:
    script = []
    for plug, way in zip(ends, ("out", "in"), strict=True):
        table = f"netdev cable_{plug}"
        script += [
            f"add table {table}",
            f"flush table {table}",
            f'add chain {table} plug {{ type filter hook ingress device "{plug}" priority 0; }}',
        ]
        if after.cut in (way, "both") or after.loss == 100:
            script.append(f"add rule {table} plug drop")
        elif after.loss:
            chance = f"numgen random mod 1000000 < {int(after.loss * 10_000)}"
            script.append(f"add rule {table} plug {chance} drop")
    spaces.run(WIRING, "nft", "--file", "-", stdin="\n".join(script) + "\n")
    if (before.rate, before.buffer) != (after.rate, after.buffer) and (before.rate or after.rate):
        for plug in ends:
            spaces.run(WIRING, "tc", "qdisc", *_pacing(plug, after).split())


def _pacing(plug: str, wear: Wear) -> str:
    if not wear.rate:
        return f"del dev {plug} root"
    rate_bps, limit = round(values.bit_rate(wear.rate)), wear.conditions().queue_bytes("up")
    burst = max(FRAME_BYTES + 100, round(rate_bps / 8 * radio.BURST_S))
    return f"replace dev {plug} root tbf rate {rate_bps}bit burst {burst} limit {limit}"
