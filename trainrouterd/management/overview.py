"""The fleet and its certificates, as `show` and the ground's page give them."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from trainrouterd.management.cars import by_formation, in_reach
from trainrouterd.management.centre import ROUTERS_A_TURN, Centre, Heard
from trainrouterd.management.schedule import MOVING_S, STANDING_S
from trainrouterd.management.standing import OLD_CA, REVOKED, Issuers
from trainrouterd.management.wire import Problem

Row = dict[str, Any]

ENDING_S = 30 * 86400
LEFT_BEHIND_S = 86400  # a car that is silent for this long, while another reports, has been removed
OVERDUE_S, MOVED_ON_S = 2 * STANDING_S, 4 * MOVING_S
_OF_CARS = {
    Problem.CARS_MISSING: "missing_cars",
    Problem.CARS_OUTSIDE_BLOCK: "cars_outside_block",
    Problem.CABLE_DOWN: "cars_with_cable_down",
}
_BY_SPEAKER = {Problem.CARS_MISSING, Problem.CABLE_DOWN}  # one report gives these, with the cars
_ORDER = {problem.value: place for place, problem in enumerate(Problem)}


async def fleet(centre: Centre, trains: Callable[[], Any]) -> list[Row]:
    """The worst first."""
    cars, rows, issuers = by_formation(centre), [], centre.issuers()
    for count, train in enumerate(trains(), start=1):
        rows.append(_row(centre, issuers, train, cars[train["formation"]]))
        if count % ROUTERS_A_TURN == 0:
            await asyncio.sleep(0)
    return sorted(rows, key=lambda row: [*map(_place, row["problems"]), len(_ORDER) + 1])


def _place(problem: str) -> int:
    return _ORDER.get(problem, len(_ORDER))


def _row(centre: Centre, issuers: Issuers, train: Row, cars: list[Heard]) -> Row:
    keys = "formation", "number", "block", "reachable", *_OF_CARS.values()
    row = {key: train[key] for key in keys}
    problems = {problem.value for problem, key in _OF_CARS.items() if train[key]}
    unknown = (
        "reported_at",
        "age_s",
        "version",
        "certificate_ends",
        "issuer",
        "line",
        "post_m",
        "direction",
        "speed_kmh",
        "is_position_old",
    )
    row |= dict.fromkeys(unknown) | {"links": _links_seen(centre, train), "data": []}
    is_current, reached = False, in_reach(train, cars)
    if cars:
        lead = max(reached or cars, key=lambda each: (each.report.leads, each.at))
        reports = [each.report for each in cars if each.at > lead.at - LEFT_BEHIND_S]
        ends = min((r.certificate.ends for r in reports if r.certificate.ends), default=0)
        states = {centre.state(report, issuers) for report in reports}
        age_s = abs(time.time() - lead.at)  # a clock that was set back must not make it new
        is_current = (
            train["reachable"] and bool(reached) and lead.report.leads and age_s < OVERDUE_S
        )
        if is_current:
            row["links"] = [{"medium": m, "state": state} for m, state in lead.report.links.items()]
        row |= {
            "reported_at": round(lead.at),
            "age_s": round(age_s),
            "version": ", ".join(sorted({report.version for report in reports})),
            "certificate_ends": ends,
            "issuer": ", ".join(sorted({*filter(None, map(issuers.label, reports))})) or None,
            "data": [
                {"router": r.router, "medium": medium, "used_bytes": used, "quota_bytes": quota}
                for r in reports
                for medium, (used, quota) in r.used.items()
            ],
        }
        if at := lead.report.at:
            row |= at._asdict() | {"direction": at.direction and str(at.direction)}
            row["is_position_old"] = not is_current or (at.speed_kmh != 0 and age_s > MOVED_ON_S)
        found = {
            Problem.CERTIFICATE_ENDED: ends < time.time(),
            Problem.CERTIFICATE_ENDING: 0 <= ends - time.time() < ENDING_S,
            Problem.CERTIFICATE_REVOKED: REVOKED in states,
            Problem.OLD_CA: OLD_CA in states,
            Problem.LINK_DOWN: any(link["state"] == "down" for link in row["links"]),
            Problem.OLD_REVOCATIONS: not all(centre.has_lists(r, issuers) for r in reports),
        }
        problems |= {problem.value for problem, holds in found.items() if holds}
        for report in (each.report for each in reached if each.at > lead.at - LEFT_BEHIND_S):
            problems |= set(report.problems) - (_BY_SPEAKER if report.car else set())
    if not is_current:
        problems.add((Problem.NO_REPORT if train["reachable"] else Problem.OUT_OF_CONTACT).value)
    return row | {"problems": sorted(problems, key=_place)}


def _links_seen(centre: Centre, train: Row) -> list[Row]:
    """For a train with no current report. One of the first release sends none."""
    view = centre.network.view(train["formation"]) if train["reachable"] else None
    media = {medium for _, medium in view.firm.get("duplicate", ())} if view else set()
    return [{"medium": medium, "state": "up"} for medium in sorted(media)]


def certificates(centre: Centre) -> list[Row]:
    """The soonest to end first, after the new routers."""
    rows: list[Row] = []
    for key, state in centre.unreported().items():
        formation, _, router = key.partition("/")
        row = {"router": router, "formation": formation or None, "state": state}
        unknown = "version", "ends", "issuer", "trusts", "has_revocations", "reported_at"
        rows.append(row | dict.fromkeys(unknown))
    issuers = centre.issuers()
    for report, at in sorted(centre.heard.values(), key=lambda e: e.report.certificate.ends):
        rows.append(
            {
                "router": report.router,
                "formation": report.formation,
                "version": report.version,
                "ends": report.certificate.ends or None,
                "issuer": issuers.label(report),
                "trusts": issuers.trusted_by(report),
                "has_revocations": centre.has_lists(report, issuers),
                "reported_at": round(at),
                "state": centre.state(report, issuers),
            }
        )
    return rows
