"""Several cellular links at once: the best alone, the kernel's MPTCP, switch and bond."""

import multiprocessing
import signal
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from netlab import releases
from netlab.experiments.carriers.display import plot, show
from netlab.experiments.carriers.trials import trial
from netlab.lab import Lab
from netlab.namespaces import LabError
from netlab.report import machine
from netlab.scenario import Scenario
from netlab.wiring.sets import RECORDED, RECORDINGS, has_recordings, links_of, parted, settings_of

__all__ = ["links_of", "measure", "plot", "show", "trial"]

UDP = "video", "voice", "udp"


class Case(NamedTuple):
    set: str
    traffic: str
    contender: str
    links: str


def measure(
    lab: Lab,
    sets: Sequence[str] = ("carriers-up", "carriers-down", "rail-up"),
    contenders: Sequence[str] = ("alone", "mptcp", "switch", "bond"),
    traffic: Sequence[str] = ("cubic",),
    seconds: int = 100,
    rounds: int = 3,
    side_by_side: int = 5,
    recordings: Path = RECORDINGS,
    tcp_buffer: str | None = None,
) -> dict[str, Any]:
    cases = _cases(sets, traffic, contenders)
    try:
        Scenario.checked_buffer(tcp_buffer)
    except ValueError as error:
        raise LabError(f"--tcp-buffer: {error}") from None
    if "released" in contenders:
        releases.built(releases.RELEASED[0])
    is_generated = not has_recordings(recordings) and any(c.links in RECORDED for c in cases)
    if is_generated:
        print(f"{recordings} holds no recordings, so the links are generated", file=sys.stderr)
    jobs = [
        (f"{lab.name}+{_letters(number)}", case, seconds, recordings, tcp_buffer)
        for number, case in enumerate(cases * rounds)
    ]
    outcomes: dict[Case, list[dict[str, Any]]] = {case: [] for case in cases}
    side_by_side = min(side_by_side, len(jobs))
    with multiprocessing.get_context("fork").Pool(side_by_side, _end_only_with_the_pool) as pool:
        for done, (case, outcome) in enumerate(pool.imap_unordered(_attempt, jobs), start=1):
            outcomes[case].append(outcome)
            failed = ", failed" * ("failed" in outcome)
            print(f"{done} of {len(jobs)}: {', '.join(case[:3])}{failed}", file=sys.stderr)
        pool.close()
        pool.join()
    return {
        "machine": machine(),
        "generated": is_generated,
        "seconds": seconds,
        "rounds": rounds,
        "side_by_side": side_by_side,
        "tcp_buffer": tcp_buffer,
        "results": [case._asdict() | _gathered(found) for case, found in outcomes.items()],
    }


def _cases(sets: Sequence[str], traffic: Sequence[str], contenders: Sequence[str]) -> list[Case]:
    """The unequal pair brings its fast link alone with it. MPTCP needs TCP, and several links."""
    named = []
    for name in sets:
        links, way = parted(name)
        if "waysides" in settings_of(links):
            raise LabError(f"{links} is for `lab score`; `lab run ritp` drives along a line")
        named += [(name, links)] + [(f"fast-{way}", "single")] * (links == "unequal")
    cases = [
        Case(name, kind, contender, links)
        for (name, links), kind, contender in dict.fromkeys(product(named, traffic, contenders))
        if contender != "mptcp" or (kind not in UDP and len(settings_of(links)["links"]) > 1)
    ]
    if not cases:
        raise LabError("MPTCP needs TCP and several links; choose another contender")
    return cases


def _letters(number: int) -> str:
    return "".join(chr(ord("a") + int(digit)) for digit in str(number))


def _end_only_with_the_pool() -> None:
    """Ctrl-C reaches a worker too, and a second signal would cut short the removal of its lab."""
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))


def _attempt(job: tuple[str, Case, int, Path, str | None]) -> tuple[Case, dict[str, Any]]:
    name, case, seconds, recordings, tcp_buffer = job
    try:
        settings = settings_of(case.links, recordings)
        settings["tcp_buffer"] = tcp_buffer
        how = case.contender, case.set.rpartition("-")[2], case.traffic, seconds
        return case, trial(Lab(name), settings["links"], *how, settings)
    except LabError as error:
        return case, {"failed": str(error)}


def _gathered(outcomes: list[dict[str, Any]]) -> dict[str, Any]:
    trials = [outcome for outcome in outcomes if "failed" not in outcome]
    return {
        "failures": [outcome["failed"] for outcome in outcomes if "failed" in outcome],
        "median": _medians(trials) if trials else None,
        "trials": trials,
    }


def _medians(tables: list[dict[str, Any]]) -> dict[str, Any]:
    medians: dict[str, Any] = {}
    for key in (key for key in tables[0] if key not in ("series", "best_link", "inspected")):
        found = [table[key] for table in tables if table[key] is not None]
        middle = _medians if found and isinstance(found[0], dict) else median
        medians[key] = middle(found) if found else None
    return medians
