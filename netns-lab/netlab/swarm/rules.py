"""Runs a scenario with its own traffic, and checks what must always hold."""

import logging
import math
import traceback
from bisect import bisect_left
from collections.abc import Iterator
from itertools import chain, pairwise, permutations, takewhile
from typing import NamedTuple

from netlab.namespaces import LabError
from netlab.scenario import MAIN, Scenario
from netlab.script import events_of
from netlab.simulator.flows import Running, Stream, Transfer
from netlab.simulator.simulation import Simulation
from netlab.stage import State, usual
from netlab.swarm.zones import may_hear
from netlab.traffic.workloads import Flow
from trainrouterd.config.models import TrafficClass

USED_WITHIN_S, LOST_BY_CHANCE = 30, 4
STARVED_S, STARVED_SHARE, LEAST_DATAGRAMS, FED_TIMES = 10, 0.25, 10, 10
PROMPT_S = 2  # what comes later may only have outwaited a fault
LIFETIME_SLACK_S = 0.3  # a shorter pause of a router goes unnoticed
CALM_S = 70  # after the last flow, by when nothing should be held
MOST_HELD_BYTES, MOST_LEFT_BYTES = 64 << 20, 0
MOST_TIMERS = 2000  # for each router
LOOK_S = 5

Span = tuple[float, float]


class Breach(NamedTuple):
    rule: str
    text: str


def length_of(scenario: Scenario) -> float:
    ends = [flow.start + (flow.seconds or math.inf) for flow in scenario.traffic.values()]
    if not ends or max(ends) == math.inf:
        raise LabError("to be checked, a scenario needs [traffic], with `seconds` in each flow")
    return max(ends)


def check(scenario: Scenario) -> Breach | None:
    """The first. A scenario that cannot be played raises `LabError`."""
    try:
        with Simulation(scenario) as sim:
            return next(Watch(sim).run(), None)
    except LabError:
        raise
    except Exception:
        return Breach("no exception", traceback.format_exc(limit=-4))


