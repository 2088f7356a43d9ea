"""A scenario file: formations, radio links, and settings for their routers. See docs/lab.md."""

import re
from ipaddress import IPv4Address, IPv4Interface
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from netlab.conditions import Conditions, Percent, Table
from netlab.namespaces import LabError
from netlab.script import Event
from netlab.traffic.workloads import Flow
from trainrouterd.config import railway, values
from trainrouterd.config.addressing import USUAL_PREFIX
from trainrouterd.config.document import Document
from trainrouterd.config.fields import OneOrMore
from trainrouterd.errors import SettingError

if TYPE_CHECKING:
    from trainrouterd.config.zones import ZoneNetwork

SCENARIOS = Path(__file__).parent.parent / "scenarios"
MAX_CARS = 100
MAIN, MAX_ZONES = "main", 16

GROUND_LAN = "198.51.100"
ZONE_LANS, FIRST_ZONE_LAN = "198.51", 101
WAYSIDE_LANS = "198.18"
LINK_NETWORK = "192.0.2"
TAKEN_NAMES = "lo", "lan", "low", "high", "low2", "high2", "local", "br0"

FormationName = Annotated[str, Field(pattern=r"^[a-z]{1,6}$")]
LinkName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,9}$")]
FlowName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_-]{0,19}$")]
HostName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9]{0,9}$")]


class Formation(Table):
    cars: Annotated[list[Annotated[int, Field(ge=1, le=255)]], Field(min_length=1)]
    mtu: Annotated[int, Field(ge=1280, le=9000)] = 1600
    cables: Literal[1, 2] = 1
    swapped: list[int] = []
    tap: list[int] = []
    number: str | None = None
    car_length: Annotated[float, BeforeValidator(railway.length)] | None = None
    """Without it, all the cars are at the formation's post."""

    def behind_m(self, car: int) -> float:
        """How far a car is from the high end's, which has the formation's post."""
        return (self.car_length or 0) * self.cars[::-1].index(car)

    def interfaces(self, side: str) -> list[str]:
        return [side, f"{side}2"][: self.cables]


Post = Annotated[float, BeforeValidator(railway.post)]


class Cell(Table):
    router: str
    start: Post
    end: Post


class Edge(Table):
    """Toward a cell's edge the loss rises to `loss`, and half the `gap` short of it, to all."""

    length: Annotated[float, Field(gt=0)] = 1
    loss: Percent = 0
    gap: Annotated[float, Field(ge=0)] = 0


class Fade(Table):
    start: Post
    end: Post
    loss: Percent
    ramp: Annotated[float, Field(gt=0)] = 1


def generator_in(source: str) -> tuple[str, float] | None:
    """The kind and the rate in such as "cellular:6mbit". Anything else names a file."""
    kind, colon, rate = source.partition(":")
    return (kind, values.bit_rate(rate)) if colon and kind in ("cellular", "steady") else None


class Playback(Table):
    up: str
    down: str
    start: Annotated[float, Field(ge=0, le=1e7)] = 0
    queue: Annotated[int, Field(ge=1, le=20_000)] = 500

    @field_validator("up", "down")
    @classmethod
    def _is_source(cls, source: str, info: ValidationInfo) -> str:
        """A file is looked for beside the scenario's."""
        return source if generator_in(source) or not info.context else str(info.context / source)


class Link(Conditions):
    router: str
    """The end that calls."""
    to: OneOrMore[str] = ["ground"]
    cells: Annotated[list[Cell], Field(max_length=12)] = []
    edge: Edge = Edge()
    roaming: Annotated[float, Field(gt=0, le=10_000)] | None = None
    """The train hears one cell at a time, and none for so many ms when it changes."""
    fades: list[Fade] = []
    bare: bool = False
    trace: Playback | None = None
    shares: str | None = None
    """Another link, whose queue and trace carry this one's packets too."""

    @model_validator(mode="after")
    def _trace_stands_alone(self) -> Self:
        if self.shares and (self.trace or self.rate or self.rate_up or self.buffer):
            raise ValueError("a link that shares another's cell has no trace, rate or buffer")
        if self.is_played and (
            self.cells or self.fades or self.bare or self.load or len(self.to) != 1
        ):
            raise ValueError(
                "a link with a trace has one far end, and no cells, fades, load or bare"
            )
        return self

    @property
    def is_played(self) -> bool:
        return bool(self.trace or self.shares)

    @property
    def far_ends(self) -> list[str]:
        return list(dict.fromkeys(cell.router for cell in self.cells)) or self.to


