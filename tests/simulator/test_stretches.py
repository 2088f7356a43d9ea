"""A medium that is only for some stretches of line, and the fleet's map."""

import pytest

from netlab.experiments import first_run
from tests.lab.helpers import links
from tests.simulator.helpers import EF, assert_whole, log_of, streams

STRETCHES = [
    {"start": "1k", "end": "1k200m", "line": "lab-line"},
    {"start": "1k200m", "end": "1k500m"},
]


def train(start, owner, **others):
    return start(
        formations={"a": {"cars": [1, 2]}},
        line={"length": 5000},
        links={"sat": {"router": owner, "rate": "50mbit", "delay": 10}} | others,
        config={
            "all": {"classes": {"control": {"dscp": EF, "mode": "duplicate"}}},
            owner: {"media": {"sat": {"stretches": STRETCHES}}},
        },
    )


def used_bytes(sim, owner):
    """Both ways, as the owner counts them."""
    return next(row["used_bytes"] for row in sim.show(owner, "quotas") if row["medium"] == "sat")


@pytest.mark.parametrize("owner", ["a1", "a2"], ids=["own", "borrowed"])
def test_outside_them_nothing_uses_it_and_leaving_loses_nothing(start, owner):
    sim = train(start, owner, lte={"router": "a1", "rate": "5mbit", "delay": 20})
    sim.reload(owner, media={"sat": {"quota": "1 GB/day"}})
    running = [*streams(sim), *streams(sim, dscp=EF)]
    sim.run(5)
    [row] = [row for name, row in links(sim, "a1").items() if name.endswith("sat")]
    assert row["barred"] and "the position is unknown" in row["problem"]
    sim.move("a", 700, 72)
    sim.run(14.9)
    assert used_bytes(sim, owner) == 0
    sim.run(24)
    assert used_bytes(sim, owner) > 500_000
    sim.run(1.3)  # it is 4 m past the end
    spent = used_bytes(sim, owner)
    assert list(links(sim, "ground")) == ["lte"]
    sim.run(70)
    assert used_bytes(sim, owner) == spent
    assert_whole(sim, *running)
    assert "its stretch ends" in log_of(sim, "a1")


def test_the_ground_sends_nothing_outside_them_even_with_no_other_link(start):
    sim = train(start, "a1", lte={"router": "a1"})
    sim.move("a", 1400)
    sim.run(5)
    sim.link("lte", cut="both")
    streams(sim, dscp=EF)
    sim.move("a", 1400, 72)
    sim.run(6)
    assert "sat" not in links(sim, "ground")

    sim.reload("a1", media={"sat": {"stretches": [{"start": "0k", "end": "5k"}]}})
    sim.run(3)
    assert links(sim, "ground")["sat"]["state"] != "down"


def test_a_first_run_loses_less_with_the_map_that_another_train_has_made():
    scenario = first_run.scenario_of("two carriers", "switch", 1)
    without = first_run.drive(scenario, [])
    with_map = first_run.drive(scenario, first_run.survey(scenario))
    assert with_map["lost"] <= without["lost"] and with_map["late"] < without["late"]


def test_a_borrower_follows_its_lenders_roaming(start):
    sim = start(
        formations={"a": {"cars": [1, 2]}},
        links={"own": {"router": "a1"}, "lte": {"router": "a2"}},
        config={"a1": {"media": {"own": {"cost": 1}}}},
    )
    sim.reload("a2", media={"lte": {"roaming_cost": 5}})
    lender = sim.daemon("a2")
    medium = lender.process.context.api.topics["quotas"].__self__.media["lte"]
    for is_roaming, cheapest in ((False, "a.2.lte"), (True, "own"), (False, "a.2.lte")):
        lender.box.run_here()
        medium.follow_roaming(is_roaming)
        sim.run(15)
        rows = links(sim, "a1").items()
        assert [name for name, row in rows if "cost" in row["chosen_for"]] == [cheapest]
