"""Which inter-car plugs are joined, given the couplings."""

from itertools import pairwise

from netlab.hosts import WIRING, cable
from netlab.namespaces import Namespaces
from netlab.scenario import Scenario

Cables = set[tuple[str, ...]]


def cables(scenario: Scenario) -> Cables:
    pairs = [(scenario.plug_at(one), scenario.plug_at(other)) for one, other in scenario.couplings]
    for name, formation in scenario.formations.items():
        pairs += [(f"{name}{a}-high", f"{name}{b}-low") for a, b in pairwise(formation.cars)]
    return {tuple(sorted(pair)) for pair in pairs}


def rewire(spaces: Namespaces, before: Cables, after: Cables) -> None:
    commands = []
    for plugs in before - after:
        commands += [*(f"link set {plug} down" for plug in plugs), f"link del ={plugs[0]}"]
    for plugs in after - before:
        commands += cable(f"={plugs[0]}", *plugs)
    spaces.ip(WIRING, *commands)
