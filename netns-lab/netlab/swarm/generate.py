"""Makes up a scenario from a seed.

Each seed first draws which features it has at all. Some runs then have few faults of many kinds,
and others many of one kind, which finds more than always mixing everything.
"""

import math
import random
from collections.abc import Callable, Iterator
from typing import Any

from netlab.scenario import GROUND_LAN, Scenario
from netlab.swarm import zones
from netlab.wiring.configs import Settings

BUSY_S = 60, 90, 120, 180, 300
QUIET_S, QUIET_SHARE = 3900, 0.15  # a stabled train, for longer than its keys last
CONTROL, MONITORING, CAMERA, REST = 46, 26, 34, 0  # DSCPs, from the best priority to the worst
LEAST_MTU = 1000  # the streams' datagrams fit it, sealed

Fault = tuple[str, str, str]
"""What it holds while it lasts, and the commands that begin and end it."""


class Dice(random.Random):
    def chance(self, share: float) -> bool:
        return self.random() < share

    def spread(self, least: float, most: float) -> float:
        """Each doubling is as likely as the next."""
        return round(math.exp(self.uniform(math.log(least), math.log(most))), 2)

    def rate(self, least_kbit_s: float, most_kbit_s: float) -> str:
        return f"{round(self.spread(least_kbit_s, most_kbit_s))}kbit"


def length_of(seed: int) -> int:
    dice = Dice(f"{seed} length")
    return QUIET_S if dice.chance(QUIET_SHARE) else dice.choice(BUSY_S)


def scenario_of(seed: int) -> Scenario:
    dice, seconds = Dice(seed), length_of(seed)
    names = "abc"[: dice.choice([1, 1, 1, 2, 2, 3])]
    settings: Settings = {"seed": seed, "links": {}, "config": {"all": _classes(dice)}}
    settings["formations"] = {
        name: {"cars": list(range(1, dice.choice([1, 1, 2, 2, 3]) + 1)), "cables": cables}
        for name in names
        for cables in [dice.choice([1, 1, 2])]
    }
    if dice.chance(0.25):
        settings["waysides"], settings["links"]["trunk"] = ["w1"], {"router": "w1", "delay": 2}
    for name in names:
        for number in range(1, dice.choice([1, 2, 2, 3]) + 1):
            _add_link(dice, settings, name, f"{name}-{number}", seconds == QUIET_S)
    if dice.chance(0.3):
        settings["config"]["cars"] = {"ritp": {"routes": [f"{GROUND_LAN}.0/24", "100.64.0.0/10"]}}
    if (for_zones := Dice(f"{seed} zones")).chance(0.35):
        settings = zones.with_zones(for_zones, settings)
    scenario = Scenario(**settings)
    flows = list(_streams(dice, scenario, seconds)) + list(_bulk(dice, scenario, seconds))
    if scenario.zones:
        flows += _small(for_zones, zones.pairs_to_try(for_zones, scenario), seconds)
    events = list(_faults(dice, scenario, seconds))
    if len(names) > 1 and dice.chance(0.8):
        for pair, flow in _couplings(dice, scenario, seconds):
            events, flows = events + pair, [*flows, flow]
    return Scenario(
        **settings,
        events=sorted(events, key=lambda event: event["at"]),
        stalls=[dice.choice(scenario.routers)] * (dice.chance(0.1) and seconds != QUIET_S),
        traffic={f"{flow['kind']}{n}": flow for n, flow in enumerate(flows, start=1)},
    )


