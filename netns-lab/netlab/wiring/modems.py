"""Links with a trace. Each end is a raw-IP device, and one process, the player, joins them all."""

import json
import pickle
import socket
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

from netlab.conditions import WAYS
from netlab.engine.core import Trace
from netlab.namespaces import LabError, Namespaces, wait_for
from netlab.scenario import Scenario, generator_in
from netlab.wiring import cellular, recordings
from netlab.wiring.hosts import WIRING, bring_up

PLAYER = "player"
SOCKET = "player.socket"
TRACES = "traces.pickle"


def trace_of(scenario: Scenario, name: str, way: str) -> Trace:
    playback = scenario.links[name].trace
    assert playback
    source = playback.up if way == "up" else playback.down
    match generator_in(source):
        case "cellular", rate_bps:
            return cellular.generate(f"{scenario.seed} {name}", way, rate_bps)
        case "steady", rate_bps:
            return Trace.of_rates([rate_bps])
    trace = recordings.read(Path(source))
    if playback.start >= (length_s := trace.times_s[-1]):
        raise LabError(f"links.{name}.trace.start: {source} is only {length_s:g} s long")
    return trace


def capacities(
    scenario: Scenario, traces: Mapping[tuple[str, str], Trace], seconds: int
) -> dict[str, dict[str, list[float]]]:
    """By way and link, in each second. A link with no rate of its own is left out."""
    found: dict[str, dict[str, list[float]]] = {way: {} for way in WAYS}
    for (name, link), way in product(scenario.links.items(), WAYS):
        if rate_bps := link.rate_bps(way):
            found[way][name] = [rate_bps] * seconds
        elif link.trace:
            found[way][name] = traces[name, way].rates_bps(link.trace.start, seconds)
        if link.police and name in found[way]:
            found[way][name] = [min(each, link.police_bps) for each in found[way][name]]
    return found


def traces_of(scenario: Scenario) -> dict[tuple[str, str], Trace]:
    names = [name for name, link in scenario.links.items() if link.trace]
    return {(name, way): trace_of(scenario, name, way) for name in names for way in WAYS}


def build(spaces: Namespaces, scenario: Scenario) -> None:
    if not (traces := traces_of(scenario)):
        return
    (spaces.folder / TRACES).write_bytes(pickle.dumps(traces))
    spaces.start_own(WIRING, PLAYER, "play")
    wait_for(lambda: _is_running(spaces) and (spaces.folder / SOCKET).exists(), "the player", 90)
    for name in (name for name, link in scenario.links.items() if link.is_played):
        for host in (scenario.links[name].router, *scenario.links[name].to):
            bring_up(spaces, host, name, f"{scenario.link_address(name, host)}/28")


def ask(spaces: Namespaces, request: str) -> Any:
    """`request` is "follow", "replay" or "use". The player has done it when this returns."""
    _is_running(spaces)
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(30)
        line.connect(str(spaces.folder / SOCKET))
        line.sendall(request.encode())
        with line.makefile() as answer:
            return json.load(answer)


def _is_running(spaces: Namespaces) -> bool:
    if not spaces.pid(WIRING, PLAYER):
        raise LabError(f"the player of traces has stopped:\n{spaces.log(PLAYER).read_text()}")
    return True
