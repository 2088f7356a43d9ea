"""Finds the neighbours by hello, and through them the whole train. No I/O, and no clock.

- A hello lists its sender and every car behind it. A change is passed on at once.
- A neighbour counts only while its hellos name us, which proves that the cable works both ways.
- It is lost after HOLD_S with no sign of life, or sooner if the fast path finds it silent.
- A car raises the topology counter when its survey changes, and takes any higher one that it
  hears. So the counter rises with each change, and all cars settle on the same value.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import groupby, islice, takewhile

from trainrouterd.config.addressing import MAX_RELATIVE, Plan
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.formation import faults, hello
from trainrouterd.formation.chain import MAX_CARS
from trainrouterd.formation.faults import Fault
from trainrouterd.formation.hearing import Hearing
from trainrouterd.formation.hello import Car, Hello, Radio, Side, TrainNumber
from trainrouterd.formation.survey import survey

HELLO_INTERVAL_S = 0.25
HURRIED_INTERVAL_S = 0.02
HOLD_S = 1.5

# Enough for the farthest formation that has a number, and for seeing that there is one more.
MAX_LISTED_FORMATIONS = MAX_RELATIVE + 2
MAX_LISTED_CARS = MAX_LISTED_FORMATIONS * MAX_CARS


@dataclass
class Neighbour:
    datagram: bytes
    expires_at: float
    hello: Hello | None = None
    fault: Fault | None = None
    closed_loop: bool = False


class Discovery:
    def __init__(self, router: int, formation: str, number: int, plan: Plan) -> None:
        self._own = Car(router, formation, number, Side.LOW)
        self._plan = plan
        self._mtus: dict[Side, int] = {}  # of the ports that have a carrier
        self._hellos: dict[Side, bytes] = {}
        self._due: dict[Side, float] = {}
        self.neighbours: dict[Side, Neighbour] = {}
        self.hearing = {side: Hearing(router, side) for side in Side}
        self.counter = 0
        self.number = TrainNumber()
        self.survey = survey(self._own, dict.fromkeys(Side, ()))

    @property
    def deadline(self) -> float:
        expiries = (neighbour.expires_at for neighbour in self.neighbours.values())
        return min([*self._due.values(), *expiries], default=math.inf)

    @property
    def router(self) -> int:
        return self._own.router

    @property
    def is_stray(self) -> bool:
        return self._own.is_stray

    def is_coupling(self, side: Side) -> bool:
        """For an open side."""
        car, strays = self._beyond(side)[0], self.survey.strays
        return car.formation != self._own.formation and not {car.router, self._own.router} & strays

    def own_mtu(self, side: Side) -> int:
        return self._mtus[side]

    def link_mtu(self, side: Side) -> int:
        """The smaller of the two ends' MTUs, for an open side."""
        heard = self.neighbours[side].hello
        assert heard
        return min(self._mtus[side], heard.mtu)

    def set_port(self, side: Side, mtu: int | None, cables: Collection[int] = (0,)) -> None:
        """Note which cables have a carrier, and their least MTU or None. A hello is then due."""
        self.hearing[side].set_plugged(() if mtu is None else cables)
        if self.hearing[side].followed is None:
            self.neighbours.pop(side, None)
        if mtu is None:
            for table in (self._mtus, self._hellos, self._due):
                table.pop(side, None)
        else:
            self._mtus[side] = min(mtu, 0xFFFF)
            self._due[side] = -math.inf
        self._update()

    def set_radio(self, radio: Radio) -> None:
        self._own = self._own._replace(radio=radio)
        self._update()

    def propose_number(self, number: TrainNumber) -> None:
        """Take a train number for this formation, unless we have a later one."""
        self.number = max(self.number, number, key=lambda each: each.rank)
        self._update()

    def own_cars(self) -> tuple[Car, ...]:
        """Those of our formation, from its low end."""
        [ours] = (each.cars for each in self.survey.formations if not each.relative)
        place = ours.index(self._own.number)
        low, high = (
            self._at_home(Side.LOW)[:place],
            self._at_home(Side.HIGH)[: len(ours) - place - 1],
        )
        return *reversed(low), self._own, *high

    def radios(self) -> dict[int, Radio]:
        """The cars of our formation that have one."""
        return {car.number: car.radio for car in self.own_cars() if car.radio}

    def radio_car(self) -> int:
        """The one that carries our traffic to the ground, or 0."""
        radios = self.radios()
        return min(radios, key=lambda car: (-radios[car], car), default=0)

    def receive(
        self, side: Side, datagram: bytes, sender: Endpoint, now: float, cable: int = 0
    ) -> bool:
        """Take a hello, and say whether it was news. Raises ValueError if it cannot be read."""
        known, hearing = self.neighbours.get(side), self.hearing[side]
        leads_elsewhere = hearing.take(cable, datagram, sender, now)
        if cable != hearing.followed or hearing.cables[cable].datagram != datagram:
            return leads_elsewhere
        if known and known.datagram == datagram:
            known.expires_at = now + HOLD_S
            return leads_elsewhere

        neighbour = Neighbour(datagram, now + HOLD_S)
        if datagram and datagram[0] != hello.VERSION:
            neighbour.fault = faults.other_version(side, datagram[0])
        elif (heard := hello.decode(datagram)).plan[:2] != self._plan[:2]:
            neighbour.fault = faults.other_plan(side, heard.cars[0], heard.plan, self._plan)
        else:
            neighbour.hello = heard
            router = heard.cars[0].router
            if known and known.hello and known.hello.cars[0].router == router:
                neighbour.closed_loop = known.closed_loop
            else:
                behind = self._beyond(side.opposite)
                neighbour.closed_loop = any(car.router == router for car in behind)
        self.neighbours[side] = neighbour
        self._update()
        return True

    def note_life(self, side: Side, at: float) -> None:
        """Any datagram from the neighbour is as good as a hello, which a flood may have lost."""
        if known := self.neighbours.get(side):
            known.expires_at = max(known.expires_at, at + HOLD_S)

    def hurry(self, side: Side, now: float) -> None:
        """Repeat the hello soon, for a neighbour that counts nothing else."""
        if side in self._due:
            self._due[side] = min(self._due[side], now + HURRIED_INTERVAL_S)

    def expire(self, now: float) -> bool:
        """Forget the neighbours that have fallen silent, and say whether there were any."""
        silent = [side for side, known in self.neighbours.items() if now >= known.expires_at]
        for side in silent:
            self.forget(side)
        return bool(silent)

    def forget(self, side: Side) -> None:
        self.neighbours.pop(side, None)
        self.hearing[side].forget()
        self._update()

    def hellos_due(self, now: float) -> list[tuple[Side, bytes]]:
        due = [side for side, time in self._due.items() if now >= time]
        self._due.update(dict.fromkeys(due, now + HELLO_INTERVAL_S))
        return [(side, self._hellos[side]) for side in due]

    def _heard(self, side: Side) -> Hello | None:
        return self.neighbours[side].hello if side in self.neighbours else None

    def _beyond(self, side: Side) -> tuple[Car, ...]:
        heard = self._heard(side)
        return heard.cars if heard and heard.heard == self._own.router else ()

    def _at_home(self, side: Side) -> tuple[Car, ...]:
        """The cars beyond, without the strays."""
        return tuple(car for car in self._beyond(side) if car.router not in self.survey.strays)

    def _number_from(self, side: Side) -> TrainNumber:
        """For an open side: the train number of the formation that we stand in, if it tells it."""
        heard = self._heard(side)
        assert heard
        sender = heard.cars[0]
        agreed = sender.is_stray == (sender.router in self.survey.strays)
        return heard.number if agreed and not self.is_coupling(side) else TrainNumber()

    def _update(self) -> None:
        neighbours = self.neighbours
        closed = frozenset(side for side in neighbours if neighbours[side].closed_loop)
        self._own = self._own._replace(closed_loop=closed)

        found = survey(self._own, {side: self._beyond(side) for side in Side}, self._plan.reach)
        local = tuple(known.fault for _, known in sorted(neighbours.items()) if known.fault)
        found = found._replace(faults=found.faults + local)
        heard = [known.hello.counter for known in neighbours.values() if known.hello]
        self.counter = min(max([self.counter + (found != self.survey), *heard]), hello.MAX_COUNTER)
        self.survey = found
        self._own = self._own._replace(is_stray=self._own.router in found.strays)
        for side in () if self.is_stray else found.open_sides:
            self.number = max(self.number, self._number_from(side), key=lambda each: each.rank)

        for side in self._mtus:
            datagram = hello.encode(self._hello(side))
            if datagram != self._hellos.get(side):
                self._hellos[side], self._due[side] = datagram, -math.inf

    def _hello(self, side: Side) -> Hello:
        own = self._own._replace(near=side)
        heard = self._heard(side)
        # A neighbour that would take a stray for a formation is not told of it.
        listed = self._at_home if heard and not heard.cars[0].knows_strays else self._beyond
        # In a loop the list comes round to us, and must end there.
        behind = takewhile(lambda car: car.router != own.router, listed(side.opposite))
        runs = islice(groupby([own, *behind], lambda car: car.formation), MAX_LISTED_FORMATIONS)
        cars = tuple(islice((car for _, run in runs for car in run), MAX_LISTED_CARS))
        router = heard.cars[0].router if heard else 0
        number = self._number_from(side.opposite) if own.is_stray else self.number
        return Hello(self._plan, self._mtus[side], router, self.counter, cars, number)