def _classes(dice: Dice) -> Settings:
    def some(**choices: list[Any]) -> Settings:
        return {key: value for key in choices if (value := dice.choice(choices[key])) is not None}

    def way() -> Settings:
        prefer = dice.choice(["rate", "loss", "cost", "delay"])
        cheap_bond = {"mode": "bond", "prefer": "cost"}
        spilling = {"prefer": "cost", "spill_below": "1 Mbit/s"}
        return dice.choice([*[{"prefer": prefer}] * 2, {"mode": "bond"}, cheap_bond, spilling])

    control = some(mode=["duplicate", "duplicate", None], lifetime=[None, "300ms", "1s"])
    monitoring = {"resend": True} | some(prefer=["loss", "cost", None], lifetime=[None, "2s"])
    classes = {
        "control": {"dscp": CONTROL, "priority": 0} | control,
        "monitoring": {"dscp": MONITORING, "priority": 2} | monitoring,
        "camera": {"dscp": CAMERA, "priority": 3} | way() | some(lifetime=[None, "200ms", "1s"]),
        "rest": {"priority": 5} | way() | some(share=[None, None, "10%"]),
    }
    return {"classes": classes}


def _add_link(dice: Dice, settings: Settings, formation: str, name: str, is_quiet: bool) -> None:
    router = f"{formation}{dice.choice(settings['formations'][formation]['cars'])}"
    link: Settings = {"router": router, "delay": dice.spread(3, 150)}
    if dice.chance(0.2):
        link["trace"] = {way: f"cellular:{dice.rate(1000, 6000)}" for way in ("up", "down")}
    else:
        link["rate"] = dice.rate(300, 6000)
    extras = {"jitter": dice.spread(1, 20), "buffer": "300 kB", "batch": 20, "reorder": 2}
    extras |= {"wander": 30, "sleep_after": 3, "nat_forgets": 30, "loss": 1}
    link |= {key: value for key, value in extras.items() if dice.chance(0.1)}
    if "waysides" in settings and dice.chance(0.5):
        link["to"] = "w1"
    settings["links"][name] = link
    medium: Settings = {key: True for key in ("metered", "lend") if dice.chance(0.4)}
    if "metered" not in medium and (is_quiet or dice.chance(0.3)):
        medium["probe_budget"] = dice.rate(1, 4 if is_quiet else 50)
    if medium:
        settings["config"].setdefault(router, {"media": {}})["media"][name] = medium


def _flow(kind: str, ends: list[str], start: float, seconds: float, **keys: object) -> Settings:
    times = {"start": round(start, 2), "seconds": round(seconds, 2)}
    return {"kind": kind, "sender": ends[0], "receiver": ends[1]} | times | keys


def _streams(dice: Dice, scenario: Scenario, seconds: float) -> Iterator[Settings]:
    """Small ones, to and from the office and between any two terminals."""
    terminals = [car.terminal for car in scenario.cars]
    pairs = [[dice.choice(terminals), scenario.office] for _ in range(len(scenario.formations) + 1)]
    pairs += [pair[::-1] for pair in pairs]
    if len(terminals) > 1:
        pairs.append(dice.sample(terminals, 2))
    return _small(dice, pairs, seconds)


def _small(dice: Dice, pairs: list[list[str]], seconds: float) -> Iterator[Settings]:
    for pair in pairs:
        dscp = dice.choice([CONTROL, CONTROL, MONITORING, CAMERA, REST])
        size = dice.choice([20, 150, 150, 600])
        per_s = dice.spread(0.01, 0.05) if seconds == QUIET_S else dice.spread(0.2, 8)
        yield _flow("datagrams", pair, 0, seconds, dscp=dscp, size=size, per_s=per_s)


def _bulk(dice: Dice, scenario: Scenario, seconds: float) -> Iterator[Settings]:
    for _ in range(dice.randrange(4)):
        ends = dice.sample([dice.choice(scenario.cars).terminal, scenario.office], 2)
        when = ends, dice.uniform(0, seconds - 25), dice.uniform(3, 25)
        dscp = dice.choice([REST, REST, CAMERA])
        yield dice.choice(
            [
                _flow("transfer", *when, dscp=dscp, congestion=dice.choice(["cubic", "bbr"])),
                _flow("fetches", *when, dscp=dscp, rate=dice.rate(200, 3000)),
                _flow("video", *when, dscp=dscp, rate=dice.rate(200, 6000)),
                _flow("datagrams", *when, dscp=dscp, size=1400, per_s=dice.spread(100, 1000)),
            ]
        )