class Line(Table):
    length: Annotated[float, BeforeValidator(railway.length), Field(ge=100, le=1_000_000)]


class Terminal(Table):
    """One more on a wayside or ground router's LAN."""

    router: str
    host: Annotated[int, Field(ge=11, le=254)]
    run: str | None = None


def _zone_network(text: str) -> "ZoneNetwork":
    """`score --against` runs this file with releases that have no zones."""
    from trainrouterd.config.zones import read_network

    return read_network(text)


class Zone(Table):
    """In each router, its interface has its name. Its other settings go in `config`."""

    network: str
    guests: bool = False
    ground: Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,19}$")] | None = None
    """The name of its terminal on the ground. Without one, it has no port there."""
    cars: list[int] | None = None
    """Those with a port: all, but only the first for a consist network."""

    @field_validator("network")
    @classmethod
    def _is_network(cls, network: str) -> str:
        return str(_zone_network(network))

    @property
    def plan(self) -> "ZoneNetwork":
        return _zone_network(self.network)

    def cars_in(self, formation: Formation) -> list[int]:
        if self.cars is not None:
            return [car for car in formation.cars if car in self.cars]
        return formation.cars if self.guests or self.plan.has_car else formation.cars[:1]

    def terminal_in(self, car: int) -> IPv4Interface:
        """Host 10 of the car's network; or of its /24 within the formation's, if that has room."""
        network = self.plan.in_car(car)
        offset = (car << 8) + 10 if (car << 8) < network.num_addresses else 9 + car
        offset = 10 if self.plan.has_car else offset
        return IPv4Interface((network[min(offset, network.num_addresses - 2)], network.prefixlen))


class ZoneTerminal(NamedTuple):
    router: str
    zone: str
    address: IPv4Interface

    @property
    def gateway(self) -> IPv4Address:
        return self.address.network[1]


class Freight(Table):
    """Trains that stand side by side on one radio channel."""

    trains: dict[HostName, Annotated[int, Field(ge=1, le=MAX_CARS)]]
    """Each host's name, and its number of cars."""
    range: Annotated[int, Field(ge=1, le=20)] = 4
    sensors: list[int] = []

    @property
    def first_lists(self) -> dict[str, list[str]]:
        numbers = count(1)
        return {host: [f"r{next(numbers)}" for _ in range(n)] for host, n in self.trains.items()}

    @property
    def nodes(self) -> list[str]:
        relays = [relay for relays in self.first_lists.values() for relay in relays]
        return [*relays, *(f"s{number}" for number in self.sensors), *self.trains]


class Car(NamedTuple):
    formation: str
    number: int

    @property
    def router(self) -> str:
        return f"{self.formation}{self.number}"

    @property
    def terminal(self) -> str:
        return f"{self.router}-pc"


class Lan(NamedTuple):
    terminal: str
    network: str
    """Its first three bytes."""
    router_host: int = 1


