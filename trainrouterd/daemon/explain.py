"""Says what this router would do with a packet now, and why. Its steps follow the fast path's."""

import struct
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PlainValidator, ValidationError

from trainrouterd.api.calls import Options
from trainrouterd.config import values
from trainrouterd.config.addressing import Plan
from trainrouterd.config.fields import Address, Port
from trainrouterd.config.models import Config, TrafficClass
from trainrouterd.config.wording import one_line
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import Pipeline
from trainrouterd.fastpath.reasons import MEANINGS
from trainrouterd.formation.service import FormationService
from trainrouterd.limits.service import LimitService

if TYPE_CHECKING:
    from trainrouterd.ritp.service import RitpService

HOW = {"duplicate": "duplicated", "bond": "bonded", "cheap bond": "bonded over the cheapest links"}
UNBONDED = {"bond": "rate", "cheap bond": "cost"}


class Question(Options):
    source: Address
    destination: Address
    dscp: Annotated[int, PlainValidator(values.dscp)] = 0
    protocol: Annotated[int, PlainValidator(values.protocol)] = 17
    source_port: Port = 49152
    destination_port: Port = 49152
    size: Annotated[int, Field(ge=20, le=65535)] = 100

    def packet(self) -> bytearray:
        addresses = self.source.packed + self.destination.packed
        header = struct.pack("!BBH4xBB2x", 0x45, self.dscp << 2, 40, 64, self.protocol) + addresses
        checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
        ports = struct.pack("!HH16x", self.source_port, self.destination_port)
        return bytearray(header[:10] + checksum.to_bytes(2) + header[12:] + ports)


class DroppedError(Exception):
    def __init__(self, reason: str, detail: str | None = None) -> None:
        super().__init__(detail or MEANINGS[reason])
        self.reason = reason


@dataclass
class Outcome:
    """The addresses are those that the packet has when it arrives."""

    source: IPv4Address
    destination: IPv4Address
    traffic_class: str | None = None
    priority: int = 0
    ports: list[str] = field(default_factory=list)
    steps: list[dict[str, str]] = field(default_factory=list)

    def say(self, stage: str, text: str) -> None:
        self.steps.append({"stage": stage, "says": text})


