import json
from copy import deepcopy

import pytest
from click.testing import CliRunner

from netlab.cli import main
from netlab.scenario import Scenario
from netlab.score import display, grid, limits
from netlab.wiring import kinds, sets


def score(options):
    return CliRunner().invoke(main, ["score", *options.split()], catch_exceptions=False)


@pytest.fixture(scope="module")
def report():
    options = "--set 1m-down --set 20m-up --traffic bulk --traffic web --seeds 2 --seconds 8 --json"
    return json.loads(score(options).stdout)


def test_each_cell_stands_beside_one_link_and_the_limit_with_the_worst_first(report):
    cells = {(cell["set"], cell["traffic"]): cell for cell in report["cells"]}
    assert [c["of_alone"] for c in cells.values()] == sorted(c["of_alone"] for c in cells.values())
    bulk, web = cells["20m-up", "bulk"], cells["20m-up", "web"]
    assert 0.4 < bulk["alone"] < bulk["ours"] < bulk["limit"] < 0.92
    assert web["limit"] < min(web["ours"], web["alone"]) and len(web["runs"]) == 2


def test_a_comparison_puts_what_has_got_worse_first(report, capsys):
    for key, factor in (("ours", 1.5), ("small_lost", -1)):
        theirs = deepcopy(report)
        [cell] = (c for c in theirs["cells"] if (c["set"], c["traffic"]) == ("20m-up", "bulk"))
        ours = deepcopy(report)
        if key == "ours":
            for run in cell["runs"]:
                run[key] *= factor
        else:
            ours["cells"][theirs["cells"].index(cell)][key] += 0.05
        compared = grid.compared(ours, theirs, "abc123")
        assert (compared["cells"][0]["set"], compared["cells"][0]["traffic"]) == ("20m-up", "bulk")
        display.show(compared)
        assert "abc123" in capsys.readouterr().out


def test_a_commit_from_before_the_simulator_is_refused():
    done = score("--against 0.2.0")
    assert done.exit_code == 1 and "older than the simulator" in done.output


def test_the_manuals_table_has_every_set():
    table = display.MANUAL.read_text().partition(display.MARK)[2]
    assert [line.split("`")[1] for line in table.splitlines() if "`" in line] == list(grid.SETS)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_kind_is_a_scenario_that_differs_by_seed(kind):
    one, other = (sets.settings_of(kind, seed=seed) for seed in (1, 2))
    assert one == sets.settings_of(kind, seed=1) and one["links"] != other["links"]
    scenario = Scenario(**sets.train_with("bond", "bulk") | one)
    assert 45e3 < limits.Pool(scenario, "down", 30).mean_bps <= 1e9


def test_the_limit_for_video_loses_only_the_frames_that_no_link_can_carry(tmp_path):
    (path := tmp_path / "x.csv").write_text(
        "10,Mbits/sec\n" * 4 + "0,Mbits/sec\n" + "10,Mbits/sec\n" * 5
    )
    link = {"router": "a1", "delay": 50, "trace": {"up": str(path), "down": str(path)}}
    scenario = Scenario(formations={"a": {"cars": [1]}}, links={"lte": link})
    assert limits.limit(scenario, "video", "up", 10) == pytest.approx(1 - 0.87 / 10, abs=0.005)


@pytest.mark.skipif(not sets.RECORDINGS.exists(), reason="../shared/data is absent")
@pytest.mark.parametrize(
    ("name", "way", "seconds", "mbit_s"),
    [
        ("rural", "down", 60, 291),
        ("fast", "down", 45, 813),
        ("oslo", "down", 60, 1.8),
        ("wheels", "up", 60, 45),
    ],
)
def test_the_newer_recordings_have_their_known_capacity(name, way, seconds, mbit_s):
    scenario = Scenario(formations={"a": {"cars": [1]}}, links=sets.links_of(name))
    assert limits.Pool(scenario, way, seconds).mean_bps / 1e6 == pytest.approx(mbit_s, rel=0.02)
