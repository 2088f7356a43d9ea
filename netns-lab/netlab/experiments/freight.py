"""Time and energy against a freight train's length, for both procedures on one simulated radio."""

from itertools import product
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

from netlab.lab import Lab
from netlab.report import print_table, with_range
from trainrouterd.sensornet.battery import Plan
from trainrouterd.sensornet.host import Outcome

LENGTHS = 1, 2, 5, 10, 17, 26, 40, 60, 80, 100
PROCEDURES = "stepwise", "fast"
SEEDS = 1, 2, 3
# A fit, not a measurement. The paper gives no radio parameters, so the rate and currents are
# TWELITE BLUE's, and `processing` makes the stepwise procedure take about 390 s for 26 cars.
FITTED = {
    "rate": "250 kbit/s",
    "processing": "135ms",
    "transmit": "15.3 mA",
    "receive": "17.0 mA",
    "sleep": "1.5 uA",
}
SLOW = FITTED | {"rate": "5.6 kbit/s", "processing": "5ms"}  # this fits the paper as well
ROUNDS = 5
CASES = {
    "The radio reaches 3 cars": (FITTED, False),
    "It reaches 5": (FITTED | {"range": "5"}, False),
    "It reaches 12": (FITTED | {"range": "12"}, False),
    "A train on the next track": (FITTED, True),
    "5.6 kbit/s": (SLOW, False),
    "5.6 kbit/s, and a train on the next track": (SLOW, True),
    "The same, reaching 5 cars": (SLOW | {"range": "5"}, True),
}
"""Each with its radio, and whether there is a neighbour. `reach` is 3 in all of them."""


def _plan(procedure: str, cars: int, seed: int, radio: dict[str, str], period: str) -> Plan:
    profile = radio | {"range": float(radio.get("range", 3))}
    stops = [{"name": "yard", "cars": cars, "time": "1h"}]
    settings = {"procedure": procedure, "period": period, "seed": seed}
    return Plan.model_validate(settings | {"radio": profile, "stops": stops})


def rounds_in(case: str, procedure: str, seed: int, count: int = ROUNDS) -> list[Outcome]:
    """Of 26 cars. A neighbour is as long, and starts the same procedure at the same moment."""
    radio, has_neighbour = CASES[case]
    world = (plan := _plan(procedure, 26, seed, radio, "60s")).world()
    world.form_train("cab", plan.stops[0].cars)
    if has_neighbour:
        world.form_train("other", [f"other{car}" for car in plan.stops[0].cars])
    return [world.run_round("cab") for _ in range(count)]


def simulate(procedure: str, cars: int, seed: int) -> dict[str, Any]:
    """Energy is counted from the start of the build until the news of its end has spread."""
    world = (plan := _plan(procedure, cars, seed, FITTED, "1h")).world()
    world.form_train("cab", plan.stops[0].cars)
    build = world.run_round("cab")
    world.run(world.now + (cars + 10) * world.timing.slot_s)
    charges = [
        plan.radio.charge_mah(body.use) for name, body in world.bodies.items() if name != "cab"
    ]
    collect = world.run_round("cab")
    return {
        "build_s": build.seconds,
        "collect_s": collect.seconds,
        "busiest_j": 3.6 * plan.radio.volts * max(charges),
        "missing": len(build.missing) + len(collect.missing),
    }


def measure(lab: Lab) -> dict[str, Any]:
    rows = []
    for cars in LENGTHS:
        for procedure in PROCEDURES:
            runs = [simulate(procedure, cars, seed) for seed in SEEDS]
            means = {key: round(mean(run[key] for run in runs), 2) for key in runs[0]}
            rows.append({"procedure": procedure, "cars": cars} | means | {"seeds": runs})
    cases = []
    for case, procedure in product(CASES, PROCEDURES):
        runs = [_summary(rounds_in(case, procedure, seed)) for seed in SEEDS]
        means = {key: round(mean(run[key] for run in runs)) for key in ("first_s", "last_s")}
        means["missed"] = [round(mean(run["missed"][n] for run in runs), 1) for n in range(ROUNDS)]
        cases.append({"case": case, "procedure": procedure} | means | {"seeds": runs})
    return {"profile": FITTED, "results": rows, "cases": cases}


def _summary(rounds: list[Outcome]) -> dict[str, Any]:
    missed = [len(each.missing) for each in rounds]
    return {"missed": missed, "first_s": rounds[0].seconds, "last_s": rounds[-1].seconds}


def _cells(row: dict[str, Any], **forms: str) -> list[str]:
    return [
        with_range(row[key], [run[key] for run in row["seeds"]], form)
        for key, form in forms.items()
    ]


def _missed(case: dict[str, Any]) -> str:
    return ", ".join(
        with_range(count, [run["missed"][n] for run in case["seeds"]], "g")
        for n, count in enumerate(case["missed"])
    )


def show(report: dict[str, Any]) -> None:
    print(f"Simulated, on a fitted radio; means and ranges of {len(SEEDS)} seeds.\n")
    headings = ["Procedure", "Cars", "Build and collect, s", "Collect, s", "Busiest relay, J"]
    forms = {"build_s": ".1f", "collect_s": ".1f", "busiest_j": ".2f", "missing": "g"}
    rows = [
        [row["procedure"], str(row["cars"]), *_cells(row, **forms)] for row in report["results"]
    ]
    print_table([*headings, "Cars missed"], rows)
    print("\nThe paper gives about 390 s to build and collect 26 cars, and 30 s to collect 10.\n")
    headings = ["26 cars", "Procedure", "Cars missed in each round", "First round, s", "Last, s"]
    rows = [
        [row["case"], row["procedure"], _missed(row), *_cells(row, first_s=".0f", last_s=".0f")]
        for row in report["cases"]
    ]
    print_table(headings, rows, words=2)


def plot(report: dict[str, Any], figure: Figure) -> None:
    titles = {
        "build_s": "Build and collect, s",
        "collect_s": "Collect, s",
        "busiest_j": "Busiest relay, J",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for procedure in PROCEDURES:
            rows = [row for row in report["results"] if row["procedure"] == procedure]
            axes.loglog([r["cars"] for r in rows], [r[key] for r in rows], "o-", label=procedure)
        axes.set(xlabel="Cars", title=title)
        axes.legend()
    figure.suptitle("Both procedures on one fitted radio (simulated)")
