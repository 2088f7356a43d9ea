"""Watches over the whole formation from one car: its missing cars, its cables and its block."""

import logging
from collections.abc import Callable
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from trainrouterd.config import models
from trainrouterd.config.addressing import cars_outside
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import Drop, Pipeline
from trainrouterd.formation import warnings
from trainrouterd.formation.cable import Cable
from trainrouterd.formation.discovery import Discovery
from trainrouterd.formation.health import Exchange, Health, Trouble
from trainrouterd.formation.hello import Radio, Side
from trainrouterd.formation.roster import Roster, read_request
from trainrouterd.formation.roster_store import RosterStore
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic

log = logging.getLogger(__name__)

REVIEW_S = 0.5
LOG_AFTER_S = 2.0  # routers never start at the same moment


class Watch:
    def __init__(
        self,
        settings: models.Formation,
        folder: Path,
        discovery: Discovery,
        twins: list[Cable],
        pipeline: Pipeline,
    ) -> None:
        self._settings, self._discovery = settings, discovery
        self._twins, self._pipeline = twins, pipeline
        self._roster, self._store = Roster(), RosterStore(folder)
        self._exchange = Exchange(discovery.router)
        self.own_block: Callable[[], IPv4Network | None] = lambda: None
        self.block: IPv4Network | None = None
        """As the last car to have a link has told it. One of an older release does not."""
        self._logged: list[str] = []
        self._logged_at = monotonic()
        self._alarm, self._next_tick_at = Alarm(self._tick), 0.0
        self._tick()

    def close(self) -> None:
        self._alarm.cancel()
        self._store.close()

    def receive(self, car: int, note: bytes) -> None:
        try:
            self._exchange.receive(car, note, monotonic())
        except ValueError:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
            return
        self.review()

    def review(self) -> None:
        """Call it whenever the train may have changed."""
        now, roster, cars = monotonic(), self._roster, self._discovery.own_cars()
        self._exchange.follow(cars, now)
        roster.see(car.number for car in cars)
        heard, block = self._exchange.heard, self.own_block()
        for counts in {health.counts for health in heard.values()}:
            roster.merge(dict(counts))
        if lead := next((car for car in cars if car.radio is Radio.CONNECTED), None):
            told = heard.get(lead.number, Health()).block
            self.block = block if lead.router == self._discovery.router else told
        troubles = tuple(filter(None, (cable.lasting_trouble for cable in self._twins)))
        self._exchange.say(Health(tuple(sorted(roster.counts.items())), troubles, block), now)
        self._alarm.set(min(self._exchange.deadline, self._next_tick_at))

    def _tick(self) -> None:
        self._next_tick_at = (now := monotonic()) + REVIEW_S
        if kept := self._store.newly_recalled().get(self._settings.name):
            self._roster.merge(kept.counts)
        self.review()
        for car, note in self._exchange.due(now):
            self._pipeline.send_car_note(car, note)
        self._alarm.set(min(self._exchange.deadline, self._next_tick_at))
        self._keep()
        self._log(now)

    def _keep(self) -> None:
        self._store.keep(self._settings.name, self._roster, self._roster.cars, self.block)

    def _log(self, now: float) -> None:
        """Each cable logs its own trouble."""
        found = self._of_cars()
        if found == self._logged:
            self._logged_at = now
        elif now > self._logged_at + LOG_AFTER_S:
            for warning in (each for each in found if each not in self._logged):
                log.warning("%s", warning)
            if not found:
                log.info("no car is missing now, or outside the block")
            self._logged = found

    def forget(self, body: object) -> None:
        request = read_request(body)
        if request.formation not in (None, self._settings.name):
            raise UserError(f"this router knows only its own formation, {self._settings.name}")
        self.review()
        self._roster.forget(request.forget)
        self._tick()

    def _cables_down(self) -> list[tuple[int, Trouble]]:
        """Ours first. Where both ends of a cable tell of it, one is enough."""
        now, heard, order = monotonic(), self._exchange.heard, self._roster.present
        own = filter(None, (cable.trouble(self._discovery, now) for cable in self._twins))
        found = [(self._settings.car, trouble) for trouble in own]
        found += [(car, each) for car in order if car in heard for each in heard[car].troubles]
        tellers: dict[int, int] = {}  # by the gap between two cars
        return [
            (car, trouble)
            for car, trouble in found
            if tellers.setdefault(order.index(car) + (trouble.side is Side.HIGH), car) == car
        ]

    def _of_cars(self) -> list[str]:
        missing, outside = self._roster.missing, cars_outside(self._roster.cars, self.block)
        found = [warnings.missing(self._settings.name, missing)] if missing else []
        if outside and self.block:
            found.append(warnings.outside_block(self._settings.name, outside, self.block))
        return found

    def describe(self) -> dict[str, Any]:
        self.review()
        cables = [
            {
                "car": car,
                "side": str(trouble.side),
                "interface": trouble.interface,
                "state": trouble.state,
                "message": warnings.cable(trouble, None if car == self._settings.car else car),
            }
            for car, trouble in self._cables_down()
        ]
        return {
            "warnings": [*self._of_cars(), *(cable["message"] for cable in cables)],
            "missing_cars": self._roster.missing,
            "cars_outside_block": cars_outside(self._roster.cars, self.block),
            "cables_down": cables,
        }
