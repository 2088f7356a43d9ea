"""What can be done to a scenario that is running, in namespaces or in the simulator."""

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from netlab.conditions import Conditions, Wear
from netlab.namespaces import LabError
from netlab.scenario import Scenario, faults_in
from netlab.wiring import configs, coverage, driving, freight, hosts
from netlab.wiring.cables import Cables, cables, ends_of
from trainrouterd.config.railway import spell_post
from trainrouterd.errors import UserError

START_LIMIT_S = 90

T = TypeVar("T")


class State(BaseModel):
    """What later commands need to know. It lasts only while the lab is up."""

    scenario: Scenario
    """With the couplings as they are now."""
    conditions: dict[str, Conditions]
    lists: freight.Lists = {}
    wear: dict[str, Wear] = {}
    """Of inter-car cables, each by the end that it was last named by."""


class Stage(ABC):
    folder: Path
    """Has each router's config."""

    @property
    @abstractmethod
    def state(self) -> State: ...
    @abstractmethod
    def _save(self, state: State) -> None: ...
    @property
    @abstractmethod
    def now(self) -> float: ...
    @abstractmethod
    def wait_for(self, condition: Callable[[], T | None], what: str, limit_s: float = 30) -> T: ...
    @abstractmethod
    def write(self, name: str, text: str) -> None: ...

    @abstractmethod
    def ask(self, router: str, request: dict[str, Any]) -> Any: ...
    @abstractmethod
    def is_running(self, router: str) -> bool: ...
    @abstractmethod
    def start_routers(self, *routers: str) -> None: ...
    @abstractmethod
    def kill(self, router: str) -> None: ...
    @abstractmethod
    def freeze(self, router: str) -> None: ...
    @abstractmethod
    def thaw(self, router: str) -> None: ...

    @abstractmethod
    def _ping_office(self, terminal: str) -> None: ...
    @abstractmethod
    def _rewire(self, before: Cables, after: Cables) -> None: ...
    @abstractmethod
    def _wear_out(self, ends: tuple[str, str], before: Wear, after: Wear) -> None: ...
    @abstractmethod
    def _impair(self, link: str, before: Conditions, after: Conditions) -> None: ...
    @abstractmethod
    def journey_of(self, formation: str) -> driving.Journey | None: ...
    @abstractmethod
    def _set_off(self, formation: str, journey: driving.Journey) -> None: ...

    # Routers

    def show(self, router: str, topic: str, **options: object) -> Any:
        return self.ask(router, {"show": topic} | options)

    def tell(self, router: str, topic: str, /, **body: object) -> Any:
        return self.ask(router, {"set": topic, "to": body})

    def _power_up(self, router: str) -> None:
        if self.is_running(self._router(router)):
            raise LabError(f"the daemon of {router} is running")
        if router in self.state.scenario.bypassed:
            with self._rewiring() as scenario:
                scenario.bypassed.remove(router)

    def _set_numbers(self) -> None:
        for name, formation in self.state.scenario.formations.items():
            if formation.number:
                self.number(f"{name}{formation.cars[0]}", formation.number)

    def configure(self, router: str, **changes: object) -> None:
        """Merge settings into a router's file."""
        settings = tomllib.loads((self.folder / f"{router}.toml").read_text())
        self.write(f"{router}.toml", tomli_w.dumps(configs.merged(settings, changes)))

    def reload(self, router: str, **changes: object) -> Any:
        self.configure(router, **changes)
        return self.ask(router, {"do": "reload"})

    def number(self, router: str, number: str | None, formation: str | None = None) -> None:
        self.tell(router, "trains", number=number, formation=formation)

    def _router(self, name: str) -> str:
        if name not in (routers := self.state.scenario.routers):
            raise LabError(f"there is no router {name!r}; choose from {', '.join(routers)}")
        return name

    def settle(self) -> None:
        """Wait until all cars have found each other, and each radio link is up and measured."""
        state = self.state
        self.wait_for(lambda: self._cars_agree(state), "the cars to find each other", START_LIMIT_S)
        scenario, callers = state.scenario, set()
        for name, link in scenario.links.items():
            for far in link.far_ends:
                if self._should_work(state, name, far):
                    self.wait_for(
                        partial(self._is_measured, name, link.router, far), f"link {name}"
                    )
                    callers.add(link.router)
        for router in sorted(callers) if callers and self.is_running("ground") else ():
            self._ping_office(f"{router}-pc")

    def _should_work(self, state: State, name: str, far: str) -> bool:
        scenario, conditions = state.scenario, state.conditions[name]
        link = scenario.links[name]
        post_m = driving.post_of(self.journey_of, scenario, link.router, self.now)
        line_m = scenario.line.length if scenario.line else 0
        clear = conditions.loss < 50 and coverage.loss_at(link, far, post_m, line_m) < 0.5
        running = all(self.is_running(router) for router in (link.router, far))
        media = scenario.config.get(link.router, {}).get("media", {})
        is_anywhere = "stretches" not in media.get(name, {})
        return clear and running and is_anywhere and not conditions.cut and not conditions.load

    def _cars_agree(self, state: State) -> bool:
        routers = [car.router for car in state.scenario.cars if self.is_running(car.router)]
        views = {router: self.show(router, "formation") for router in routers}
        plugged: dict[str, set[bool]] = {router: set() for router in routers}
        cut = {hosts.plug_of(*name.split(":")) for name, wear in state.wear.items() if wear.cut}
        states = {
            hosts.plug_of(router, cable["interface"]): cable["state"]
            for router, view in views.items()
            for port in view["ports"]
            for cable in port.get("cables", ())
        }
        for plugs in cables(state.scenario):
            ends = [plug.partition("-")[0] for plug in plugs]
            if set(ends) <= views.keys() and cut.isdisjoint(plugs):
                one, other = (views[end] for end in ends)
                faulty = one["faults"] and other["faults"]
                if not faulty and one["topology_counter"] != other["topology_counter"]:
                    return False
                is_known = not (one["faults"] or other["faults"]) and states.keys() >= {*plugs}
                if is_known and any(states[plug] != "up" for plug in plugs):
                    return False
                for end, plug in zip(ends, plugs, strict=True):
                    plugged[end].add("-low" in plug)
        return all(
            sum(port["state"] in ("inside", "coupling") for port in view["ports"])
            == len(plugged[router])
            or view["faults"]
            for router, view in views.items()
        )

    def _is_measured(self, link: str, router: str, far: str) -> bool:
        """A car that stands by lends the link to its lead, unless either is too old for that."""
        cars = {car.router: car for car in self.state.scenario.cars}
        if router in cars and not self.show(router, "links"):
            if not (lead := self.lead_of(router)):
                return False
            if not (self._lends(router) and self._lends(lead)):
                return True
            link, router = f"{cars[router].formation}.{cars[router].number}.{link}", lead
        return all(
            any(
                (row["medium"], row["peer"], row["state"]) == (link, peer, "up")
                and row["rate_out_bps"]
                for row in self.show(each, "links")
            )
            for each, peer in ((router, far), (far, router))
        )

    def _lends(self, router: str) -> bool:
        try:
            self.show(router, "lending")
        except UserError:
            return False
        return True

    def lead_of(self, router: str) -> str | None:
        """The car that has a link up, of those that this one reaches in its formation."""
        view = self.show(router, "formation")
        [cars] = (each["cars"] for each in view["formations"] if not each["relative"])
        for name in (f"{view['formation']}{car}" for car in cars):
            with suppress(UserError):
                if any(row["state"] == "up" for row in self.show(name, "links")):
                    return name
        return None

    # Wiring

    @contextmanager
    def _rewiring(self) -> Iterator[Scenario]:
        state = self.state
        before = cables(state.scenario)
        yield state.scenario
        after = cables(state.scenario)
        for name, wear in list(
            state.wear.items()
        ):  # a cable that is unplugged takes its wear along
            near = hosts.plug_of(*name.split(":"))
            for plugs in (plugs for plugs in before - after if near in plugs):
                self._wear_out((plugs[0], plugs[1]), wear, Wear())
                del state.wear[name]
        self._rewire(before, after)
        self._save(state)

    def couple(self, one: str, other: str, *, crossed: bool = False) -> None:
        with self._rewiring() as scenario:
            if scenario.plug_at(one) == scenario.plug_at(other):
                raise LabError("an end cannot be coupled to itself")
            for end in (one, other):
                if any(end in pair for pair in scenario.couplings):
                    raise LabError(f"{end} is coupled already; uncouple it first")
            scenario.couplings.append((one, other))
            if crossed:
                scenario.crossed.append(scenario.plug_at(one).replace("-", ":"))

    def uncouple(self, one: str, other: str) -> None:
        """Part two formations. Given ends such as a:high, part only that coupling."""
        with self._rewiring() as scenario:
            kept = [
                pair
                for pair in scenario.couplings
                if not any(_names(one, a) and _names(other, b) for a, b in (pair, pair[::-1]))
            ]
            if kept == scenario.couplings:
                raise LabError(f"{one} and {other} are not coupled; `lab status` shows what is")
            parted = {end for pair in scenario.couplings if pair not in kept for end in pair}
            sides = {scenario.plug_at(end).replace("-", ":") for end in parted}
            scenario.crossed = [side for side in scenario.crossed if side not in sides]
            scenario.couplings = kept

    def cable(self, name: str, *, restore: bool = False, **changes: object) -> None:
        """Wear out or mend the inter-car cable at an interface such as "a1:high"."""
        state = self.state
        ends = ends_of(state.scenario, name)
        known = next((n for n in state.wear if hosts.plug_of(*n.split(":")) in ends), name)
        before = state.wear.pop(known, Wear())
        kept = {} if restore else before.model_dump()
        if known != name and kept.get("cut") in ("in", "out"):
            kept["cut"] = "in" if before.cut == "out" else "out"
        try:
            (after := Wear.model_validate(kept | changes)).conditions()
        except ValidationError as error:
            raise LabError("\n".join(f"--{f.key[0]}: {f}" for f in faults_in(error))) from None
        self._wear_out(ends, before, after)
        if after != Wear():
            state.wear[name] = after
        self._save(state)

    def bypass(self, router: str) -> None:
        """The router loses power, and its relay joins its two cables until it is started again."""
        if self._router(router) == "ground":
            raise LabError("only a car has a bypass relay; use `lab kill ground`")
        self.kill(router)
        with self._rewiring() as scenario:
            scenario.bypassed = sorted({*scenario.bypassed, router})

    def link(self, name: str, *, restore: bool = False, **changes: object) -> Conditions:
        """Change some of a radio link's conditions, starting from the scenario's if `restore`."""
        state = self.state
        link = state.scenario.links.get(name)
        if name not in state.conditions or (link and link.bare):
            radios = [name for name, link in state.scenario.links.items() if not link.bare]
            raise LabError(f"there is no radio link {name!r}; this lab has {radios or 'none'}")
        if link and link.is_played and changes.get("load"):
            raise LabError(f"--load: {name} plays a trace, which has other users' load in it")
        if link and link.shares and changes.keys() & {"rate", "rate_up", "buffer"}:
            raise LabError(f"{name} shares the queue of {link.shares}; change that link")
        before = state.conditions[name]
        base = usual(state.scenario, name) if restore else before
        try:
            after = state.conditions[name] = Conditions.model_validate(base.model_dump() | changes)
        except ValidationError as error:
            lines = [
                f"--{str(fault.key[0]).replace('_', '-')}: {fault}" for fault in faults_in(error)
            ]
            raise LabError("\n".join(lines)) from None
        self._save(state)
        self._impair(name, before, after)
        return after

    def move(self, formation: str, at_m: float | None, speed_kmh: float = 0) -> None:
        """Set a formation going, from a post or from where it is. A negative speed is up."""
        scenario = self.state.scenario
        if formation not in scenario.formations or not scenario.line:
            raise LabError(f"this lab has no formation {formation!r} on a [line]; try two-radios")
        before, now = self.journey_of(formation), self.now
        start_m = at_m if at_m is not None else before.post_at(now) if before else 0
        if not 0 <= start_m <= scenario.line.length:
            raise LabError(f"the line runs from 0k000m to {spell_post(scenario.line.length)}")
        journey = driving.Journey(
            start_m=start_m,
            velocity_mps=speed_kmh / 3.6,
            started=now,
            length_m=scenario.line.length,
        )
        self._set_off(formation, journey)
        # No real train is lifted to a post or starts at full speed, so a router would refuse both.
        report: dict[str, object] = {"speed_kmh": abs(speed_kmh), "force": True}
        if speed_kmh:
            report["direction"] = "down" if speed_kmh > 0 else "up"
        for car in scenario.cars:
            if car.formation == formation:
                with suppress(UserError):  # its daemon is stopped
                    usual = {"direction": self.show(car.router, "position")["direction"]}
                    post_m = driving.post_of(self.journey_of, scenario, car.router, self.now)
                    to = usual | report | {"post": round(post_m, 3)}
                    self.tell(car.router, "position", **to)


def usual(scenario: Scenario, link: str) -> Conditions:
    if link not in scenario.links:
        return Conditions()
    return Conditions(**scenario.links[link].model_dump(include=set(Conditions.model_fields)))


def _names(given: str, end: str) -> bool:
    return given in (end, end.partition(":")[0])
