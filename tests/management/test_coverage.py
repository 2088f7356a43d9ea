"""From what antennas pass to the ground's map."""

import asyncio

import pytest

from trainrouterd.management.coverage import Coverage
from trainrouterd.management.passes import Passes
from trainrouterd.management.wire import MAX_BINS
from trainrouterd.ritp.choice.fleet_map import NO_LINK, grade_of


def runs(posts_m, dead=range(0), report_every=10**9):
    passes, found = Passes(), []
    for count, post_m in enumerate(posts_m, start=1):
        passes.note("a.3.lte", "lte", "main", post_m, NO_LINK if post_m in dead else grade_of(9e6))
        if count % report_every == 0:
            found += passes.take()
    passes.end("a.3.lte")
    while taken := passes.take():
        assert sum(len(run.grades) for run in taken) <= MAX_BINS
        found += taken
    return found


def mapped(folder, *trips):
    async def run():
        coverage = Coverage(folder)
        while folder.joinpath("coverage.sqlite").exists() and not await coverage.describe({}):
            coverage.tick(0)
            await asyncio.sleep(0.01)
        for each in (each for trip in trips for each in trip):
            coverage.add(each)
        rows = await coverage.describe({})
        coverage.close()
        return [
            (r["start_m"], r["end_m"], r["dead_share"], r["rate_bps"], r["passes"]) for r in rows
        ]

    return asyncio.run(run())


@pytest.mark.parametrize("step_m", [14, -14, 70])
@pytest.mark.parametrize("report_every", [7, 10**9])
def test_a_dead_spot_is_found_either_way_and_at_any_speed(tmp_path, step_m, report_every):
    posts_m = [*range(-1000, 40_000, abs(step_m)), 39_999][:: 1 if step_m > 0 else -1]
    before, spot, after = mapped(tmp_path, runs(posts_m, range(12_000, 12_300), report_every))
    assert (before[0], after[1], before[2:], after[2:]) == (-1000, 40_000, *[(0, 1e7, 1)] * 2)
    assert abs(spot[0] - 12_000) <= 50 and abs(spot[1] - 12_300) <= 50
    assert spot[2:] == (1, None, 1)


def test_passes_add_up_over_a_restart_and_a_mended_spot_clears(tmp_path):
    good, bad = runs(range(0, 500, 10)), runs(range(0, 500, 10), range(100, 200))
    assert mapped(tmp_path, good, bad)[1] == (100, 200, 0.5, 1e7, 2)
    assert mapped(tmp_path, bad, bad)[1] == (100, 200, 0.8, 1e7, 4)
    assert mapped(tmp_path, *[good] * 60) == [(0, 500, 0, 1e7, 64)]


def test_nothing_is_said_of_a_stretch_that_was_jumped(tmp_path):
    posts_m = [*range(0, 200, 10), *range(5000, 5200, 10)]
    assert [row[:2] for row in mapped(tmp_path, runs(posts_m))] == [(0, 200), (5000, 5200)]