class Scenario(Table):
    formations: dict[FormationName, Formation] = {}
    couplings: list[tuple[str, str]] = []
    crossed: list[str] = []
    """Sides such as "a2:high", whose two cables are exchanged."""
    bypassed: list[str] = []
    waysides: Annotated[
        list[Annotated[str, Field(pattern=r"^w\d{1,2}$")]], Field(max_length=20)
    ] = []
    links: Annotated[dict[LinkName, Link], Field(max_length=16)] = {}
    grounds: Annotated[int, Field(ge=1, le=4)] = 1
    office: HostName = "office"
    terminals: Annotated[dict[HostName, Terminal], Field(max_length=20)] = {}
    zones: Annotated[dict[LinkName, Zone], Field(max_length=MAX_ZONES)] = {}
    freight: Freight | None = None
    seed: int = 1
    line: Line | None = None
    releases: dict[str, str] = {}
    """The version or commit that a router runs, where that is not the checkout."""
    config: dict[str, dict[str, Any]] = {}
    events: Annotated[list[Event], Field(max_length=10_000)] = []
    stalls: list[str] = []
    """Routers that are frozen for a moment now and then, as on a busy server."""
    traffic: Annotated[dict[FlowName, Flow], Field(max_length=1000)] = {}
    tcp_buffer: str | None = None
    """The most that any host's TCP may keep, each way."""

    @field_validator("tcp_buffer")
    @classmethod
    def checked_buffer(cls, size: str | None) -> str | None:
        if size is not None and not 2e5 <= values.size(size) <= 256e6:
            raise ValueError("give from 200 kB to 256 MB")
        return size

    @property
    def tcp_buffer_bytes(self) -> int | None:
        return round(values.size(self.tcp_buffer)) if self.tcp_buffer else None

    @field_validator("config")
    @classmethod
    def _finds_includes(cls, config: dict[str, dict[str, Any]], info: ValidationInfo) -> Any:
        """They are looked for beside the scenario."""
        for settings in config.values():
            if info.context and isinstance(settings.get("include"), str):
                settings["include"] = str(info.context / settings["include"])
        return config

    @property
    def cars(self) -> list[Car]:
        return [Car(name, car) for name, each in self.formations.items() for car in each.cars]

    @property
    def routers(self) -> list[str]:
        nodes = self.freight.nodes if self.freight else []
        return [car.router for car in self.cars] + list(self.fixed_lans) + nodes

    @property
    def fixed_lans(self) -> dict[str, Lan]:
        """Of each wayside or ground router. The ground routers share the office's."""
        lans = {
            name: Lan(f"{name}-pc", f"{WAYSIDE_LANS}.{int(name[1:])}") for name in self.waysides
        }
        for host in range(1, self.grounds * bool(self.links) + 1):
            lans[f"ground{host}" if host > 1 else "ground"] = Lan(self.office, GROUND_LAN, host)
        return lans

    @property
    def ground_routers(self) -> list[str]:
        return [name for name in self.fixed_lans if name not in self.waysides]

    @property
    def terminal_lans(self) -> dict[str, tuple[str, str]]:
        """Each terminal's router and address."""
        found = {car.terminal: (car.router, f"10.64.{car.number}.10") for car in self.cars}
        for router, lan in self.fixed_lans.items():
            found.setdefault(lan.terminal, (router, f"{lan.network}.10"))
        for name, each in self.terminals.items():
            found[name] = each.router, f"{self.fixed_lans[each.router].network}.{each.host}"
        return found | {n: (t.router, str(t.address.ip)) for n, t in self.zone_terminals.items()}

    @property
    def zone_terminals(self) -> dict[str, ZoneTerminal]:
        found = {}
        for index, (name, zone) in enumerate(self.zones.items()):
            for car in self.cars:
                if car.number in zone.cars_in(self.formations[car.formation]):
                    address = zone.terminal_in(car.number)
                    found[f"{car.router}-{name}"] = ZoneTerminal(car.router, name, address)
            if zone.ground and self.links:
                address = IPv4Interface(f"{ZONE_LANS}.{FIRST_ZONE_LAN + index}.10/24")
                found[zone.ground] = ZoneTerminal("ground", name, address)
        return found

    def zone_of(self, terminal: str) -> str:
        own = self.zone_terminals.get(terminal)
        return own.zone if own else MAIN

    def car_of(self, terminal: str) -> Car | None:
        router = self.terminal_lans[terminal][0]
        return next((car for car in self.cars if car.router == router), None)

    def offset_of(self, terminal: str) -> int:
        """Of a terminal on board: how far it is from the start of its formation's addresses."""
        zone, address = self.zones.get(self.zone_of(terminal)), self.terminal_lans[terminal][1]
        return int(IPv4Address(address)) & (int(zone.plan.whole.hostmask) if zone else 0xFFFF)

    def link_address(self, name: str, host: str) -> str:
        """Each link is a /28: its far ends from 1, and the end that calls at 14."""
        link = self.links[name]
        place = 14 if host == link.router else 1 + link.far_ends.index(host)
        return f"{LINK_NETWORK}.{16 * list(self.links).index(name) + place}"

    def block(self, formation: str) -> str:
        whole = [zone.plan.whole.prefixlen for zone in self.zones.values() if not zone.plan.has_car]
        prefix = min([USUAL_PREFIX, *whole])
        return f"100.{64 + list(self.formations).index(formation)}.0.0/{prefix}"

    def plug_at(self, end: str) -> str:
        """The cable at an end such as "a:high": the router's name and its side."""
        match = re.fullmatch(r"(\w+):(low|high)", end)
        if not match or match[1] not in self.formations:
            raise LabError(
                f"{end!r} is no end; write FORMATION:low or FORMATION:high, as in a:high"
            )
        cars = self.formations[match[1]].cars
        return f"{match[1]}{cars[0] if match[2] == 'low' else cars[-1]}-{match[2]}"

    @model_validator(mode="after")
    def _hangs_together(self) -> Self:
        cars = [car.router for car in self.cars]
        if len(set(cars)) != len(cars) or len(cars) > MAX_CARS:
            raise ValueError(f"a lab has up to {MAX_CARS} cars, each listed once")
        if self.freight and (self.cars or self.links or len(self.routers) > 2 * MAX_CARS):
            raise ValueError(f"freight: it needs a lab of its own, of up to {2 * MAX_CARS} hosts")
        if not self.routers:
            raise ValueError("a lab needs a router; add [formations], or [links]")
        for name, terminal in self.terminals.items():
            if terminal.router not in self.fixed_lans or name in (*self.routers, self.office):
                raise ValueError(f"terminals.{name}: give a new name, and a wayside or the ground")
        self._check_zones()
        if not set(self.bypassed) <= set(cars):
            raise ValueError("bypassed: list only the routers of cars")
        if not set(self.crossed) <= {f"{car}:{side}" for car in cars for side in ("low", "high")}:
            raise ValueError("crossed: list sides of cars, as in a2:high")
        plugs = [self.plug_at(end) for pair in self.couplings for end in pair]
        if len(set(plugs)) != len(plugs):
            raise ValueError("couplings: an end can be coupled only once")
        for name, link in self.links.items():
            if name in TAKEN_NAMES:
                raise ValueError(f"links.{name}: that name is taken")
            if link.router not in self.routers or not set(link.far_ends) <= self.fixed_lans.keys():
                raise ValueError(
                    f"links.{name}: it must lead from a router to a wayside or the ground"
                )
            if link.shares and not (link.shares in self.links and self.links[link.shares].trace):
                raise ValueError(f"links.{name}.shares: name a link that has a trace")
            if link.roaming and not link.cells:
                raise ValueError(f"links.{name}: roaming needs cells")
            if (link.cells or link.fades) and not (self.line and link.router in cars):
                raise ValueError(f"links.{name}: cells and fades need a car, and a [line]")
        for name in sorted(set(self.stalls) - set(self.routers)):
            raise ValueError(f"stalls: there is no router {name!r}")
        for name, flow in self.traffic.items():
            if len({flow.sender, flow.receiver} & self.terminal_lans.keys()) != 2:
                raise ValueError(f"traffic.{name}: name two of {', '.join(self.terminal_lans)}")
        for name in self.releases.keys() - set(self.routers):
            raise ValueError(f"releases.{name}: name one of {', '.join(self.routers)}")
        for name in self.config.keys() - {"all", "cars", "hosts", *self.routers}:
            raise ValueError(f'config.{name}: name a router, "cars" or "all"')
        return self

    def _check_zones(self) -> None:
        hosts = [*self.routers, self.office, *self.terminals, *(car.terminal for car in self.cars)]
        hosts += [
            f"{car.router}-{name}" for car in self.cars for name in self.zones if name != "pc"
        ]
        for name, zone in self.zones.items():
            if name in (*TAKEN_NAMES, *self.links, MAIN, "pc"):
                raise ValueError(f"zones.{name}: that name is taken")
            if zone.ground in (*hosts, "wiring"):
                raise ValueError(f"zones.{name}.ground: give its terminal a new name")
            hosts += filter(None, [zone.ground])


def faults_in(error: ValidationError) -> list[SettingError]:
    return [
        SettingError(finding["loc"], finding["msg"].removeprefix("Value error, "))
        for finding in error.errors()
    ]


def load(name_or_path: str) -> Scenario:
    known = {path.stem: path for path in SCENARIOS.glob("*.toml")}
    path = known.get(name_or_path, Path(name_or_path))
    if not path.exists():
        raise LabError(f"no scenario {name_or_path!r}; name a file or {', '.join(sorted(known))}")
    document = Document(path)
    try:
        return Scenario.model_validate(document.data, context=path.absolute().parent)
    except ValidationError as error:
        raise document.error(faults_in(error)) from None
