"""A train's first run past dead spots that are in no table, with the fleet's map and without.

It is simulated. An earlier train makes the map, by the product's own code, going the other way. The
simulator carries no reports, so the tiles are handed to the next train directly.
"""

from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure

from netlab.experiments import dead_spots
from netlab.experiments.dead_spots import RATE, SPEED_KMH, SPEED_MPS, START_M
from netlab.lab import Lab
from netlab.report import print_table
from netlab.scenario import Scenario
from netlab.simulator.simulation import Simulation
from netlab.traffic.workloads import Flow
from trainrouterd.management.coverage import Coverage
from trainrouterd.management.facts import keep_noting
from trainrouterd.management.passes import Passes
from trainrouterd.management.wire import Tile
from trainrouterd.ritp.choice.fleet_map import tile_at
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService

SEEDS = 1, 2, 3
TRAINS, MODES = ("two carriers", "an antenna at each end"), ("switch", "bond")
WAYS = ("a2-pc", "office"), ("office", "a2-pc")
LATE_S = 0.1
LINE = "lab-line"


def scenario_of(train: str, mode: str, seed: int) -> Scenario:
    """With two carriers, the faster has the dead spots."""
    scenario = dead_spots.scenario_of(dead_spots.spots_of(seed), [1, 3], mode)
    if train == TRAINS[0]:
        slower = {"router": "a1", "rate": "4mbit", "delay": 30, "fades": []}
        scenario.links["lte3"] = scenario.links["lte3"].model_copy(update=slower)
    return scenario.model_copy(update={"seed": seed})


def _lead(sim: Simulation) -> tuple[str, RitpService]:
    sim.settle()
    sim.run(5)
    for car in ("a1", "a3"):
        topics = sim.daemon(car).process.context.api.topics
        if "links" in topics and topics["links"]():
            return car, topics["links"].__self__  # type: ignore[attr-defined]
    raise AssertionError("no car leads")


def _length_m(scenario: Scenario) -> float:
    return scenario.links["lte1"].fades[-1].end + 2 * START_M


def survey(scenario: Scenario) -> list[Tile]:
    end_m, passes = _length_m(scenario), Passes()
    with Simulation(scenario) as sim, TemporaryDirectory() as folder:
        car, ritp = _lead(sim)
        sim.daemon(car).in_background(keep_noting(ritp, passes))
        sim.move("a", end_m, -SPEED_KMH)
        sim.run((end_m - START_M) / SPEED_MPS)
        sim.daemon("ground").box.run_here()
        coverage = Coverage(Path(folder))
        while runs := passes.take():
            for run in runs:
                coverage.add(run)
        coverage.close()
        return [coverage.tile(LINE, number) for number in range(tile_at(end_m) + 1)]


def drive(scenario: Scenario, tiles: list[Tile]) -> dict[str, int]:
    seconds = (_length_m(scenario) - START_M) / SPEED_MPS
    with Simulation(scenario) as sim:
        train = _lead(sim)[1].control
        assert isinstance(train, Train)
        train.fleet_map.tiles |= {(each.line, each.number): each.grades for each in tiles}
        sim.move("a", START_M, SPEED_KMH)
        flows = [Flow(kind="datagrams", sender=a, receiver=b, per_s=RATE) for a, b in WAYS]
        running = [sim.send(flow, seconds) for flow in flows]
        sim.run(seconds + 3)
        delays_s = [delay_s for each in running for delay_s in each.delays_s]  # type: ignore[attr-defined]
        lost = delays_s.count(float("inf"))
        late = sum(delay_s > LATE_S for delay_s in delays_s) - lost
        return {"sent": len(delays_s), "lost": lost, "late": late}


def measure(lab: Lab) -> dict[str, Any]:
    rows = []
    for train, mode in product(TRAINS, MODES):
        scenarios = [scenario_of(train, mode, seed) for seed in SEEDS]
        for has_map in (False, True):
            runs = [drive(each, survey(each) if has_map else []) for each in scenarios]
            sums = {key: sum(each[key] for each in runs) for key in runs[0]}
            rows.append({"train": train, "mode": mode, "map": has_map} | sums)
    return {"results": rows}


def show(report: dict[str, Any]) -> None:
    print(f"Simulated: {len(SEEDS)} lines of {dead_spots.SPOTS} dead spots, at {SPEED_KMH} km/h.\n")
    rows = [
        [row["train"], row["mode"], "yes" if row["map"] else "no"]
        + [str(row[key]) for key in ("sent", "lost", "late")]
        for row in report["results"]
    ]
    print_table(["Train", "Mode", "Map", "Sent", "Lost", f"Over {1000 * LATE_S:g} ms"], rows, 3)


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, rows = figure.subplots(), report["results"]
    names = [f"{row['train']}, {row['mode']}{', with the map' * row['map']}" for row in rows]
    axes.bar_label(axes.barh(names, [row["lost"] + row["late"] for row in rows]))
    axes.set(xlabel="Datagrams lost or late", title="A first run past dead spots (simulated)")
