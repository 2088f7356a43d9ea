import asyncio
import time
from types import SimpleNamespace

import pytest

from tests.management.test_schedule import MOVING, STANDING
from trainrouterd.api.handlers import Handlers
from trainrouterd.errors import UserError
from trainrouterd.management import cars, overview
from trainrouterd.management.centre import Heard

TRAIN = {"formation": "a", "number": None, "block": "100.64.0.0/22", "reachable": True}
TRAIN |= {"cars": [1, 2], "missing_cars": [], "cars_outside_block": []}
TRAIN |= {"cars_with_cable_down": None}


def heard(age_s=0, report=STANDING, **fields):
    usual = {"formation": "a", "router": "a1", "car": 1, "leads": True, "links": {"lte": "up"}}
    return Heard(report.model_copy(update=usual | fields), time.time() - age_s)


def ground(*reports, **train):
    centre = SimpleNamespace(
        heard={each.report.key: each for each in reports},
        issuers=lambda: SimpleNamespace(label=lambda report: "Fleet CA"),
        state=lambda report, issuers: "good",
        has_lists=lambda report, issuers: True,
        network=SimpleNamespace(view=lambda formation: None),
    )
    api = Handlers({"trains": lambda: [TRAIN | train]}, actions={"formation": lambda _: "done"})
    cars.start(api, centre)
    return centre, api


def row(*reports, **train):
    centre, api = ground(*reports, **train)
    return asyncio.run(overview.fleet(centre, api.topics["trains"]))[0]


@pytest.mark.parametrize("reports", [[], [heard(7200)], [heard(-7200)], [heard(car=3)]])
def test_a_train_in_contact_with_no_current_report_does_not_look_well(reports):
    shown = row(*reports)
    assert (shown["problems"], shown["links"]) == (["no report"], [])
    assert shown["is_position_old"] is not False


@pytest.mark.parametrize(
    ("report", "age_s", "reachable", "is_old"),
    [
        (MOVING, 10, True, False),
        (MOVING, 300, True, True),
        (STANDING, 500, True, False),
        (STANDING, 1, False, True),
    ],
)
def test_a_position_is_old_once_the_train_may_have_left_it(report, age_s, reachable, is_old):
    shown = row(heard(age_s, report), reachable=reachable)
    assert shown["is_position_old"] == is_old and shown["age_s"] >= age_s


def test_a_lost_radio_car_no_longer_speaks_for_the_formation():
    lost = heard(5, router="a3", car=3, problems=("cable down", "formation fault"))
    shown = row(lost, heard(9, missing_cars=(3,), problems=("cars missing",)))
    assert (shown["problems"], shown["missing_cars"]) == (["cars missing"], [3])


def test_the_formations_own_word_on_its_cars_outranks_the_grounds():
    assert row(heard(), missing_cars=[3])["problems"] == []
    older = heard(car=None, problems=("cable down",))
    assert row(older, missing_cars=[3])["problems"] == ["cars missing", "cable down"]

    request = {"formation": "a", "forget": []}
    assert ground(older)[1].actions["formation"](request) == "done"
    with pytest.raises(UserError, match="run this in one of them"):
        ground(heard())[1].actions["formation"](request)
