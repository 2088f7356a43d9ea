"""Zones in the swarm: their settings, flows that may trespass, and who may hear whom."""

from random import Random
from typing import Any

from netlab.scenario import MAIN, Scenario
from netlab.wiring.configs import Settings, merged

MAINS_OWN = "10.64.CAR.0/24"
NETWORKS = "192.168.CAR.0/24", MAINS_OWN, "10.0.0.0/18"


def with_zones(dice: Random, settings: Settings) -> Settings:
    network = dice.choice(NETWORKS)
    zones = {
        "cctv": {"network": network, "ground": "office-cctv"},
        "guests": {"network": "172.16.0.0/20", "guests": True, "ground": "internet"},
    }
    cctv = {"couplings": dice.random() < 0.5, "best_priority": dice.choice([0, 3])}
    config: Settings = {"all": {"zones": {"cctv": cctv}}}
    if network != MAINS_OWN and dice.random() < 0.5:
        config["cars"] = {"allow": [{"from": "cctv", "to": MAIN, "protocol": "udp"}]}
    return merged(settings, {"zones": zones, "config": config})


def pairs_to_try(dice: Random, scenario: Scenario) -> list[list[str]]:
    """Each zone to the ground and back, and then any two terminals."""
    pairs = []
    for zone, settings in scenario.zones.items():
        own = [n for n, each in scenario.zone_terminals.items() if each.zone == zone]
        pair = [dice.choice([n for n in own if scenario.car_of(n)]), str(settings.ground)]
        pairs += [pair, pair[::-1]]
    anyone = list(scenario.terminal_lans)
    for _ in range(8):
        one = dice.choice(list(scenario.zone_terminals))
        pairs.append(dice.sample([one, dice.choice([n for n in anyone if n != one])], 2))
    return pairs


def may_hear(scenario: Scenario, sender: str, receiver: str) -> bool:
    """It takes a rule to cover all of its two zones, within a formation or on the ground."""
    zones = scenario.zone_of(sender), scenario.zone_of(receiver)
    one, other = scenario.car_of(sender), scenario.car_of(receiver)
    is_coupled = one and other and one.formation != other.formation

    def said(key: str) -> list[Any]:
        return [each[key] for each in scenario.config.values() if key in each]

    if zones[0] != zones[1]:
        rules = {(rule["from"], rule["to"]) for each in said("allow") for rule in each}
        return zones in rules and not is_coupled and bool(one) == bool(other)
    if zones[0] != MAIN and scenario.zones[zones[0]].guests:
        return not (one and other)
    is_closed = any(not each.get(zones[0], {}).get("couplings", True) for each in said("zones"))
    return not (is_coupled and is_closed)
