"""The host's book of its train: it follows the list, keeps the readings, and draws the diagram."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.sensornet import MAX_READINGS, Sensornet
from trainrouterd.errors import UserError
from trainrouterd.sensornet import consist
from trainrouterd.sensornet.consist import Car
from trainrouterd.sensornet.frames import MAX_AGE_S, Record
from trainrouterd.sensornet.host import Host, Outcome
from trainrouterd.sensornet.reports import FORGET_S
from trainrouterd.sensornet.store import Reading, Store

log = logging.getLogger(__name__)

FILE_S, URL_S = 1.0, 15.0
SAME_READING_S = 2.0
# A sensor reads every half period, reaches its relay in the next round, and is collected in the one
# after. That value is then the newest for one period more. A stepwise relay is awake so briefly
# that its sensor often misses a round or two.
STALE_PERIODS = {"fast": 3, "stepwise": 5}


class Value(NamedTuple):
    value: float
    taken_at: float
    stored_as_of: float
    """When the last one that went to the store was taken"""
    heard_at: float


@dataclass
class Heard:
    at: float = 0.0
    silent: bool = False
    via: Car | None = None
    values: dict[str, Value] = field(default_factory=dict)


class ConsistState:
    def __init__(self, settings: Sensornet, host: Host, store: Store) -> None:
        assert settings.consist
        self.settings, self._source, self._host = settings, settings.consist, host
        self._store, self._encoding = store, settings.consist_encoding
        self._cars: list[Car] = []
        self._called: list[Car] = []  # the list as it stood when the round began
        self._heard: dict[Car, Heard] = {}
        self._unsaved: list[Reading] = []
        self._problem: str | None = None
        self._last: Outcome | None = None
        self._rounds = self._builds = 0
        host.on_begin, host.on_record, host.on_end = self._begin, self._take, self._end
        self._set_list(store.consist(consist.spell(self._source)))

    async def follow_list(self, wake: Callable[[], None]) -> None:
        """A list that cannot be had or read leaves the last one in force."""
        while True:
            try:
                cars = await asyncio.to_thread(consist.load, self._source, self._encoding)
            except UserError as error:
                if self._problem != str(error):
                    log.warning("%s", error)
                self._problem = str(error)
            else:
                self._problem = None
                if cars != self._cars:
                    log.info("the list has %d cars", len(cars))
                    self._store.keep_consist(consist.spell(self._source), cars)
                    self._set_list(cars)
                    wake()
            await asyncio.sleep(FILE_S if isinstance(self._source, Path) else URL_S)

    def _set_list(self, cars: list[Car]) -> None:
        self._cars, self._heard = cars, {car: self._heard.get(car, Heard()) for car in cars}
        self._host.listed = [tag_of(car.relay) if car.relay else 0 for car in cars]

    def _begin(self) -> None:
        self._called = self._cars

    def _take(self, record: Record) -> None:
        car, via = self._called[record.place - 1], record.place - record.stride
        if not (heard := self._heard.get(car)):
            return
        if heard.silent:
            log.info("car %s answers", car.number)
        heard.at, heard.silent = monotonic(), False
        heard.via = self._called[via - 1] if 0 < via < record.place else None
        if record.name:
            heard.values[record.name] = self._note(car, record, heard.values.get(record.name))
        # A relay that restarts has lost a dead sensor's reading, which must not vanish here too.
        newest = sorted(heard.values.items(), key=lambda each: -each[1].heard_at)[
            : 2 * MAX_READINGS
        ]
        heard.values = {
            n: each for n, each in sorted(newest) if heard.at < each.heard_at + FORGET_S
        }

    def _note(self, car: Car, record: Record, before: Value | None) -> Value:
        """It goes to the store, unless it is the one from the round before."""
        now, asked_at = monotonic(), self._host.asked_at
        value, taken_at = float(f"{record.value:.7g}"), asked_at - record.age_s
        if before and before.value == value:
            if record.age_s == MAX_AGE_S:
                return before._replace(heard_at=now)
            if abs(taken_at - before.stored_as_of) < SAME_READING_S + now - asked_at:
                return before._replace(taken_at=max(taken_at, before.taken_at), heard_at=now)
        when = round(time.time() - (now - taken_at), 1)
        self._unsaved.append((when, car.number, car.relay, record.name, value))
        return Value(value, taken_at, taken_at, now)

    def _end(self, outcome: Outcome) -> None:
        self._last, self._rounds = outcome, self._rounds + 1
        self._builds += outcome.built
        for car in (self._called[place - 1] for place in outcome.missing):
            if (heard := self._heard.get(car)) and not heard.silent:
                log.warning("car %s does not answer; check relay %s", car.number, car.relay)
                heard.silent = True
        self.save()

    def save(self) -> None:
        if self._unsaved:
            self._store.add(self._unsaved)
            self._unsaved = []

    def _route(self, car: Car) -> list[str]:
        """The cars that relay for it, toward the host."""
        route: list[str] = []
        while (via := self._heard[car].via) in self._heard and via and via.number not in route:
            route.append((car := via).number)
        return route

    def _alarms(self, heard: Heard) -> list[str]:
        alarms = []
        for name, (value, *_) in heard.values.items():
            if bounds := self.settings.alarms.get(name):
                if bounds.above is not None and value > bounds.above:
                    alarms.append(f"{name} > {bounds.above:g}")
                if bounds.below is not None and value < bounds.below:
                    alarms.append(f"{name} < {bounds.below:g}")
        return alarms

    def describe(self) -> dict[str, Any]:
        now, cars, settings = monotonic(), [], self.settings
        period_s = max(settings.period, self._last.seconds if self._last else 0)
        usual_s = STALE_PERIODS[settings.procedure] * period_s
        stale_after_s = settings.stale_after or round(usual_s + SAME_READING_S, 1)
        for order, (car, heard) in enumerate(self._heard.items(), start=1):
            state = "silent" if heard.silent else "heard" if heard.at else "waiting"
            ages_s = {name: now - each.taken_at for name, each in heard.values.items()}
            cars.append(
                {
                    "order": order,
                    "car": car.number,
                    "relay": car.relay,
                    "state": state if car.relay else "no relay",
                    "age_s": round(now - heard.at, 1) if heard.at else None,
                    "values": {name: each.value for name, each in heard.values.items()},
                    "value_ages_s": {name: round(age_s) for name, age_s in ages_s.items()},
                    "stale": [name for name, age_s in ages_s.items() if age_s > stale_after_s],
                    "route": self._route(car) if heard.at else None,
                    "alarms": self._alarms(heard),
                }
            )
        return {
            "source": consist.spell(self._source),
            "problem": self._problem,
            "rounds": self._rounds,
            "builds": self._builds,
            "round_s": self._last and round(self._last.seconds, 2),
            "stale_after_s": stale_after_s,
            "cars": cars,
        }
