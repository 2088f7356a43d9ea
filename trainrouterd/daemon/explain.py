"""Says what this router would do with a packet now: the pipeline's dry run, put into words."""

import struct
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PlainValidator, ValidationError

from trainrouterd.api.calls import Options
from trainrouterd.config import values, zone_plan
from trainrouterd.config.addressing import Plan, tag_of, train_id
from trainrouterd.config.fields import Address, Name, Port
from trainrouterd.config.models import Config, TrafficClass
from trainrouterd.config.wording import one_line, suggestion
from trainrouterd.config.zones import MAIN
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import Drop, Pipeline, Policy, Zone, dry_run
from trainrouterd.fastpath.reasons import MEANINGS
from trainrouterd.fastpath.tables import TriedWay, Verdict
from trainrouterd.formation.service import FormationService
from trainrouterd.formation.tables import couplings_toward
from trainrouterd.limits.service import LimitService

if TYPE_CHECKING:
    from trainrouterd.ritp.routing.network import Network
    from trainrouterd.ritp.service import RitpService

HOW = {"duplicate": "duplicated", "bond": "bonded", "cheap bond": "bonded over the cheapest links"}
SWITCHED_BY = {Policy.BEST_RATE: "rate", Policy.LEAST_COST: "cost"}
"""The policies that a bond falls back on."""
ICMP, ECHO_REQUEST = 1, 8
HEADERS = 40  # of IP and TCP


class Question(Options):
    source: Address
    destination: Address
    zone: Name = MAIN
    dscp: Annotated[int, PlainValidator(values.dscp)] = 0
    protocol: Annotated[int, PlainValidator(values.protocol)] = 17
    source_port: Port = 49152
    destination_port: Port = 49152
    size: Annotated[int, Field(ge=20, le=65535)] = 100

    def packet(self) -> bytes:
        """It may be fragmented. TCP's is an acknowledgement, and ICMP's a ping."""
        size = max(self.size, HEADERS)
        addresses = self.source.packed + self.destination.packed
        header = struct.pack("!BBH4xBB2x", 0x45, self.dscp << 2, size, 64, self.protocol)
        transport = struct.pack("!HH8xBB", self.source_port, self.destination_port, 0x50, 0x10)
        payload = bytes([ECHO_REQUEST]) if self.protocol == ICMP else transport
        return (header + addresses + payload).ljust(size, b"\0")


def _addresses(packet: bytes | bytearray) -> tuple[IPv4Address, IPv4Address]:
    source, destination = struct.unpack_from("!12xII", packet)
    return IPv4Address(source), IPv4Address(destination)


class DroppedError(Exception):
    def __init__(self, reason: str, detail: str | None = None) -> None:
        super().__init__(detail or MEANINGS[reason])
        self.reason = reason


