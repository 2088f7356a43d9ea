"""A scenario under the simulated clock. What can be done to a lab can be done to it."""

import asyncio
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from ipaddress import IPv4Network
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from cryptography import x509

from netlab.conditions import Conditions, Wear
from netlab.engine.core import Clock, kernel_capsule, run_nowhere
from netlab.namespaces import LabError
from netlab.scenario import Scenario
from netlab.script import Event, events_of
from netlab.simulator import flows
from netlab.simulator.daemon import Daemon
from netlab.simulator.network import Network, number_of
from netlab.stage import Stage, State, usual
from netlab.traffic.workloads import Flow
from netlab.wiring import configs, coverage, driving
from netlab.wiring.cables import Cables, cables
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import use_kernel
from trainrouterd.limits.sensors import changes_in
from trainrouterd.system import edges

LOOK_S = 0.02
PORTS = range(10_000, 30_000)  # below those of the routers' own sockets
USUAL_S, FOREVER_S = 3600, 1e7
MEMORY_DISK = Path("/dev/shm")

T = TypeVar("T")


class Line(NamedTuple):
    """Of a router's log."""

    time: float
    router: str
    level: int
    text: str


class Simulation(Stage, logging.Handler):
    """Use it in a `with`, one at a time. Without `routers`, there are only the links."""

    def __init__(self, scenario: Scenario, *, routers: bool = True) -> None:
        logging.Handler.__init__(self)
        if scenario.freight or scenario.releases:
            lacks = "freight trains" if scenario.freight else "other releases"
            raise LabError(f"the simulator runs no {lacks}; use `lab up` for this scenario")
        self.scenario = scenario = scenario.model_copy(deep=True)
        for formation in scenario.formations.values():
            formation.tap = []
        conditions = {name: usual(scenario, name) for name in scenario.links}
        self._state = State(scenario=scenario, conditions=conditions)
        self._has_routers, self._parts = routers, ExitStack()
        self._certificates: dict[str, x509.Certificate] = {}
        self._journeys: dict[str, driving.Journey] = {}
        self._neighbours: dict[str, list[flows.Running]] = {}
        self._ports = cycle(PORTS)
        self._events: Iterator[Event] = iter(())
        self._next_event: Event | None = None
        self.clock, self.began, self.log = Clock(), 0.0, list[Line]()
        self.network = Network(scenario, self.clock)

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            place = MEMORY_DISK if MEMORY_DISK.is_dir() else None
            self.folder = Path(parts.enter_context(tempfile.TemporaryDirectory(dir=place)))
            self._take_over_process(parts)
            self.network.rewire(set(), cables(self.scenario))
            for name, link in self.scenario.links.items():
                self._impair(name, Conditions(), link)
                if link.cells or link.fades:
                    line_m = self.scenario.line.length if self.scenario.line else 0
                    self._cover(name, coverage.Reception(link, line_m))
            if self._has_routers:
                configs.write_all(self.folder, self.scenario)
                self.start_routers(
                    *(r for r in self.scenario.routers if r not in self.scenario.bypassed)
                )
                self._set_numbers()
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.close()

    def _take_over_process(self, parts: ExitStack) -> None:
        if edges.stand_ins is not None:
            raise LabError("another simulation is running in this process")
        logger = logging.getLogger("trainrouterd")
        parts.callback(setattr, logger, "propagate", logger.propagate)
        parts.callback(logger.setLevel, logger.level)
        parts.callback(logger.removeHandler, self)
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        parts.callback(self._give_process_back)
        next(iter(self.network.daemons.values())).box.run_here()
        use_kernel(kernel_capsule())

    def _give_process_back(self) -> None:
        try:
            for daemon in self.network.daemons.values():
                daemon.box.is_mute = True
            for daemon in self.network.daemons.values():
                daemon.kill()
        finally:
            self.clock.clear()
            changes_in.cache_clear()
            use_kernel(None)
            run_nowhere()
            edges.stand_ins = Daemon.running = None
            asyncio._set_running_loop(None)

    def emit(self, record: logging.LogRecord) -> None:
        router = Daemon.running.name if Daemon.running else ""
        text = self.format(record).replace(f"{self.folder}/", "")
        self.log.append(Line(self.now, router, record.levelno, text))

    # Time

    @property
    def now(self) -> float:
        return self.clock.now

    def run(self, seconds: float) -> None:
        self.run_until(self.now + seconds)

    def run_until(self, time: float) -> None:
        while (event := self._next_event) and self.began + event.at <= time:
            self.clock.run_until(self.began + event.at)
            self._next_event = next(self._events, None)
            event.happen(self)
        self.clock.run_until(time)

    def wait_for(self, condition: Callable[[], T | None], what: str, limit_s: float = 30) -> T:
        deadline = self.now + limit_s
        while not (result := condition()):
            if self.now > deadline:
                raise LabError(f"gave up after {limit_s:g} s of waiting for {what}")
            self.run(LOOK_S)
        return result

    def replay(self) -> float:
        """Begin the traces and the events."""
        self.began, self._events = self.now, events_of(self.scenario)
        self._next_event = next(self._events, None)
        self.network.replay(self._state.conditions)
        return self.began

    def end_events(self) -> None:
        self._next_event = None

    # Traffic

    def send(
        self, flow: Flow, seconds: float = USUAL_S, *, name: str = "", by: str | None = None
    ) -> flows.Running:
        """Begin a flow now. `by` is a link to send it on with no tunnel, up if it is from a car."""
        if by:
            near, far = self.network.radios[by].ends[:2]
            is_up = self.scenario.terminal_lans[flow.sender][0] not in self.scenario.fixed_lans
            one, other = (near, far) if is_up else (far, near)
            ends = flows.Ends(one, other, other.address, one.address)
        else:
            pair = flow.sender, flow.receiver
            one, other = (self.network.terminals[each] for each in pair)
            ends = flows.Ends(one, other, self.address(*pair), self.address(*pair[::-1]))
        ends = ends._replace(buffer_bytes=self.scenario.tcp_buffer_bytes)
        seed, seconds = f"{self.scenario.seed} {name}", min(seconds, flow.seconds or seconds)
        return flows.KINDS[flow.kind](self.clock, flow, ends, self._ports, seconds, seed)

    def send_all(
        self, plan: Mapping[str, Flow], seconds: float, by: str | None = None
    ) -> dict[str, flows.Running]:
        """Each is put in the result when its time comes."""

        def begin(name: str, flow: Flow) -> None:
            running[name] = self.send(flow, flow.length_s(seconds), name=name, by=by)

        running: dict[str, flows.Running] = {}
        for name, flow in plan.items():
            if not flow.start:
                begin(name, flow)
            elif flow.length_s(seconds):
                self.clock.call_at(self.now + flow.start, partial(begin, name, flow))
        return running

    def address(self, sender: str, receiver: str) -> int:
        """As the sender knows it: along the train if that is joined, and else by the ground."""
        own = number_of(self.scenario.terminal_lans[receiver][1])
        if not (car := self.scenario.car_of(receiver)):
            return own
        network, near = (
            IPv4Network(self.scenario.block(car.formation)),
            self.scenario.car_of(sender),
        )
        if near and near.formation == car.formation:
            return own
        with suppress(UserError):
            rows = self.show(near.router, "formation")["formations"] if near else []
            joined = [row["addresses"] for row in rows if row["name"] == car.formation]
            leased = self.show("ground", "trains") if not joined and self.scenario.links else []
            blocks = [row["block"] for row in leased if row["formation"] == car.formation]
            network = IPv4Network(next(filter(None, joined + blocks), network))
        return int(network[0]) + self.scenario.offset_of(receiver)

    def _ping_office(self, terminal: str) -> None:
        for ends in ((terminal, self.scenario.office), (self.scenario.office, terminal)):
            flow = Flow(kind="datagrams", sender=ends[0], receiver=ends[1], per_s=5, size=56)
            pings = self.send(flow, 20)
            assert isinstance(pings, flows.Stream)
            self.wait_for(partial(_has_come, pings), f"a ping from {ends[0]}", 20)
            pings.stop()

    # As a stage

    @property
    def state(self) -> State:
        return self._state.model_copy(deep=True)

    def _save(self, state: State) -> None:
        self._state = state

    def write(self, name: str, text: str) -> None:
        (self.folder / name).write_text(text)

    def daemon(self, router: str) -> Daemon:
        return self.network.daemons.get(router) or self.network.daemons[self._router(router)]

    def ask(self, router: str, request: dict[str, Any]) -> Any:
        return self.daemon(router).ask(request)

    def is_running(self, router: str) -> bool:
        return router in self.network.daemons and self.daemon(router).router is not None

    def start_routers(self, *routers: str) -> None:
        for router in routers if self._has_routers else ():
            self._power_up(router)
            try:
                self.daemon(router).start(self.folder / f"{router}.toml", self._certificates)
            except UserError as error:
                text = str(error).replace(f"{self.folder}/", "")
                raise LabError(f"the daemon of {router} does not start:\n{text}") from None

    def kill(self, router: str) -> None:
        self.daemon(router).kill()

    def freeze(self, router: str) -> None:
        if self.is_running(self.daemon(router).name):
            self.daemon(router).freeze()

    def thaw(self, router: str) -> None:
        self.daemon(router).thaw()

    def _rewire(self, before: Cables, after: Cables) -> None:
        self.network.rewire(before, after)

    def _wear_out(self, ends: tuple[str, str], before: Wear, after: Wear) -> None:
        self.network.wear_out(ends, after)

    def _impair(self, link: str, before: Conditions, after: Conditions) -> None:
        self.network.impair(link, self._state.conditions)
        if before.neighbour == after.neighbour:
            return
        for running in self._neighbours.pop(link, ()):
            running.stop()
        near, far = self.network.radios[link].ends[:2]
        for way in after.neighbours_ways:
            one, other = (near, far) if way == "up" else (far, near)
            flow = Flow(kind="transfer", sender="", receiver="")
            ends = flows.Ends(one, other, other.address, one.address)
            running = flows.Transfer(self.clock, flow, ends, self._ports, FOREVER_S, "")
            self._neighbours.setdefault(link, []).append(running)

    # Along the line

    def journey_of(self, formation: str) -> driving.Journey | None:
        return self._journeys.get(formation)

    def _set_off(self, formation: str, journey: driving.Journey) -> None:
        is_first, self._journeys[formation] = formation not in self._journeys, journey
        if is_first:
            self.clock.call_at(self.now + driving.PERIOD_S, partial(self._give_fixes, formation))

    def _post_of(self, router: str) -> float:
        return driving.post_of(self.journey_of, self.scenario, router, self.now)

    def _give_fixes(self, formation: str) -> None:
        speed_kmh = 3.6 * abs(self._journeys[formation].velocity_at(self.now))
        for car in (car for car in self.scenario.cars if car.formation == formation):
            latitude, longitude = driving.degrees_at(self._post_of(car.router))
            with suppress(UserError):
                self.tell(
                    car.router,
                    "position",
                    latitude=latitude,
                    longitude=longitude,
                    speed_kmh=speed_kmh,
                )
        self.clock.call_at(self.now + driving.PERIOD_S, partial(self._give_fixes, formation))

    def _cover(self, name: str, reception: coverage.Reception) -> None:
        post_m = self._post_of(self.scenario.links[name].router)
        self.network.cover(name, reception.losses(post_m, self.now))
        self.clock.call_at(self.now + LOOK_S, partial(self._cover, name, reception))


def _has_come(stream: flows.Stream) -> bool:
    return stream.lost < stream.datagrams.sent
