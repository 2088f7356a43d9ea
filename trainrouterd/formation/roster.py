"""The cars that a formation should have. No I/O, and no clock.

Each car's number has a count, which only rises: to odd when the car is seen, and to even when it is
forgotten. Two rosters merge by taking the higher count. So they agree in whatever order they meet,
and a router that was off while a car was forgotten does not bring that car back.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated

from pydantic import Field, ValidationError

from trainrouterd.config.addressing import spell_cars
from trainrouterd.config.fields import Name, Table
from trainrouterd.config.wording import one_line
from trainrouterd.errors import UserError

MAX_COUNT = 0xFFFF

CarNumber = Annotated[int, Field(ge=1, le=255)]
Count = Annotated[int, Field(ge=1, le=MAX_COUNT)]


class Roster:
    def __init__(self) -> None:
        self.counts: dict[int, int] = {}
        self.present: tuple[int, ...] = ()

    @property
    def cars(self) -> list[int]:
        return sorted({*self.present, *self.missing})

    @property
    def missing(self) -> list[int]:
        return sorted(car for car, n in self.counts.items() if n % 2 and car not in self.present)

    def see(self, cars: Iterable[int]) -> None:
        """Say which are there now."""
        self.present = tuple(filter(None, cars))
        self.merge({})

    def merge(self, counts: Mapping[int, int]) -> None:
        for car, count in counts.items():
            self.counts[car] = max(count, self.counts.get(car, 0))
        for car in self.present:
            self.counts[car] = self.counts.get(car, 0) | 1

    def forget(self, cars: Collection[int]) -> None:
        """All of them, or none. An empty list means every car that is missing."""
        if there := set(cars) & set(self.present):
            raise UserError(f"only a missing car can be forgotten, not {spell_cars(there)}")
        if unknown := set(cars) - set(self.missing):
            raise UserError(f"the formation has {spell_cars(self.cars)}, not {spell_cars(unknown)}")
        counts = {car: self.counts[car] + 1 for car in cars or self.missing}
        if max(counts.values(), default=0) > MAX_COUNT:
            raise UserError("a count has run out; stop every car, and remove its cars.sqlite")
        self.merge(counts)


class Request(Table):
    formation: Name | None = None
    forget: Annotated[list[CarNumber], Field(max_length=255)]


def read_request(body: object) -> Request:
    try:
        return Request.model_validate(body)
    except ValidationError as error:
        raise UserError(one_line(error, Request)) from None
