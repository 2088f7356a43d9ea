"""A running lab, and everything that can be done to it."""

import os
import shlex
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from netlab import releases
from netlab.conditions import Conditions, Wear
from netlab.namespaces import LabError, Namespaces, daemon_folder, wait_for
from netlab.scenario import GROUND_LAN, Scenario
from netlab.stage import START_LIMIT_S, Stage, State, usual
from netlab.wiring import configs, driving, freight, hosts, modems, radio
from netlab.wiring.cables import Cables, cables, rewire, wear_out
from trainrouterd.api.client import ask
from trainrouterd.errors import UserError

LAST_LINES = 40

T = TypeVar("T")


class Lab(Namespaces, Stage):
    @property
    def state(self) -> State:
        try:
            return State.model_validate_json((self.folder / "state.json").read_bytes())
        except OSError:
            raise LabError(f"lab {self.name} is not up; start it with `lab up SCENARIO`") from None

    def _save(self, state: State) -> None:
        self.write("state.json", state.model_dump_json())

    @property
    def now(self) -> float:
        return monotonic()

    def wait_for(self, condition: Callable[[], T | None], what: str, limit_s: float = 30) -> T:
        return wait_for(condition, what, limit_s)

    def up(self, scenario: Scenario, *, routers: bool = True) -> None:
        """Build the scenario, and return once traffic flows. A failure leaves nothing behind.

        Without `routers`, there are only the hosts and their links.
        """
        if self.hosts():
            raise LabError(f"lab {self.name} is up; run `lab down`, or set another LAB_NAME")
        try:
            self.destroy()
            self.folder.mkdir(parents=True, mode=0o700)
            (self.folder / "daemons").symlink_to(daemon_folder())
            for router, release in scenario.releases.items():
                self._install(router, release)
            conditions = {name: usual(scenario, name) for name in scenario.links}
            self._save(State(scenario=scenario, conditions=conditions))
            hosts.build(self, scenario)
            rewire(self, set(), cables(scenario))
            for name, link in scenario.links.items():
                if not link.bare and not link.is_played:
                    radio.connect(self, name, link)
            modems.build(self, scenario)
            for name, link in scenario.links.items():
                self._follow_neighbour(name, link)
            if not routers:
                return
            configs.write_all(self.folder, scenario)
            if scenario.freight:
                freight.build(self, scenario, scenario.freight)
                self._marshal(scenario.freight.first_lists, Conditions())
            last = self.state.lists.keys()  # a host's first round should find its relays running
            self.start_routers(
                *(r for r in scenario.routers if r not in {*scenario.bypassed, *last})
            )
            self.start_routers(*last)
            self._set_numbers()
            self.settle()
            for name, terminal in scenario.terminals.items():
                if terminal.run:
                    self.start(name, name, *shlex.split(terminal.run))
        except BaseException as error:
            error.add_note(self.last_words())
            self.destroy()
            raise

    @contextmanager
    def running(self, scenario: Scenario, *, routers: bool = True) -> Iterator["Lab"]:
        self.destroy()
        self.up(scenario, routers=routers)
        try:
            yield self
        except Exception as error:
            error.add_note(self.last_words())
            raise
        finally:
            self.destroy()

    def last_words(self) -> str:
        """The end of each log, which goes when the lab does."""
        logs = {path.stem: path.read_text(errors="replace") for path in self.folder.glob("*.log")}
        return "\n".join(
            f"{name}: {line}"
            for name, text in sorted(logs.items())
            for line in text.splitlines()[-LAST_LINES:]
        )

    # Routers

    def ask(self, router: str, request: dict[str, Any]) -> Any:
        return ask(self.folder / f"{router}.sock", request)

    def is_running(self, router: str) -> bool:
        return bool(self.pid(router, router))

    def start_routers(self, *routers: str) -> None:
        for router in routers:
            self._power_up(router)
            daemon = self.programs(router) / "trainrouterd"
            self.start(router, router, daemon, "--config", self.folder / f"{router}.toml")
        for router in routers:
            wait_for(partial(self._answers, router), f"{router} to start", START_LIMIT_S)

    def kill(self, router: str) -> None:
        self.stop(self._router(router), router, signal.SIGKILL)

    def freeze(self, router: str) -> None:
        self._signal(router, signal.SIGSTOP)

    def thaw(self, router: str) -> None:
        self._signal(router, signal.SIGCONT)

    def _signal(self, router: str, how: signal.Signals) -> None:
        if pid := self.pid(self._router(router), router):
            os.kill(pid, how)

    def upgrade(self, router: str, release: str | None = None) -> None:
        """Restart it as the checkout or as a release, with its config and state as they are."""
        self._install(self._router(router), release)
        self.stop(router, router)
        state = self.state
        state.scenario.releases.pop(router, None)
        if release:
            state.scenario.releases[router] = release
        self._save(state)
        self.start_routers(router)

    def _install(self, router: str, release: str | None) -> None:
        programs = releases.built(release).programs if release else None
        (link := self.folder / f"{router}.daemons").unlink(missing_ok=True)
        if programs:
            link.symlink_to(programs)

    def _answers(self, router: str) -> bool:
        if not self.pid(router, router):
            raise LabError(f"the daemon of {router} has stopped:\n{self.log(router).read_text()}")
        try:
            self.show(router, "about")
        except UserError:
            return False
        return True

    def settle(self) -> None:
        super().settle()
        for host in self.state.lists:
            wait_for(partial(self._has_collected, host), f"{host}'s cars", START_LIMIT_S)

    def _ping_office(self, terminal: str) -> None:
        self.run(terminal, "ping", "-c", 1, "-w", 20, "-i", 0.2, f"{GROUND_LAN}.10")

    def _has_collected(self, host: str) -> bool:
        cars = self.show(host, "consist")["cars"]
        return bool(cars) and all(
            car["state"] == "heard" or not self.pid(car["relay"], car["relay"]) for car in cars
        )

    # Wiring

    def _rewire(self, before: Cables, after: Cables) -> None:
        rewire(self, before, after)

    def _wear_out(self, ends: tuple[str, str], before: Wear, after: Wear) -> None:
        wear_out(self, ends, before, after)

    def link(self, name: str, *, restore: bool = False, **changes: object) -> Conditions:
        if self.state.lists and changes.keys() - {"loss"}:
            raise LabError(
                f"a freight lab's one link is {freight.INTERFACE}, and takes only --loss"
            )
        return super().link(name, restore=restore, **changes)

    def _impair(self, link: str, before: Conditions, after: Conditions) -> None:
        if (state := self.state).lists:
            self._marshal(state.lists, after)
            return
        if state.scenario.links[link].is_played:
            modems.ask(self, "follow")
        else:
            radio.change(self, link, state.scenario.links[link], before, after)
        if before.neighbour != after.neighbour:
            self._follow_neighbour(link, after)

    def _follow_neighbour(self, link: str, conditions: Conditions) -> None:
        self.stop(hosts.WIRING, f"{link}-neighbour")
        if conditions.neighbour:
            self.start_own(hosts.WIRING, f"{link}-neighbour", "neighbour", link)

    def journey_of(self, formation: str) -> driving.Journey | None:
        return driving.journey_of(self, formation)

    def _set_off(self, formation: str, journey: driving.Journey) -> None:
        driving.set_off(self, formation, journey)

    def replay(self) -> float:
        """Begin the traces and the events again. Returns when that was, by the monotonic clock."""
        scenario = self.state.scenario
        is_played = any(link.trace for link in scenario.links.values())
        if not (is_played or scenario.events or scenario.stalls):
            raise LabError("no link of this lab has a trace; try the scenario carriers")
        self.stop(hosts.WIRING, "script")
        began = float(modems.ask(self, "replay")) if is_played else monotonic()
        if scenario.events or scenario.stalls:
            self.start_own(hosts.WIRING, "script", "script", began)
        return began

    def use(self) -> Any:
        """By link and way, since `replay`: each second's `bytes`, and the packets `dropped`."""
        return modems.ask(self, "use")

    def unplug(self, name: str) -> None:
        radio.unplug(self, name, self.state.scenario.links[name])

    def plug(self, name: str) -> None:
        scenario = self.state.scenario
        link = scenario.links[name]
        radio.plug(self, name, link, scenario.link_address(name, link.router))

    def shunt(self, one: str, other: str) -> None:
        """Two freight cars, named by their relays, change places."""
        state = self.state
        self._marshal(freight.swapped(state.lists, one, other), state.conditions[freight.INTERFACE])

    def _marshal(self, lists: freight.Lists, conditions: Conditions) -> None:
        state = self.state
        assert state.scenario.freight
        state.lists, state.conditions[freight.INTERFACE] = lists, conditions
        self._save(state)
        freight.marshal(self, state.scenario.freight, lists, conditions.loss)
