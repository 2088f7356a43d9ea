import asyncio
from contextlib import closing
from ipaddress import IPv4Network

import pytest

from trainrouterd.errors import UserError
from trainrouterd.formation import roster_store
from trainrouterd.formation.roster import MAX_COUNT, Roster
from trainrouterd.formation.roster_store import RosterStore


def roster_of(*seen):
    roster = Roster()
    for cars in seen:
        roster.see(cars)
    return roster


def test_a_car_is_missing_until_it_returns_or_is_forgotten():
    roster = roster_of([1, 2, 3, 4], [1])
    assert roster.missing == [2, 3, 4]
    roster.see([1, 2])
    roster.forget([4])
    assert (roster.missing, roster.cars) == ([3], [1, 2, 3])
    roster.forget([])
    assert roster.missing == []
    roster.see([1, 2, 4])
    roster.see([1, 2])
    assert roster.missing == [4]


def test_a_router_that_was_off_or_has_lost_its_disk_learns_from_the_others():
    was_off, told = roster_of([1, 2, 3, 4], [2]), roster_of([1, 2, 3, 4], [1])
    told.forget([2, 3])
    new = roster_of([1, 2])
    for one in (was_off, told, new) * 2:
        one.see([1, 2])
        for other in (was_off, told, new):
            one.merge(other.counts)
    assert [each.missing for each in (was_off, told, new)] == [[4]] * 3


@pytest.mark.parametrize(
    ("cars", "why"), [([2, 1], "only a missing car"), ([2, 9], "cars 1, 2 and 3, not car 9")]
)
def test_a_request_that_cannot_be_met_forgets_nothing(cars, why):
    roster = roster_of([1, 2, 3], [1])
    with pytest.raises(UserError, match=why):
        roster.forget(cars)
    assert roster.missing == [2, 3]


def test_a_count_that_has_run_out_is_no_success():
    (roster := Roster()).merge({2: MAX_COUNT})
    with pytest.raises(UserError, match="run out"):
        roster.forget([])


def test_the_store_keeps_each_formation_apart_and_a_lone_car_needs_no_file(tmp_path):
    block = IPv4Network("100.64.0.0/22")

    async def run(formation, cars):
        with closing(RosterStore(tmp_path)) as store:
            store.keep(formation, roster_of(cars), cars, block)

    asyncio.run(run("lone", [1]))
    assert not list(tmp_path.iterdir())
    asyncio.run(run("a", [1, 2]))
    asyncio.run(run("far", [4]))
    kept = roster_store.read(tmp_path)
    assert {name: each.cars for name, each in kept.items()} == {"a": [1, 2], "far": [4]}
    (tmp_path / roster_store.FILE).write_text("garbage")
    assert roster_store.read(tmp_path) == {}
