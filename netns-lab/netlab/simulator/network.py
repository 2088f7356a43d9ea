"""A scenario's LANs, cables and links, as the lab wires them."""

from ipaddress import IPv4Address
from itertools import count
from random import Random

from netlab.conditions import WAYS, Conditions, Wear
from netlab.engine.core import (
    Carrier,
    Channel,
    Clock,
    Event,
    Interface,
    Lan,
    Load,
    Pipe,
    Reach,
    Terminal,
    Trace,
)
from netlab.scenario import Scenario
from netlab.simulator.daemon import Daemon
from netlab.wiring import modems
from netlab.wiring.cables import Cables
from netlab.wiring.hosts import plugs_of
from netlab.wiring.played import TICK_S, Played
from netlab.wiring.radio import burst_bytes
from trainrouterd.config import values

ETHERNET_BYTES = 14
CABLE_BYTES = ETHERNET_BYTES + 20  # we carry an IPv4 header in place of IPv6's
LINK_MTU = 1500
LOAD_BYTES = 1428
# What the lab leaves unshaped goes as fast as its cores allow. Here it must have some rate.
UNSHAPED_LINK_BPS, UNSHAPED_CABLE_BPS, UNSHAPED_QUEUE_BYTES = 1e9, 1e8, 1 << 22


def number_of(address: str) -> int:
    return int(IPv4Address(address))


class Radio:
    """One link. `reaches` are by far end and way, and `ends` are terminals at its interfaces."""

    def __init__(self) -> None:
        self.pipes: dict[str, list[Pipe]] = {way: [] for way in WAYS}
        self.reaches: dict[tuple[str, str], Reach] = {}
        self.ends: list[Terminal] = []
        self.loads: list[Event] = []


