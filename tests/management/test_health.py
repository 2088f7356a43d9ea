"""The states that the lab does not bring about. tests/lab/test_cars.py has the others."""

from types import SimpleNamespace

import pytest

from trainrouterd.config.models import Pool
from trainrouterd.management import health

ABOUT = {"config_problem": None, "undone": [], "confirm_within_s": None, "needs_restart": []}
UP = {"medium": "lte", "peer": "g", "state": "up", "problem": None, "out_of_section": False}
DOWN = UP | {"medium": "wlan", "state": "down", "problem": "no answer"}
GROUND = {"to": "g", "kind": "ground", "by": ["g"]}
TRAIN = {"formation": "a", "block": "100.64.0.0/22", "reachable": True, "missing_cars": []}
TRAIN |= {"cars_outside_block": [], "cars_with_cable_down": None}
FORMATION = TRAIN | {"faults": [], "cables_down": [], "formations": [{"relative": 0, "cars": [1]}]}
CAR = {"car": "1", "state": "heard"}
SOUND = {
    "car": {"links": [UP], "trains": [TRAIN], "formation": FORMATION},
    "wayside": {"links": [UP], "routes": [GROUND]},
    "ground": {"links": [UP], "trains": [TRAIN]},
    "host": {"radio": {"problem": None}, "consist": {"problem": None, "cars": [CAR]}},
}


def findings(role, pool=None, **changes):
    config = SimpleNamespace(
        role=role, formation=role == "car", is_router=role != "host", pool=pool
    )
    config.ritp, config.media = SimpleNamespace(routes=["198.51.100.0/24"]), {}
    shown = {"about": ABOUT} | SOUND[role] | changes
    found = health.examine(config, {name: lambda v=value: v for name, value in shown.items()})
    return [(each.check, each.verdict) for each in found if each.verdict != "ok"]


@pytest.mark.parametrize("role", SOUND)
def test_a_sound_router_has_no_finding(role):
    assert findings(role) == []


@pytest.mark.parametrize(
    ("role", "changes", "check"),
    [
        ("car", {"links": [UP | {"state": "stalled"}]}, "links"),
        ("car", {"links": [DOWN | {"out_of_section": True}]}, "links"),
        ("car", {"formation": FORMATION | {"faults": [{"message": "A loop"}]}}, "formation"),
        ("wayside", {"routes": [GROUND | {"by": []}]}, "routes"),
        ("wayside", {"links": []}, "links"),
        ("ground", {"trains": []}, "block"),
        ("host", {"radio": {"problem": "no such device"}}, "radio"),
        ("host", {"consist": {"problem": "no list", "cars": []}}, "consist"),
        ("host", {"consist": {"problem": None, "cars": [CAR | {"state": "silent"}]}}, "consist"),
    ],
)
def test_a_router_that_cannot_do_its_job_has_a_fault(role, changes, check):
    assert (check, "fault") in findings(role, **changes)


@pytest.mark.parametrize(
    ("role", "changes", "check"),
    [
        ("car", {"links": [UP, DOWN]}, "links"),
        (
            "car",
            {"quotas": [{"medium": "lte", "over_quota": True, "for_roaming": False}]},
            "quotas",
        ),
        ("car", {"about": ABOUT | {"config_problem": "bad"}}, "settings"),
        ("car", {"trains": [TRAIN | {"block": None, "cars": [1, 4]}]}, "block"),
        ("car", {"position": {"state": "unknown", "sources": []}}, "position"),
        ("wayside", {"feeds": [{"name": "x1", "problem": "no picture"}]}, "feeds"),
        ("ground", {"pool": Pool(networks="100.64.0.0/22")}, "block"),
    ],
)
def test_one_that_does_it_with_something_amiss_only_warns(role, changes, check):
    assert findings(role, **changes) == [(check, "warning")]


def test_a_medium_that_is_out_of_section_is_no_news_while_another_works():
    assert findings("car", links=[UP, DOWN | {"out_of_section": True}]) == []


def test_a_whole_fleets_troubles_make_a_short_list():
    trains = [TRAIN | {"missing_cars": [2], "cars_outside_block": [4]}] * 1000
    assert len(findings("ground", trains=trains)) <= 2 * (health.MAX_NAMED + 1)
