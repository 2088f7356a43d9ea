"""One simulated run of a scenario, and its figures."""

import logging
from typing import Any

from netlab.conditions import WAYS
from netlab.namespaces import LabError
from netlab.scenario import Scenario
from netlab.simulator import tracing
from netlab.simulator.network import UNSHAPED_CABLE_BPS, UNSHAPED_LINK_BPS, Radio
from netlab.simulator.simulation import Simulation
from netlab.traffic import workloads
from netlab.traffic.workloads import Flow
from netlab.wiring import modems

DRAIN_STEP_S = 0.25


def measure(
    scenario: Scenario,
    seconds: int,
    traffic: str | None = None,
    way: str | None = None,
    *,
    by: str | None = None,
    packet: str | None = None,
    with_log: bool = False,
) -> dict[str, Any]:
    """`by` is a link to use with no tunnel. Times are from when the traffic begins."""
    traffic = traffic or (None if scenario.traffic else "bulk")
    if way and not traffic:
        raise LabError("--way is for --traffic; the scenario's own flows name their ends")
    way = way or ("down" if traffic == "web" else "up")
    with Simulation(scenario, routers=not by) as sim:
        capacities = modems.capacities(scenario, sim.network.traces, seconds)
        plan, means_bps = scenario.traffic, list[float]()
        if traffic:
            plan, means_bps = _workload(scenario, traffic, way, capacities, seconds)
        wanted = tracing.wanted(packet, plan, seconds) if packet else None
        warnings = [] if by else _settle(sim)
        sim.replay()
        running = sim.send_all(plan, seconds, by)
        story = tracing.follow(sim, running, *wanted) if wanted else None
        sim.run_until(sim.began + seconds)
        while any(each.is_awaited for each in running.values()):
            sim.run(DRAIN_STEP_S)
        flows = {name: {"kind": each.flow.kind} | each.figures() for name, each in running.items()}
        log = [line._replace(time=round(line.time - sim.began, 6)) for line in sim.log]
        warnings += [f"{line.router}: {line.text}" for line in log if line.level >= logging.ERROR]
        return {
            "simulated": True,
            "seed": scenario.seed,
            "seconds": seconds,
            "traffic": traffic,
            "way": way if traffic else None,
            "capacity_mbit_s": means_bps[0] / 1e6 if traffic else None,
            "figure": workloads.headline(traffic, flows, means_bps) if traffic else None,
            "flows": flows,
            "links": {
                name: {
                    each: {"capacity_bps": capacities[each].get(name)} | _use(radio, each, seconds)
                    for each in WAYS
                }
                for name, radio in sim.network.radios.items()
            },
            "drops": {router: _drops(sim, router) for router in scenario.routers},
            "warnings": warnings,
            "packet": story,
            "log": [[line.time, line.router, line.text] for line in log] if with_log else None,
        }


def _workload(
    scenario: Scenario,
    traffic: str,
    way: str,
    capacities: dict[str, dict[str, list[float]]],
    seconds: int,
) -> tuple[dict[str, Flow], list[float]]:
    """From the first car that has a link to the office; with none, along the train.

    It also gives the mean capacity, that way and back.
    """
    cars = {car.router: car for car in scenario.cars}
    ways = way, WAYS[way == "up"]
    if callers := sorted((k.router for k in scenario.links.values()), key=lambda r: r not in cars):
        own = cars[callers[0]].formation if callers[0] in cars else None
        ours = {callers[0], *(car.router for car in scenario.cars if car.formation == own)}
        names = [n for n, link in scenario.links.items() if link.router in ours and not link.shares]
        ends = f"{callers[0]}-pc", scenario.office
        unshaped = [UNSHAPED_LINK_BPS] * seconds
        means = [sum(sum(capacities[w].get(n, unshaped)) for n in names) / seconds for w in ways]
    else:
        joined = {scenario.cars[0].formation} if cars else set()
        for _ in scenario.couplings:
            pairs = ({end.partition(":")[0] for end in pair} for pair in scenario.couplings)
            joined = joined.union(*(pair for pair in pairs if pair & joined))
        train = [car.terminal for car in scenario.cars if car.formation in joined]
        if len(train) < 2:
            raise LabError("a workload needs a link, or two cars; or add [traffic]")
        ends, means = (train[0], train[-1]), [UNSHAPED_CABLE_BPS] * 2
    sender, receiver = ends if way == "up" else ends[::-1]
    return workloads.flows_of(traffic, sender, receiver, means[0]), means


def _settle(sim: Simulation) -> list[str]:
    """A recording may begin in a tunnel, and a config on trial may not work."""
    try:
        sim.settle()
    except LabError as error:
        return [f"before the traffic, it {error}"]
    return []


def _use(radio: Radio, way: str, seconds: int) -> dict[str, Any]:
    channels = [pipe.channel for pipe in radio.pipes[way]]
    carried = [[*each.carried, *[0] * seconds][:seconds] for each in channels]
    slowest = [[*each.slowest_s, *[0] * seconds][:seconds] for each in channels]
    return {
        "use_bps": [round(8 * sum(each)) for each in zip(*carried, strict=True)],
        "delay_ms": [round(1000 * max(each), 1) or None for each in zip(*slowest, strict=True)],
        "dropped": sum(each.dropped for each in channels),
    }


def _drops(sim: Simulation, router: str) -> dict[str, int]:
    if not sim.is_running(router):
        return {}
    sim.thaw(router)
    return {row["reason"]: row["packets"] for row in sim.show(router, "drops") if row["packets"]}
