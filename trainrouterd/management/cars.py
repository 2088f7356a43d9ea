"""What formations report of their cars, laid over what the ground has seen of them itself."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from trainrouterd.api.handlers import Handlers
from trainrouterd.errors import UserError
from trainrouterd.formation.roster import read_request
from trainrouterd.management.centre import Centre, Heard

Row = dict[str, Any]


def by_formation(centre: Centre) -> dict[str | None, list[Heard]]:
    found: dict[str | None, list[Heard]] = defaultdict(list)
    for heard in centre.heard.values():
        found[heard.report.formation].append(heard)
    return found


def in_reach(train: Row, cars: Iterable[Heard]) -> list[Heard]:
    """A router that the lead has lost cannot take back what it last said."""
    reached = train["cars"]
    return [each for each in cars if not reached or each.report.car in (None, *reached)]


def _speaker(train: Row, cars: Iterable[Heard]) -> Heard | None:
    """The router whose word on the formation's cars is the best."""
    able = (each for each in in_reach(train, cars) if each.report.car)
    return max(able, key=lambda each: (each.report.leads, each.at), default=None)


def with_reports(train: Row, cars: Iterable[Heard]) -> Row:
    if not (heard := _speaker(train, cars)):
        return train
    return train | {
        "missing_cars": [car for car in heard.report.missing_cars if car not in train["cars"]],
        "cars_with_cable_down": list(heard.report.cars_with_cable_down),
    }


def start(api: Handlers, centre: Centre) -> None:
    seen: Any = api.topics["trains"]
    forget_here = api.actions["formation"]

    def trains() -> list[Row]:
        cars = by_formation(centre)
        return [with_reports(train, cars[train["formation"]]) for train in seen()]

    def forget(body: object) -> object:
        name = read_request(body).formation
        for train in seen():
            if train["formation"] == name and _speaker(train, by_formation(centre)[name]):
                raise UserError(f"formation {name} remembers its own cars; run this in one of them")
        return forget_here(body)

    api.topics["trains"], api.actions["formation"] = trains, forget