class Watch:
    def __init__(self, sim: Simulation) -> None:
        self._sim, self._scenario, self._seconds = sim, sim.scenario, length_of(sim.scenario)
        self._working: dict[str, list[Span]] = {name: [] for name in sim.scenario.formations}

    def run(self) -> Iterator[Breach]:
        sim = self._sim
        sim.run(LOOK_S)
        self._classes = list(
            next(
                d for d in sim.network.daemons.values() if d.router
            ).process.config.classes.values()
        )
        sim.replay()
        flows = sim.send_all(self._scenario.traffic, self._seconds)
        events = takewhile(lambda event: event.at < self._seconds, events_of(self._scenario))
        changes = {0.0, *(event.at for event in events)}
        for at in sorted({*changes, *range(0, math.ceil(self._seconds), LOOK_S)}):
            sim.run_until(sim.began + at)
            yield from self._memory(MOST_HELD_BYTES, "")
            if at in changes:
                self._note_what_works(sim.state, at)
        sim.run_until(sim.began + self._seconds)
        self._calm_down()
        yield from self._memory(MOST_LEFT_BYTES, ", long after the last traffic")
        for line in (line for line in sim.log if line.level >= logging.ERROR):
            yield Breach(
                "no exception", f"{line.router}, at {line.time - sim.began:.2f} s: {line.text}"
            )
        yield from self._strays(flows)
        streams = {name: flow for name, flow in flows.items() if isinstance(flow, Stream)}
        for name, stream in streams.items():
            if stream.datagrams.twice:
                yield Breach("once", f"{stream.datagrams.twice} of {name} came twice")
            if stream.lost < stream.datagrams.sent and not self._may_pass(stream.flow):
                yield Breach("zones", f"{name} came from {stream.flow.sender}")
            yield from chain(self._lifetime(name, stream), self._contact(name, stream))
        for better, worse in permutations(flows, 2):
            if better in streams:
                yield from self._priority(better, streams[better], worse, flows[worse])

    def _may_pass(self, flow: Flow) -> bool:
        return may_hear(self._scenario, flow.sender, flow.receiver)

    def _strays(self, flows: dict[str, Running]) -> Iterator[Breach]:
        """A flow that is meant for another zone may reach a host of its own with that address."""
        scenario = self._scenario
        for name, terminal in self._sim.network.terminals.items():
            for packet in terminal.strays:
                owners = [n for n in flows if int.from_bytes(packet[22:24]) in flows[n].ports]
                text = f"a packet of {', '.join(owners)} came to {name}"
                if flow := flows[owners[0]].flow if owners else None:
                    zones = {scenario.zone_of(each) for each in (flow.sender, flow.receiver, name)}
                    if not may_hear(scenario, flow.sender, name):
                        yield Breach("zones", text)
                    elif len(zones) > 1:
                        continue
                yield Breach("right formation", text)

    def _calm_down(self) -> None:
        """In steps, so that it ends as soon as nothing is held."""
        sim, end = self._sim, self._sim.now + CALM_S
        sim.end_events()
        for router in self._scenario.routers:
            sim.thaw(router)
        sim.run(LOOK_S)
        while sim.now < end and next(self._memory(MOST_LEFT_BYTES, ""), None):
            sim.run(LOOK_S)

    def _class_of(self, flow: Flow) -> TrafficClass:
        """By its DSCP alone."""
        fitting = (each for each in self._classes if not each.dscp or flow.dscp in each.dscp)
        return next(fitting, TrafficClass())

    def _memory(self, most_bytes: int, when: str) -> Iterator[Breach]:
        daemons, at = self._sim.network.daemons, self._sim.now - self._sim.began
        for name, daemon in daemons.items():
            if (
                daemon.router
                and (held := daemon.router.ports.pipeline.memory.held_bytes) > most_bytes
            ):
                yield Breach(
                    "memory", f"{name} holds {held:,} bytes of packets at {at:.0f} s{when}"
                )
        if when and (timers := self._sim.clock.waiting) > MOST_TIMERS * len(daemons):
            yield Breach("memory", f"{timers:,} timers are set{when}")

    # A link that works is used

    def _note_what_works(self, state: State, at: float) -> None:
        for formation, spans in self._working.items():
            worked = bool(spans) and spans[-1][1] == self._seconds
            if (works := self._works(state, formation)) and not worked:
                spans.append((at, self._seconds))
            elif worked and not works:
                spans[-1] = spans[-1][0], at

    def _works(self, state: State, formation: str) -> bool:
        """Whether its cars and cables are well, with one way to the ground that has no fault."""
        scenario, daemons = self._scenario, self._sim.network.daemons

        def is_well(router: str) -> bool:
            is_held_up = daemons[router].is_frozen and router not in scenario.stalls
            return self._sim.is_running(router) and not is_held_up

        def reaches_ground(router: str) -> bool:
            return is_well(router) and (
                router == "ground"
                or any(
                    state.conditions[name] == usual(scenario, name) and reaches_ground(link.to[0])
                    for name, link in scenario.links.items()
                    if link.router == router and not (link.cut or link.cells or link.fades)
                )
            )

        cars = [car.router for car in scenario.cars if car.formation == formation]
        is_whole = not any(name.partition(":")[0] in cars for name in state.wear)
        return is_whole and all(map(is_well, cars)) and any(map(reaches_ground, cars))

    def _contact(self, name: str, stream: Stream) -> Iterator[Breach]:
        flow = stream.flow
        scenario, ends = self._scenario, {flow.sender, flow.receiver}
        cars = [car for car in map(scenario.car_of, ends) if car]
        has_ground = "ground" in {scenario.terminal_lans[each][0] for each in ends}
        if not (cars and has_ground and self._may_pass(flow)) or ends & scenario.terminals.keys():
            return
        formation = cars[0].formation
        times = [flow.start + at for at in stream.plan.times_s]
        came = [at for at, delay in zip(times, stream.delays_s, strict=False) if delay < math.inf]
        for begin, end in self._working[formation]:
            begin, end = max(begin, flow.start), min(end, flow.start + stream.seconds)
            for one, other in pairwise([begin, *(at for at in came if begin < at < end), end]):
                if other - one > USED_WITHIN_S + LOST_BY_CHANCE / flow.per_s:
                    text = f"nothing of {name} came from {one:.1f} to {other:.1f} s"
                    yield Breach("a link that works is used", text)

    # Nothing comes past its lifetime

    def _lifetime(self, name: str, stream: Stream) -> Iterator[Breach]:
        """A router cannot know how long a packet has spent in a link, so that time is allowed."""
        flow, lifetime_s = stream.flow, self._class_of(stream.flow).lifetime
        if not lifetime_s or self._scenario.office not in (flow.sender, flow.receiver):
            return
        for at, delay_s in zip(stream.plan.times_s, stream.delays_s, strict=False):
            if lifetime_s + LIFETIME_SLACK_S < delay_s < math.inf:
                seconds = slice(int(flow.start + at), int(flow.start + at + delay_s) + 1)
                in_links_s = 2 * self._sim.network.slowest_s(seconds)
                if delay_s > lifetime_s + LIFETIME_SLACK_S + in_links_s:
                    text = f"{name}'s packet of {flow.start + at:.2f} s took {delay_s:.2f} s"
                    yield Breach("lifetime", f"{text}; its lifetime is {lifetime_s:g} s")

    # A better priority never starves behind a worse

    def _priority(self, name: str, stream: Stream, rival: str, other: Running) -> Iterator[Breach]:
        ours, theirs = stream.flow, other.flow
        if (ours.sender, ours.receiver) != (theirs.sender, theirs.receiver):
            return
        if self._scenario.zone_of(ours.sender) != MAIN:  # its marks may count for nothing
            return
        if self._class_of(ours).priority >= self._class_of(theirs).priority:
            return
        within_s = min(self._class_of(ours).lifetime or math.inf, PROMPT_S)
        first = math.ceil(max(ours.start, theirs.start))
        last = min(ours.start + stream.seconds, theirs.start + other.seconds)
        for begin in range(first, int(last) - STARVED_S + 1):
            offered, came, count = _volume(stream, begin, begin + STARVED_S)
            # The worse must have been fed in both halves, or a link may just have been down.
            halves = (begin + part * STARVED_S / 2 for part in (0, 1))
            fed = 2 * min(_volume(other, at, at + STARVED_S / 2, within_s)[1] for at in halves)
            if (
                count >= LEAST_DATAGRAMS
                and came < STARVED_SHARE * offered
                and fed > FED_TIMES * offered
            ):
                text = f"from {begin} s, {came / offered:.0%} of {name} came in {STARVED_S} s"
                yield Breach("priority", f"{text}, beside {fed / 1000:,.0f} kB of {rival}")


def _volume(
    flow: Running, begin: float, end: float, within_s: float = math.inf
) -> tuple[float, float, int]:
    """Of what was sent in that time: its bytes, those that came so soon, and its datagrams."""
    begin, end = begin - flow.flow.start, end - flow.flow.start
    if isinstance(flow, Stream):
        first, last = (bisect_left(flow.plan.times_s, each) for each in (begin, end))
        sizes, delays_s = flow.plan.sizes[first:last], flow.datagrams.delays_s[first:last]
        came = sum(size for size, s in zip(sizes, delays_s, strict=True) if s < within_s)
        return sum(sizes), came, last - first
    came = sum(flow.rates_bps[int(begin) : int(end)]) // 8 if isinstance(flow, Transfer) else 0
    return came, came, 0