@dataclass
class Outcome:
    """The addresses are those that the packet has when it arrives."""

    source: IPv4Address
    destination: IPv4Address
    zone: str
    traffic_class: str | None = None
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
    zones: dict[str, Zone]

    async def explain(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            asked = Question.model_validate({k: v for k, v in request.items() if k != "show"})
        except ValidationError as error:
            raise UserError(one_line(error, Question)) from None
        if asked.zone not in self.zones:
            fix = suggestion(asked.zone, list(self.zones))
            raise UserError(f'there is no zone "{asked.zone}"; {fix}')
        outcome, reason = Outcome(asked.source, asked.destination, asked.zone), None
        try:
            if (verdict := self._ask(asked)).crossed_into is not None or asked.zone != MAIN:
                self._in_zones(asked, outcome, verdict)
            elif self.formation and self.config.formation:
                self._on_board(asked, outcome, verdict, self.formation, self.config.formation.plan)
            else:
                self._by_the_line(asked, outcome, verdict)
            self._limit(asked, outcome)
        except DroppedError as error:
            outcome.say("drop", f"{error.reason}: {error}")
            outcome.ports, reason = [], error.reason
        return {
            "dropped": reason,
            "zone": outcome.zone,
            "class": outcome.traffic_class,
            "source": str(outcome.source),
            "destination": str(outcome.destination),
            "ports": outcome.ports,
            "steps": outcome.steps,
        }

    def _ask(self, asked: Question, from_lan: bool = False) -> Verdict:
        if asked.destination.is_multicast:
            raise UserError("only unicast can be explained; [multicast] says how far a group goes")
        try:
            return dry_run(self.pipeline, asked.packet(), from_lan, self.zones[asked.zone])
        except ValueError as error:
            raise UserError(str(error)) from None

    def _in_zones(self, asked: Question, outcome: Outcome, verdict: Verdict) -> None:
        """For all but a packet that stays in main."""
        if verdict.crossed_into is not None:
            outcome.zone = list(self.zones)[verdict.crossed_into]
            outcome.say("zone", f"a rule lets it from {asked.zone} into {outcome.zone}")
        else:
            outcome.say("zone", f"it stays in {asked.zone}")
        port, car = self._side_of(verdict), self.formation
        if verdict.dropped is Drop.WRONG_WAY and not port:
            if zone_plan.settings_of(self.config, asked.zone).guests:
                raise DroppedError("wrong_way", "a router passes nothing from one guest to another")
            return outcome.say("route", "its sender reaches it without this router")
        if port in ("low", "high") and car and self.config.formation:
            outcome.ports, plan = [port], self.config.formation.plan
            own = zone_plan.own_networks(self.config, outcome.zone)[0]
            if plan.overlaps(IPv4Network(asked.destination)) and asked.destination not in own:
                self._along_train(outcome, verdict, car, plan)
                outcome.destination = own[0] + (int(outcome.destination) & 0xFFFF)
                outcome.say(
                    "rewrite", f"if its network is like ours, that is {outcome.destination}"
                )
            else:
                outcome.say("route", f"by {port} to the next car")
            self._between_cars(outcome, verdict, car)
        elif port:
            outcome.ports = [port]
            outcome.source, outcome.destination = _addresses(verdict.packet)
            outcome.say(
                "route", f"by the port {port}, from {outcome.source} to {outcome.destination}"
            )
        elif verdict.port:
            outcome.say("route", "to this router's name server")
        elif verdict.traffic_class is not None:
            self._class(asked, outcome, verdict)
            outcome.source, outcome.destination = _addresses(verdict.packet)
            outcome.say(
                "rewrite", f"by radio, it is from {outcome.source} to {outcome.destination}"
            )
            self._media(outcome, verdict, every_link=bool(car))
        is_left_behind = self.zones[outcome.zone].ends_on_board and not port
        details = {Drop.NO_ROUTE: "the ground router has no port for this zone"}
        return _check(verdict, details if is_left_behind else {})

    def _on_board(
        self, asked: Question, outcome: Outcome, verdict: Verdict, car: FormationService, plan: Plan
    ) -> None:
        source, destination = _addresses(verdict.packet)
        is_from_train, is_for_train = (
            plan.overlaps(IPv4Network(each)) for each in (asked.source, destination)
        )
        # The kernel never hands the router a packet of these two kinds.
        if verdict.dropped is Drop.WRONG_WAY and source.packed[:3] == destination.packed[:3]:
            outcome.ports = ["local"]
            return outcome.say("route", "it stays on its car's LAN")
        is_routed = any(destination in network for network in self.config.ritp.routes)
        if is_from_train and not (is_for_train or is_routed):
            raise DroppedError("no_route", "it is not in ritp.routes")

        if not is_from_train and destination != asked.destination:
            outcome.destination = destination
            outcome.say("rewrite", f"from the ground, the destination becomes {destination}")
        if side := self._side_of(verdict):
            outcome.ports = [side]
            if is_for_train:
                self._along_train(outcome, verdict, car, plan)
            else:
                outcome.say("route", f"by {side} to car {car.discovery.radio_car()}, which leads")
            self._between_cars(outcome, verdict, car)
        elif verdict.traffic_class is not None:
            self._class(asked, outcome, verdict)
            if source != asked.source:
                outcome.source = source
                outcome.say("rewrite", f"toward the ground, the source becomes {source}")
            self._media(outcome, verdict, every_link=True)
        return _check(verdict, self._details_on_board(verdict))

    def _side_of(self, verdict: Verdict) -> str | None:
        ports = {zone_plan.port_name(name): zone.port for name, zone in self.zones.items()}
        sides = [("low", self.pipeline.low), ("high", self.pipeline.high), *ports.items()]
        return next((name for name, port in sides if port and port is verdict.port), None)

    def _details_on_board(self, verdict: Verdict) -> dict[Drop, str]:
        details = {
            Drop.MISADDRESSED: "another formation's packets go to its own lead, which may borrow"
            " our radios",
            Drop.NO_ROUTE: "no radio is connected",
            Drop.WRONG_WAY: "its way does not pass this car",
        }
        if not (block := self.ritp and self.ritp.control.block):
            details[Drop.NO_MEDIUM] = "no radio is connected"
        elif not verdict.port:
            details[Drop.OUT_OF_RANGE] = f"the block {block} does not cover that car"
        return details

    def _along_train(
        self, outcome: Outcome, verdict: Verdict, car: FormationService, plan: Plan
    ) -> None:
        """The dry run ends at our own port, so the couplings beyond it rewrite the packet here."""
        formations, packet = car.discovery.survey.formations, bytearray(verdict.packet)
        _, second, number, _ = outcome.destination.packed
        relative = second - plan.offset
        if there := next((each for each in formations if each.relative == relative), None):
            outcome.say("route", f"by {outcome.ports[0]} to car {number} of formation {there.name}")
        if relative and not verdict.dropped:
            has_crossed = _addresses(packet)[1] != outcome.destination
            for coupling in couplings_toward(plan, formations, relative)[has_crossed:]:
                if coupling.rewrite(packet):
                    raise DroppedError("out_of_range")
            outcome.source, outcome.destination = _addresses(packet)
            outcome.say(
                "rewrite", f"the couplings make it {outcome.source} to {outcome.destination}"
            )

    def _between_cars(self, outcome: Outcome, verdict: Verdict, car: FormationService) -> None:
        if verdict.traffic_class is not None:
            outcome.traffic_class, rules = self._numbered(verdict.traffic_class)
            found = outcome.traffic_class or "no class"
            outcome.say("class", f"{found} matches: priority {rules.priority} between cars")
            _say_if_held(outcome, verdict, rules)
        for port in car.describe()["ports"]:
            if port["side"] in outcome.ports and len(cables := port["cables"]) > 1:
                states = " and ".join(f"{each['interface']} ({each['state']})" for each in cables)
                outcome.say("cables", f"a copy goes by each of {states}")

    def _by_the_line(self, asked: Question, outcome: Outcome, verdict: Verdict) -> None:
        from trainrouterd.ritp.routing.network import Network

        network = self.ritp and self.ritp.control
        assert isinstance(network, Network)
        blocks = network.trains.blocks.values()
        is_for_train = any(asked.destination in block for block in blocks)
        if is_for_train and verdict.port and not verdict.dropped:
            outcome.say("route", "it is from a train, so the ground's firewall decides")
            verdict = self._ask(asked, from_lan=True)  # if that lets it by, the kernel returns it
        names = {tag_of(name): name for name in network.router_names}
        trains = {train_id(name): name for name in network.trains.tunnels}
        to = (names | trains).get(verdict.toward)
        if verdict.port:
            outcome.ports = ["local"]
            outcome.say("route", f"{asked.destination} is behind this router")
        elif to:
            if verdict.toward in trains or not is_for_train:
                outcome.say("route", f"{asked.destination} is behind {to}")
            else:
                outcome.say("route", f"it is from a train, so {to}'s firewall decides")
            self._class(asked, outcome, verdict)
            self._media(outcome, verdict, every_link=False)
            self._exits(outcome, verdict, network, to)
        _check(verdict, {Drop.NO_MEDIUM: f"{to} is out of reach"})
        if verdict.toward in trains:
            outcome.say("rewrite", "on board, the destination becomes the formation's own address")

    def _numbered(self, traffic_class: int) -> tuple[str | None, TrafficClass]:
        return [(None, TrafficClass()), *self.config.classes.items()][traffic_class]

    def _class(self, asked: Question, outcome: Outcome, verdict: Verdict) -> None:
        name, rules = self._numbered(verdict.traffic_class or 0)
        outcome.traffic_class = name
        found = f"{name} is the first that matches" if name else "none matches"
        how = HOW.get(rules.use, f"switched by {rules.prefer}")
        if rules.spill_below:
            how += f", and dearer ones below {rules.spill_below / 1e6:g} Mbit/s"
        how += f", only on {' or '.join(rules.media)}" * bool(rules.media)
        how += f"{', resent' * rules.resend}, priority {rules.priority}"
        how += f", with a share of {100 * rules.share:g}%" if rules.share else ""
        outcome.say("class", f"{found}: {how}")
        _say_if_held(outcome, verdict, rules)
        if asked.size > self.config.ritp.mtu:
            outcome.say(
                "size", f"over ritp.mtu, {self.config.ritp.mtu}: fragmented, or refused if DF"
            )
        if "bond" in rules.use and verdict.policy in SWITCHED_BY:
            use = SWITCHED_BY[verdict.policy]
            outcome.say("media", f"no bond leads there, so it is switched by {use}")

    def _media(self, outcome: Outcome, verdict: Verdict, every_link: bool) -> None:
        """Each link to the next routers has a step. Spare copies come and go, and are no port."""
        assert self.ritp
        keys = {each.link: each.terms.key for each in self.ritp.adjacencies()}
        tried: dict[tuple[str, str], TriedWay] = {}
        for each in sorted(verdict.ways, key=lambda each: (each.refusal, each.is_spare)):
            if key := keys.get(each.way.link):
                tried.setdefault((key.router, key.medium), each)
        peers = {peer for peer, _ in tried}
        spares: list[str] = []
        for link in self.ritp.links():
            if every_link or link["peer"] in peers:
                way, verb = tried.get((link["peer"], link["medium"])), "passes over"
                if way and not way.refusal:
                    verb = "sends a spare copy by" if way.is_spare else "takes"
                    (spares if way.is_spare else outcome.ports).append(link["medium"])
                figures = _figures(link, way.refusal if way else Drop.PASS)
                outcome.say("media", f"it {verb} {link['medium']} to {link['peer']}: {figures}")
        outcome.ports = outcome.ports or spares
        if not (verdict.ways or verdict.dropped):
            outcome.say("media", "it waits for a medium, since its class is resent")

    def _exits(self, outcome: Outcome, verdict: Verdict, network: "Network", train: str) -> None:
        """Toward a train, the last hops that other routers are to make."""
        view = network.view(train)
        listed = [*view.all_firm.values(), *view.all_spare.values()] if view else []
        names = {
            (tag_of(router), tag_of(medium)): f"{medium} at {router}"
            for exits in listed
            for router, medium in exits
        }
        taken = [(way.exit_router, way.exit_medium) for way, _, no in verdict.ways if not no]
        if exits := [names[each] for each in taken if each in names]:
            outcome.say("media", f"the train has chosen {', '.join(exits)}")

    def _limit(self, asked: Question, outcome: Outcome) -> None:
        name = self.limits.sensor_named(asked.source) if asked.zone == MAIN else None
        steps = len(outcome.steps)
        for port in outcome.ports:
            own = [
                each
                for each in self.limits.limits
                if port in each.port and asked.source in each.source
                if not each.zone or asked.zone in each.zone
            ]
            if limit := max(
                own, key=lambda each: (each.source.prefixlen, bool(each.zone)), default=None
            ):
                rate = f"{limit.rate.value:,.0f} {'bit' if limit.rate.in_bits else 'packets'}/s"
                outcome.say("limit", f"on {port}, each source in {limit.source} may send {rate}")
            if port in self.limits.capacities:
                rank = f"by the rank of sensor {name}" if name else "last, as it is no sensor"
                outcome.say("limit", f"it shares the capacity of {port} {rank}")
        if rate_bps := zone_plan.settings_of(self.config, asked.zone).guest_rate:
            outcome.say("limit", f"each guest gets at most {rate_bps:,.0f} bit/s each way")
        if len(outcome.steps) == steps:
            outcome.say("limit", "none applies")


def _say_if_held(outcome: Outcome, verdict: Verdict, rules: TrafficClass) -> None:
    if verdict.priority is not None and verdict.priority > rules.priority:
        outcome.say("class", f"its zone's settings hold it to priority {verdict.priority}")


def _check(verdict: Verdict, details: dict[Drop, str]) -> None:
    if verdict.dropped:
        raise DroppedError(verdict.dropped.name.lower(), details.get(verdict.dropped))


def _figures(link: dict[str, Any], refusal: Drop) -> str:
    figures: str = link["state"]
    if link["rate_out_bps"] is not None:
        figures += f", {link['rate_out_bps'] / 1e6:.1f} Mbit/s, {link['loss_out']:.1%} loss"
    if (worst := link["worst_priority"]) is not None:
        figures += f", past its quota, with no priority worse than {worst}"
    if refusal not in (Drop.PASS, Drop.OVER_QUOTA):
        figures += f", but {MEANINGS[refusal.name.lower()]}"
    return figures
