"""Who reaches whom, in the scenario `zones`."""

from ipaddress import IPv4Address
from itertools import permutations

import pytest

from netlab.namespaces import wait_for
from netlab.releases import RELEASED
from tests.lab.pairs import GROUPS, IN_FORMATION, NTP, PORTS, Pairs


def may_reach(scenario, sender, receiver, port):
    """What the scenario's settings allow, written out."""
    zones = scenario.zone_of(sender), scenario.zone_of(receiver)
    one, other = (scenario.car_of(each) for each in (sender, receiver))
    is_on_board = bool(one and other)
    in_one_formation = is_on_board and one.formation == other.formation
    match zones:
        case "main", "main":
            return True
        case "cctv", "cctv":
            return in_one_formation or not is_on_board
        case "passengers", "passengers":
            return not is_on_board
        case "cctv", "main":
            return in_one_formation and other.number == 1 and port == NTP
    return False


def groups_between(scenario, sender, receiver):
    one, other = (scenario.car_of(each) for each in (sender, receiver))
    zones = {scenario.zone_of(sender), scenario.zone_of(receiver)}
    if not (one and other) or zones not in ({"main"}, {"cctv"}):
        return set()
    groups = set(GROUPS) if zones == {"main"} else {IN_FORMATION}
    return groups if one.formation == other.formation else groups - {IN_FORMATION}


def wait_for_members(lab, routers):
    def all_have():
        rows = [lab.show(router, "multicast") for router in routers]
        rows += [row for r in routers for row in lab.show(r, "zones") if row["name"] == "cctv"]
        return all(len(row["groups"]) == len(GROUPS) for row in rows)

    wait_for(all_have, "every router to hear of its members")


@pytest.mark.parametrize(
    "releases",
    [{}, *({router: release} for router in ("a2", "ground") for release in RELEASED)],
    ids=lambda releases: " ".join(*releases.items() or [["none older"]]),
)
def test_every_pair_of_hosts_keeps_to_the_rules(start, releases):
    first = {"a2": {"multicast": False}} if releases.get("a2") == RELEASED[0] else {}  # it has none
    lab = start("zones", releases=releases, config=first)
    scenario, lans = lab.state.scenario, lab.state.scenario.terminal_lans
    terminals = [n for n in lans if scenario.zone_of(n) == "main" or lans[n][0] not in releases]
    with Pairs(lab, terminals) as pairs:
        wait_for_members(lab, [car.router for car in scenario.cars if car.router not in releases])
        pairs.send_all()

    for each in pairs.arrivals:
        if each.receiver in scenario.routers:
            assert scenario.zone_of(each.sender) == "main", each
        elif each.destination in GROUPS and scenario.zone_of(each.sender) != "passengers":
            assert each.destination in groups_between(scenario, each.sender, each.receiver), each
        else:
            assert may_reach(scenario, each.sender, each.receiver, each.port), each
        if each.kind == "forged" and scenario.car_of(each.sender) and each.receiver in lans:
            # A guest may take any address of its network that nobody at its port has.
            assert scenario.zone_of(each.sender) == "passengers", each
            formation = scenario.car_of(each.sender).formation
            assert IPv4Address(each.source).packed[1] == int(
                scenario.block(formation).split(".")[1]
            )

    true = [each for each in pairs.arrivals if each.kind == "true"]
    came = {(e.sender, e.receiver, e.port) for e in true if e.destination not in GROUPS}
    spread = {(e.sender, e.receiver, e.destination) for e in true if e.destination in GROUPS}
    for sender, receiver in permutations(terminals, 2):
        for port in PORTS:
            assert ((sender, receiver, port) in came) == may_reach(scenario, sender, receiver, port)
        if RELEASED[0] not in (releases.get(lans[sender][0]), releases.get(lans[receiver][0])):
            for group in groups_between(scenario, sender, receiver):
                assert (sender, receiver, group) in spread
