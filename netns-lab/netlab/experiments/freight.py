"""Time and energy against a freight train's length, for both procedures on one simulated radio."""

from statistics import mean
from typing import Any

from matplotlib.figure import Figure

from netlab.lab import Lab
from netlab.report import print_table
from trainrouterd.sensornet.battery import Plan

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


def simulate(procedure: str, cars: int, seed: int) -> dict[str, float]:
    """Energy is counted from the start of the build until the news of its end has spread."""
    stops = [{"name": "yard", "cars": cars, "time": "1h"}]
    settings = {"procedure": procedure, "period": "1h", "seed": seed}
    plan = Plan.model_validate(settings | {"radio": FITTED, "stops": stops})
    world = plan.world()
    world.form_train("cab", plan.stops[0].cars)
    build = world.run_round("cab")
    world.run(world.now + (cars + 10) * world.timing.slot_s)
    charges = [
        plan.radio.charge_mah(body.use) for name, body in world.bodies.items() if name != "cab"
    ]
    return {
        "build_s": build.seconds,
        "collect_s": world.run_round("cab").seconds,
        "busiest_j": 3.6 * plan.radio.volts * max(charges),
        "missing": len(build.missing),
    }


def measure(lab: Lab) -> dict[str, Any]:
    rows = []
    for cars in LENGTHS:
        for procedure in PROCEDURES:
            runs = [simulate(procedure, cars, seed) for seed in SEEDS]
            means = {key: round(mean(run[key] for run in runs), 2) for key in runs[0]}
            rows.append({"procedure": procedure, "cars": cars} | means)
    return {"profile": FITTED, "results": rows}


def show(report: dict[str, Any]) -> None:
    print(f"Simulated, on a fitted radio; means of {len(SEEDS)} seeds.\n")
    headings = ["Procedure", "Cars", "Build and collect, s", "Collect, s", "Busiest relay, J"]
    print_table([*headings, "Cars missed"], [list(map(str, r.values())) for r in report["results"]])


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