class Network:
    def __init__(self, scenario: Scenario, clock: Clock) -> None:
        self._scenario, self._clock = scenario, clock
        homes = {car.router: car.terminal for car in scenario.cars}
        homes |= {router: lan.terminal for router, lan in scenario.fixed_lans.items()}
        lans = {terminal: Lan() for terminal in homes.values()}
        self.daemons = {
            router: Daemon(router, clock, lans[home], scenario.seed)
            for router, home in homes.items()
        }
        self.terminals: dict[str, Terminal] = {}
        for name, (router, address) in scenario.terminal_lans.items():
            lan = self.daemons[router].lan
            if own := scenario.zone_terminals.get(name):
                lan = Lan()
                for each in [router] if scenario.car_of(name) else scenario.ground_routers:
                    self.daemons[each].zones[own.zone] = lan
            self.terminals[name] = terminal = Terminal(clock, number_of(address), lan)
            lan.hosts[terminal.address] = terminal

        self._plugs: dict[str, tuple[Daemon, Interface]] = {}
        self._cables: dict[str, Pipe] = {}  # by the plug that each leads from
        addresses = count(1)
        for car in scenario.cars:
            daemon, mtu = self.daemons[car.router], scenario.formations[car.formation].mtu
            for plug, name in plugs_of(scenario, car).items():
                daemon.box.interfaces[name] = made = Interface(
                    daemon.box, next(addresses), mtu, True
                )
                self._plugs[plug] = daemon, made

        self.traces = modems.traces_of(scenario)
        self.played = Played(scenario, self.traces)
        self.radios = {name: self._connect(name) for name in scenario.links}

    def _chance(self, *names: object) -> Random:
        return Random(" ".join(map(str, (self._scenario.seed, *names))))

    # Links

    def _connect(self, name: str) -> Radio:
        link, radio, carrier = self._scenario.links[name], Radio(), Carrier()

        def interface(router: str) -> Interface:
            box, address = self.daemons[router].box, self._scenario.link_address(name, router)
            box.interfaces[name] = Interface(box, number_of(address), LINK_MTU, False)
            return box.interfaces[name]

        def pipe(way: str, to: Interface) -> Pipe:
            if link.is_played:
                made = Pipe(self._clock, self.played.channels[name][way], to, TICK_S)
            else:
                chance = self._chance(name, way, to.address)
                made = Pipe(self._clock, Channel(chance, way, carrier, ETHERNET_BYTES), to)
            radio.pipes[way].append(made)
            return made

        near = interface(link.router)
        down = pipe("down", near)
        for router in link.far_ends:
            far = interface(router)
            for way, through, one, other in (
                ("up", pipe("up", far), near, far),
                ("down", down, far, near),
            ):
                reach = Reach(through, self._chance(name, router, way))
                radio.reaches[router, way] = one.reaches[other.address] = reach
                if not one.host:
                    one.host = end = Terminal(self._clock, one.address, reach)
                    radio.ends.append(end)
        return radio

    def impair(self, name: str, conditions: dict[str, Conditions]) -> None:
        radio, own = self.radios[name], conditions[name]
        if self._scenario.links[name].is_played:
            self.played.follow(conditions, self._clock.now)
        else:
            for way, pipes in radio.pipes.items():
                for pipe in pipes:
                    self._shape(pipe, own, way, UNSHAPED_LINK_BPS)
        while radio.loads:
            radio.loads.pop().cancel()
        if own.load:
            rate_bps = values.bit_rate(own.load)
            radio.loads += [Load(each, LOAD_BYTES, rate_bps) for each in radio.reaches.values()]
        self._follow()

    def _shape(self, pipe: Pipe, conditions: Conditions, way: str, otherwise_bps: float) -> None:
        rate_bps = conditions.rate_bps(way)
        pipe.channel.impair(conditions)
        pipe.channel.play(Trace.of_rates([rate_bps or otherwise_bps]), 0, self._clock.now)
        if rate_bps:
            burst = 0 if conditions.batch else burst_bytes(rate_bps)
            pipe.channel.limit(size=conditions.queue_bytes(way), burst=burst)
        else:
            pipe.channel.limit(size=UNSHAPED_QUEUE_BYTES)
        pipe.follow()

    def replay(self, conditions: dict[str, Conditions]) -> None:
        self.played.replay(conditions, self._clock.now)
        for pipe in (*self._pipes(), *self._cables.values()):
            pipe.channel.count_from(self._clock.now)
        self._follow()

    def _pipes(self) -> list[Pipe]:
        return [p for radio in self.radios.values() for way in WAYS for p in radio.pipes[way]]

    def _follow(self) -> None:
        for pipe in self._pipes():
            pipe.follow()

    def slowest_s(self, seconds: slice) -> float:
        """The longest that any link or cable took over a packet, in those seconds."""
        pipes = [*self._pipes(), *self._cables.values()]
        return max(max(pipe.channel.slowest_s[seconds], default=0) for pipe in pipes)

    def cover(self, name: str, losses: dict[str, float]) -> None:
        for (router, _), reach in self.radios[name].reaches.items():
            reach.passing = 1 - losses[router]

    # Cables

    def rewire(self, before: Cables, after: Cables) -> None:
        for plug in sorted(plug for plugs in before - after for plug in plugs):
            self._cables.pop(plug).far = None
            self._plugs[plug][1].reaches.clear()
            self._plugs[plug][0].note_carrier()
        for plugs in sorted(after - before):
            for near, far in (plugs, plugs[::-1]):
                channel = Channel(self._chance(near, self._clock.now), "up", None, CABLE_BYTES)
                channel.count_from(self.played.began)
                self._cables[near] = pipe = Pipe(self._clock, channel, self._plugs[far][1])
                self._shape(pipe, Conditions(), "up", UNSHAPED_CABLE_BPS)
                self._plugs[near][1].reaches[0] = pipe
                self._plugs[near][0].note_carrier()

    def wear_out(self, ends: tuple[str, str], wear: Wear) -> None:
        for plug, way in zip(ends, ("out", "in"), strict=True):
            cut = "both" if wear.cut in (way, "both") else None
            conditions = wear.conditions().model_copy(update={"cut": cut})
            self._shape(self._cables[plug], conditions, "up", UNSHAPED_CABLE_BPS)