def _faults(dice: Dice, scenario: Scenario, seconds: float) -> Iterator[Settings]:
    """They come in bunches, so that several overlap. One thing has one fault at a time."""
    kinds = [kind for kind in _FAULTS if dice.chance(0.6)]
    free_at: dict[str, float] = {}
    for _ in range(dice.randint(1, 2 + round(math.sqrt(seconds / 30))) if kinds else 0):
        bunch_at = dice.uniform(0, seconds - 20)
        for _ in range(dice.randint(1, 4)):
            if not (fault := dice.choice(kinds)(dice, scenario)):
                continue
            held, begin, end = fault
            at = max(bunch_at + dice.spread(0.02, 8), free_at.get(held, 0) + 0.01)
            if (until := at + dice.spread(0.1, 70)) < seconds:
                free_at[held] = until
                yield from ({"at": round(at, 2), "do": begin}, {"at": round(until, 2), "do": end})


def _cut(dice: Dice, scenario: Scenario) -> Fault:
    name, way = dice.choice(list(scenario.links)), dice.choice(["up", "down", "both", "both"])
    return name, f"link {name} --cut {way}", f"link {name} --restore"


def _impairment(dice: Dice, scenario: Scenario) -> Fault:
    name = dice.choice(list(scenario.links))
    choices = [
        f"--loss {dice.spread(1, 60)}",
        f"--delay {dice.spread(5, 1500)}",
        f"--rate {dice.rate(16, 1000)}",
        f"--mtu {dice.randint(LEAST_MTU, 1450)}",
        f"--nat-changes {dice.spread(1, 10)}",
        f"--police {dice.rate(100, 2000)}",
        f"--reorder 20 --reorder-by {dice.spread(5, 400)}",
        f"--steps 0 --step-every 5 --step-hold {dice.spread(200, 4000)}",
    ]
    return name, f"link {name} {dice.choice(choices)}", f"link {name} --restore"


def _cable(dice: Dice, scenario: Scenario) -> Fault | None:
    formations = scenario.formations
    if not (cars := [c for c in scenario.cars if c.number != formations[c.formation].cars[-1]]):
        return None
    car = dice.choice(cars)
    name = f"{car.router}:{dice.choice(formations[car.formation].interfaces('high'))}"
    wear = dice.choice(["--cut both", "--cut in", "--cut out", "--loss 5", "--rate 1mbit"])
    return name, f"cable {name} {wear}", f"cable {name} --restore"


def _death(dice: Dice, scenario: Scenario) -> Fault:
    router = dice.choice(scenario.routers)
    return router, f"kill {router}", f"start {router}"


def _freeze(dice: Dice, scenario: Scenario) -> Fault:
    router = dice.choice(scenario.routers)
    return router, f"freeze {router}", f"thaw {router}"


_FAULTS: list[Callable[[Dice, Scenario], Fault | None]] = [
    _cut,
    _impairment,
    _cable,
    _death,
    _freeze,
]


def _couplings(
    dice: Dice, scenario: Scenario, seconds: float
) -> Iterator[tuple[list[Settings], Settings]]:
    """The events of each time that the first formation is coupled, and a stream until its end.

    Another may take its partner's place at once, while packets for that are still on their way.
    """
    at, (one, *others) = dice.uniform(0, seconds / 2), scenario.formations
    while (until := at + dice.spread(3, 200)) < seconds:
        partner, end = dice.choice(others), dice.choice(["low", "high"])
        events = [{"at": round(at, 2), "do": f"couple {one}:high {partner}:{end}"}]
        events += [{"at": round(until, 2), "do": f"uncouple {one} {partner}"}]
        ends = [
            f"{name}{dice.choice(scenario.formations[name].cars)}-pc" for name in (one, partner)
        ]
        yield events, _flow("datagrams", ends, until - 1, 0.98, per_s=200)
        at = until + dice.spread(0.02, seconds / 2)
