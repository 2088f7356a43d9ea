"""Runs each cell of the grid with several seeds."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

from netlab import releases
from netlab.namespaces import LabError
from netlab.scenario import Scenario
from netlab.score import limits
from netlab.simulator import parallel, trial
from netlab.wiring import kinds, sets
from netlab.wiring.configs import merged

RECORDED = "carriers-up", "carriers-down", "rail-up", "rural-down", "fast-down", "wheels-up"
SETS = *RECORDED, "oslo-down", "unequal-up", *(f"{kind}-down" for kind in kinds.KINDS)
TRAFFIC = "bulk", "web", "video", "both", "voice"
ALSO = {"by-turns-down": ["duplicate"], "handovers-down": ["switch"], "fades-down": ["switch"]}
SECONDS, LEAST_SECONDS = 30, 5
MOST_BITS = 1.5e9  # of capacity in one run, unless its length is given
NEXT_TO_NOTHING = 0.01  # a share below this counts as this, so that no ratio is of two zeros
PLURALS = {"sets": "--set", "contenders": "--contender"}
FEW_LOST = 0.002
SMALL = "small_on_time", "small_lost"


class Job(NamedTuple):
    set: str
    traffic: str
    contender: str
    seed: int
    seconds: int | None
    recordings: Path


def measure(
    sets: Sequence[str] = SETS,
    traffic: Sequence[str] = TRAFFIC,
    contenders: Sequence[str] = (),
    seeds: int = 3,
    seconds: int | None = None,
    recordings: Path = sets.RECORDINGS,
) -> dict[str, Any]:
    cells = [
        (name, kind, contender)
        for name, kind in dict.fromkeys(product(sets, traffic))
        for contender in dict.fromkeys(contenders) or ("bond", *ALSO.get(name, ()))
    ]
    is_generated = _lacks_recordings(sets, recordings)
    jobs = [Job(*cell, seed + 1, seconds, recordings) for cell in cells for seed in range(seeds)]
    runs = dict(parallel.each(_run, jobs))
    rows = [_cell(*cell, [runs[job] for job in jobs if job[:3] == cell]) for cell in cells]
    return {
        "simulated": True,
        "generated": is_generated,
        "seeds": seeds,
        "cells": sorted(rows, key=lambda row: row["of_alone"]),
    }


def _lacks_recordings(names: Sequence[str], folder: Path) -> bool:
    wanted = [name for name in names if sets.parted(name)[0] in sets.RECORDED]
    return bool(wanted) and not sets.has_recordings(folder)


def _run(job: Job) -> dict[str, Any]:
    name, way = sets.parted(job.set)
    settings = sets.settings_of(name, job.recordings, job.seed)
    scenario = Scenario(**merged(sets.train_with(job.contender, job.traffic), settings))
    fitting_s = MOST_BITS / max(1, limits.Pool(scenario, way, SECONDS).mean_bps)
    how = job.seconds or round(min(SECONDS, max(LEAST_SECONDS, fitting_s))), job.traffic, way
    ours = trial.measure(scenario, *how)
    radios = [name for name, link in scenario.links.items() if link.router == "a1"]
    alone = [trial.measure(scenario, *how, by=link)["figure"] for link in radios]
    small = [flow for flow in ours["flows"].values() if flow["kind"] == "datagrams"]
    return {
        "seed": job.seed,
        "seconds": how[0],
        "capacity_mbit_s": ours["capacity_mbit_s"],
        "ours": ours["figure"],
        "alone": (min if job.traffic == "web" else max)(alone),
        "limit": limits.limit(scenario, job.traffic, way, how[0]),
        "small_on_time": fmean(flow["on_time"] for flow in small) if small else None,
        "small_lost": fmean(flow["lost"] for flow in small) if small else None,
        "warnings": ours["warnings"],
    }


def goodness(traffic: str, figure: float, other: float) -> float:
    """Over 1 if the figure is better than the other."""
    if traffic == "web":
        return other / figure
    return max(figure, NEXT_TO_NOTHING) / max(other, NEXT_TO_NOTHING)


def _cell(name: str, traffic: str, contender: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    keys = "capacity_mbit_s", "ours", "alone", "limit"
    has_small = runs[0]["small_lost"] is not None
    return {
        "set": name,
        "traffic": traffic,
        "contender": contender,
        **{key: median(run[key] for run in runs) for key in keys},
        **{key: fmean(run[key] for run in runs) if has_small else None for key in SMALL},
        "of_alone": median(goodness(traffic, run["ours"], run["alone"]) for run in runs),
        "runs": runs,
    }


def measure_at(commit: str, **options: Any) -> dict[str, Any]:
    """With that commit's router, and this simulator."""
    [package] = releases.built(commit).programs.parent.glob("lib/*/site-packages/trainrouterd")
    if not (package / "system" / "edges.py").exists():
        raise LabError(f"{commit} is older than the simulator; compare it with `lab run carriers`")
    command = [sys.executable, "-P", str(Path(__file__).parents[1]), "score", "--json"]
    for key, given in options.items():
        for value in given if isinstance(given, tuple) else [given]:
            command += [PLURALS.get(key, f"--{key}"), str(value)]
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise LabError(f"{commit} could not be scored; the lines above say why")
    report: dict[str, Any] = json.loads(done.stdout)
    return report


def name_of(cell: dict[str, Any]) -> tuple[str, str, str]:
    return cell["set"], cell["traffic"], cell["contender"]


def compared(ours: dict[str, Any], theirs: dict[str, Any], commit: str) -> dict[str, Any]:
    """What has got worst comes first."""
    others = {name_of(cell): cell for cell in theirs["cells"]}
    cells = []
    for cell in ours["cells"]:
        other = others[name_of(cell)]
        pairs = zip(cell["runs"], other["runs"], strict=True)
        change = median(goodness(cell["traffic"], a["ours"], b["ours"]) for a, b in pairs)
        small = {f"their_{key}": other[key] for key in SMALL}
        cells.append(cell | {"theirs": other["ours"], "of_theirs": change} | small)
    return ours | {"against": commit, "cells": sorted(cells, key=_worst_change)}


def _worst_change(cell: dict[str, Any]) -> float:
    changes: list[float] = [cell["of_theirs"]]
    if cell["small_lost"] is not None:
        changes.append(goodness("", cell["small_on_time"], cell["their_small_on_time"]))
        lost = cell["small_lost"] + FEW_LOST, cell["their_small_lost"] + FEW_LOST
        changes.append(lost[1] / lost[0])
    return min(changes) if min(changes) < 1 else max(changes)