@dataclass
class Explainer:
    config: Config
    pipeline: Pipeline
    formation: FormationService | None
    ritp: "RitpService | None"
    limits: LimitService

    async def explain(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            asked = Question.model_validate({k: v for k, v in request.items() if k != "show"})
        except ValidationError as error:
            raise UserError(one_line(error, Question)) from None
        outcome, reason = Outcome(asked.source, asked.destination), None
        try:
            if self.formation and self.config.formation:
                self._on_board(asked, outcome, self.formation, self.config.formation.plan)
            else:
                self._by_the_line(asked, outcome)
            self._limit(asked, outcome)
        except DroppedError as error:
            outcome.say("drop", f"{error.reason}: {error}")
            outcome.ports, reason = [], error.reason
        return {
            "dropped": reason,
            "class": outcome.traffic_class,
            "source": str(outcome.source),
            "destination": str(outcome.destination),
            "ports": outcome.ports,
            "steps": outcome.steps,
        }

    def _on_board(
        self, asked: Question, outcome: Outcome, car: FormationService, plan: Plan
    ) -> None:
        block: IPv4Network | None = getattr(self.ritp and self.ritp.control, "block", None)
        own, is_from_train = plan.formation(0), plan.overlaps(IPv4Network(asked.source))
        if asked.destination.is_multicast:
            raise UserError("only unicast can be explained; [multicast] says how far a group goes")
        if not is_from_train and block and asked.destination in block:
            outcome.destination = own[int(asked.destination) - int(block[0])]
            outcome.say(
                "rewrite", f"from the ground, the destination becomes {outcome.destination}"
            )
        elif not is_from_train and asked.destination not in own:
            raise DroppedError("spoofed_source")
        if plan.overlaps(IPv4Network(outcome.destination)):
            self._along_train(outcome, car.directory(), plan)
            return self._between_cars(asked, outcome, car)
        if not any(asked.destination in network for network in self.config.ritp.routes):
            raise DroppedError("no_route", "it is not in ritp.routes")
        if asked.source not in own:
            raise DroppedError(
                "misaddressed",
                "another formation's packets go to its own lead, which may borrow our radios",
            )
        view, radio = car.directory(), car.discovery.radio_car()
        if radio and radio != view["car"]:
            outcome.ports = [_side_toward(radio, view)]
            outcome.say("route", f"by {outcome.ports[0]} to car {radio}, which leads")
            return self._between_cars(asked, outcome, car)
        if not self.ritp or not block:
            raise DroppedError("no_medium" if self.ritp else "no_route", "no radio is connected")
        if (offset := int(asked.source) - int(own[0])) >= block.num_addresses:
            raise DroppedError("out_of_range", f"the block {block} does not cover that car")
        use = self._classify(asked, outcome)
        outcome.source = block[offset]
        outcome.say("rewrite", f"toward the ground, the source becomes {outcome.source}")
        return self._choose(outcome, use, None)

    def _along_train(self, outcome: Outcome, view: dict[str, Any], plan: Plan) -> None:
        _, second, car, _ = outcome.destination.packed
        relative = second - plan.offset
        there = next((each for each in view["formations"] if each["relative"] == relative), None)
        if not there or car not in there["cars"]:
            raise DroppedError("no_car" if there else "no_formation")
        side = _side_toward(car, view) if not relative else "high" if relative > 0 else "low"
        outcome.ports = [side]
        outcome.say("route", f"by {side} to car {car} of formation {there['name']}")
        if relative:
            sign = -1 if there["orientation"] == "turned" else 1
            for name in ("source", "destination"):
                first, second, *rest = getattr(outcome, name).packed
                seen = sign * (second - plan.offset - relative)
                setattr(
                    outcome, name, IPv4Address(bytes([first, (plan.offset + seen) % 256, *rest]))
                )
            outcome.say(
                "rewrite", f"the couplings make it {outcome.source} to {outcome.destination}"
            )

    def _between_cars(self, asked: Question, outcome: Outcome, car: FormationService) -> None:
        ports = [port for port in car.describe()["ports"] if port["side"] in outcome.ports]
        if ports and (classifier := self.pipeline.low.classifier):
            classes = [(None, TrafficClass()), *self.config.classes.items()]
            outcome.traffic_class, rules = classes[classifier.classify(asked.packet())]
            found = outcome.traffic_class or "no class"
            outcome.say("class", f"{found} matches: priority {rules.priority} between cars")
        for cables in (port["cables"] for port in ports if len(port["cables"]) > 1):
            states = " and ".join(f"{each['interface']} ({each['state']})" for each in cables)
            outcome.say("cables", f"a copy goes by each of {states}")

    def _by_the_line(self, asked: Question, outcome: Outcome) -> None:
        from trainrouterd.ritp.routing.network import Network

        network = self.ritp and self.ritp.control
        assert isinstance(network, Network)
        served = list(map(str, self.config.ritp.serves)) or ["0.0.0.0/0"]
        own: dict[str, Any] = {"to": None, "networks": served, "by": ["local"]}
        routes = [
            (IPv4Network(each), row)
            for row in [own, *network.describe()]
            for each in row["networks"]
            if asked.destination in IPv4Network(each)
        ]
        if not routes:
            raise DroppedError("no_route")
        prefix, route = max(routes, key=lambda each: (each[0].prefixlen, bool(each[1]["by"])))
        if not route["by"]:
            raise DroppedError("no_medium", f"{prefix} is {route['to']}'s, which is out of reach")
        outcome.say("route", f"{prefix} is behind {route['to'] or 'this router'}")
        if not route["to"]:
            outcome.ports = ["local"]
        elif route["kind"] == "train":
            if any(asked.source in block for block in network.trains.blocks.values()):
                if ground := network.ground_between_trains():
                    outcome.say("route", "it is from a train, so the ground's firewall decides")
                elif not self.config.ritp.between_trains:
                    raise DroppedError("between_trains")
                if ground and self.config.role == "wayside":
                    [by] = (row["by"][0] for row in network.describe() if row["to"] == ground)
                    return self._choose(outcome, self._classify(asked, outcome), by)
            use, view = self._classify(asked, outcome), network.view(route["to"])
            firm = view.all_firm if view else {}
            exits = firm.get(use) or firm.get(UNBONDED.get(use, "rate"), ())
            outcome.ports = [medium for router, medium in exits if router == self.config.name]
            chosen = ", ".join(f"{medium} at {router}" for router, medium in exits)
            outcome.say("media", f"the train has chosen {chosen}")
            self._pass_quotas(outcome, route["to"])
            outcome.say("rewrite", "on board, the destination becomes the formation's own address")
        else:
            self._choose(outcome, self._classify(asked, outcome), route["by"][0])
        return None

    def _classify(self, asked: Question, outcome: Outcome) -> Any:
        assert self.pipeline.ritp
        number = self.pipeline.ritp.classifier.classify(asked.packet())
        outcome.traffic_class, rules = [(None, TrafficClass()), *self.config.classes.items()][
            number
        ]
        outcome.priority = rules.priority
        found = f"{outcome.traffic_class} is the first that matches" if number else "none matches"
        how = HOW.get(rules.use, f"switched by {rules.prefer}")
        outcome.say(
            "class", f"{found}: {how}{', resent' * rules.resend}, priority {rules.priority}"
        )
        if asked.size > self.config.ritp.mtu:
            outcome.say(
                "size", f"over ritp.mtu, {self.config.ritp.mtu}: fragmented, or refused if DF"
            )
        return rules.use

    def _choose(self, outcome: Outcome, use: str, peer: str | None) -> None:
        assert self.ritp
        links = self.ritp.links()
        if use in UNBONDED and not any(use in link["chosen_for"] for link in links):
            use = UNBONDED[use]
            outcome.say("media", f"no bond leads there, so it is switched by {use}")
        barred = False
        for link in links:
            if peer in (None, link["peer"]):
                worst = link["worst_priority"]
                is_barred = worst is not None and outcome.priority > worst
                chosen = use in link["chosen_for"]
                barred |= chosen and is_barred
                chosen &= not is_barred
                outcome.ports += [link["medium"]] * chosen
                figures = link["state"]
                if link["rate_out_bps"] is not None:
                    figures += (
                        f", {link['rate_out_bps'] / 1e6:.1f} Mbit/s, {link['loss_out']:.1%} loss"
                    )
                if worst is not None:
                    figures += f", past its quota, with no priority worse than {worst}"
                verb = "takes" if chosen else "passes over"
                outcome.say("media", f"it {verb} {link['medium']} to {link['peer']}: {figures}")
        if not outcome.ports:
            raise DroppedError("over_quota" if barred else "no_medium")

    def _pass_quotas(self, outcome: Outcome, formation: str) -> None:
        """Toward a train, on this router's own links."""
        assert self.ritp
        peers = self.ritp.control.peers.values()
        peer = next((each for each in peers if each.holder.formation == formation), None)
        for terms in (each.terms for each in peer.adjacencies.values()) if peer else ():
            medium, worst = terms.key.medium, terms.worst_priority
            if medium in outcome.ports and worst is not None and outcome.priority > worst:
                outcome.say(
                    "media", f"{medium} is past its quota, with no priority worse than {worst}"
                )
                outcome.ports.remove(medium)
                if not outcome.ports:
                    raise DroppedError("over_quota")

    def _limit(self, asked: Question, outcome: Outcome) -> None:
        name, steps = self.limits.sensor_named(asked.source), len(outcome.steps)
        if name in self.limits.table.removed:
            raise DroppedError("sensor_removed")
        for port in outcome.ports:
            own = [
                each
                for each in self.limits.limits
                if port in each.port and asked.source in each.source
            ]
            if limit := max(own, key=lambda each: each.source.prefixlen, default=None):
                rate = f"{limit.rate.value:,.0f} {'bit' if limit.rate.in_bits else 'packets'}/s"
                outcome.say("limit", f"on {port}, each source in {limit.source} may send {rate}")
            if port in self.limits.capacities:
                rank = f"by the rank of sensor {name}" if name else "last, as it is no sensor"
                outcome.say("limit", f"it shares the capacity of {port} {rank}")
        if len(outcome.steps) == steps:
            outcome.say("limit", "none applies")


def _side_toward(car: int, view: dict[str, Any]) -> str:
    cars = next(each["cars"] for each in view["formations"] if not each["relative"])
    return (
        "local"
        if car == view["car"]
        else "high"
        if cars.index(car) > cars.index(view["car"])
        else "low"
    )
