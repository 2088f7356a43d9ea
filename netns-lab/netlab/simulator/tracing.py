"""Follows one packet through a simulation, by the routers' own captures and explanations."""

import struct
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from netlab.namespaces import LabError
from netlab.simulator.flows import Running, Stream
from netlab.simulator.simulation import Simulation
from netlab.simulator.stand_ins import WALL_ZERO_S
from netlab.traffic.workloads import Flow
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import Capture

STEP_S, WATCHED_S, LEAD_S = 0.001, 5, 1e-6
_BLOCK = struct.Struct(
    "=4xIIIII4x"
)  # its size, the port, the time in two halves, the packet's size
_WAY = struct.Struct("=I8x")  # at the block's end
_PACKET = struct.Struct("!xBHH3xB2x4s4sH")
INBOUND = 1


class Sighting(NamedTuple):
    time: float
    router: str
    port: str
    is_inbound: bool
    packet: bytes

    @property
    def key(self) -> tuple[int, ...]:
        """What no router changes: the identification, the protocol and the port."""
        _, _, identification, protocol, _, _, port = _PACKET.unpack_from(self.packet)
        return identification, protocol, port


def wanted(text: str, plan: Mapping[str, Flow], seconds: int) -> tuple[str, float]:
    name, _, at = text.partition("@")
    if name not in plan:
        raise LabError(f"--packet: write FLOW@SECOND, with one of {', '.join(plan)}")
    first, last = plan[name].start, plan[name].start + plan[name].length_s(seconds)
    with suppress(ValueError):
        if first <= float(at) < last:
            return name, float(at)
    raise LabError(f"--packet: write {name}@SECOND, from {first:g} to before {last:g}")


def follow(sim: Simulation, flows: Mapping[str, Running], name: str, at: float) -> dict[str, Any]:
    """The first packet that the flow's sender sends from then on."""
    sim.run_until(sim.began + at - LEAD_S)
    if isinstance(flow := flows.get(name), Stream):
        number = min(bisect_left(flow.plan.times_s, sim.now - flow.began), len(flow.plan.sizes) - 1)
        sim.run_until(flow.began + flow.plan.times_s[number] - LEAD_S)
    taps, before, end = Taps(sim), _drops(sim), sim.now + WATCHED_S
    first, steps = None, list[dict[str, Any]]()
    while sim.now < end:
        sim.run(STEP_S)
        for seen in taps.take():
            if not first and name in flows and _is_from(seen, flows[name]):
                first, end = seen, seen.time + WATCHED_S
            if first and seen.key == first.key:
                steps.append(_step(sim, seen))
    taps.close()
    if not first:
        raise LabError(f"--packet: no packet of {name} reached a router within {WATCHED_S} s")
    receiver = sim.scenario.terminal_lans[flows[name].flow.receiver][0]
    arrivals = [
        s["at"] for s in steps if (s["router"], s["way"], s["port"]) == (receiver, "out", "local")
    ]
    return {
        "flow": name,
        "size": len(first.packet),
        "steps": steps,
        "delay_ms": round(1000 * (arrivals[0] - steps[0]["at"]), 3) if arrivals else None,
        "drops_meanwhile": {} if arrivals else dict(_drops(sim) - before),
    }


def _is_from(seen: Sighting, flow: Running) -> bool:
    *_, source, _, port = _PACKET.unpack_from(seen.packet)
    is_ours = port in flow.ports and int.from_bytes(source) == flow.ends.sender.address
    return is_ours and seen.is_inbound and seen.port == "local"


def _step(sim: Simulation, seen: Sighting) -> dict[str, Any]:
    """A router that takes it in says what it would do. One that sends it says how links stand."""
    step: dict[str, Any] = {
        "at": round(seen.time - sim.began, 6),
        "router": seen.router,
        "way": "in" if seen.is_inbound else "out",
        "port": seen.port,
        "says": [],
    }
    tos, size, _, protocol, source, destination, port = _PACKET.unpack_from(seen.packet)
    with suppress(UserError):
        if seen.is_inbound and seen.port not in sim.scenario.links:
            asked = {
                "source": str(IPv4Address(source)),
                "destination": str(IPv4Address(destination)),
            }
            ports = {"source_port": port, "destination_port": port}
            told = sim.show(
                seen.router,
                "explain",
                dscp=tos >> 2,
                protocol=protocol,
                size=size,
                **asked,
                **ports,
            )
            step["says"] = [f"{each['stage']}: {each['says']}" for each in told["steps"]]
        elif not seen.is_inbound and seen.port not in ("local", "low", "high"):
            step["says"] = list(map(_standing, sim.show(seen.router, "links")))
    return step


def _standing(link: dict[str, Any]) -> str:
    figures = {
        "round trip {:.0f} ms": link["round_trip_ms"],
        "queue {:.0f} ms": link["queued_ms"],
        "{:.1f} Mbit/s": link["rate_out_bps"] and link["rate_out_bps"] / 1e6,
        "{:.1%} loss": link["loss_out"],
    }
    known = [form.format(value) for form, value in figures.items() if value is not None]
    return f"{link['medium']} to {link['peer']}: {', '.join([link['state'], *known])}"


def _drops(sim: Simulation) -> Counter[str]:
    counts: Counter[str] = Counter()
    for router in sim.scenario.routers:
        with suppress(UserError):
            counts.update(
                {f"{router} {r['reason']}": r["packets"] for r in sim.show(router, "drops")}
            )
    for name, radio in sim.network.radios.items():
        for way, pipes in radio.pipes.items():
            counts[f"the queue of {name}, {way}"] = sum(pipe.channel.dropped for pipe in pipes)
    return counts


class Taps:
    """A capture on every port of every router that is running."""

    def __init__(self, sim: Simulation) -> None:
        self._capture = Capture()
        self._ports = [
            (daemon.name, name, port)
            for daemon in sim.network.daemons.values()
            if daemon.router
            for name, port in daemon.router.ports.by_name.items()
        ]
        for number, (_, _, port) in enumerate(self._ports):
            port.capture, port.capture_interface = self._capture, number

    def close(self) -> None:
        for _, _, port in self._ports:
            port.capture = None

    def take(self) -> Iterator[Sighting]:
        blocks, at = self._capture.take(), 0
        while at < len(blocks):
            size, number, high, low, length = _BLOCK.unpack_from(blocks, at)
            [way] = _WAY.unpack_from(blocks, at + size - _WAY.size)
            time = ((high << 32 | low) - WALL_ZERO_S * 10**6) / 1e6
            packet, at = blocks[at + _BLOCK.size : at + _BLOCK.size + length], at + size
            if length >= _PACKET.size:
                router, port, _ = self._ports[number]
                yield Sighting(time, router, port, way == INBOUND, packet)
