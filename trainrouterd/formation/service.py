"""Joins discovery to the inter-car ports, the fast path and the clock."""

import logging
from collections.abc import Callable
from functools import partial
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any

from trainrouterd.api.subscription import Subscription, serving_tcp
from trainrouterd.config import models
from trainrouterd.errors import SettingError
from trainrouterd.fastpath.core import HELLO_DSCP, Drop, Pipeline
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.feature import Context, Ports
from trainrouterd.formation import health, keepalives
from trainrouterd.formation.cable import Cable
from trainrouterd.formation.discovery import Discovery
from trainrouterd.formation.hello import Radio, Side, TrainNumber
from trainrouterd.formation.survey import Survey
from trainrouterd.formation.tables import install, port_on
from trainrouterd.formation.watch import Watch
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.system.readers import Reader
from trainrouterd.system.udp import Options

log = logging.getLogger(__name__)

ALL_NODES = IPv6Address("ff02::1")
BUSY_PER_S = 50  # packets, which could crowd out a hello


class FormationService:
    def __init__(
        self,
        settings: models.Formation,
        offloads: models.Offloads,
        folder: Path,
        pipeline: Pipeline,
        on_change: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._pipeline = pipeline
        router = health.new_router_id(settings.name, settings.car)
        self.discovery = Discovery(router, settings.name, settings.car, settings.plan)
        self._installed = self.discovery.survey
        self._published = self.discovery.counter
        self._on_change = on_change
        self.listeners: list[Callable[[], None]] = []
        """Called whenever discovery has news of any kind."""
        self._alarm = Alarm(self._tick)
        self._sent = dict.fromkeys(Side, (0, 0.0))  # a port's packets, as of its last hello
        self._pacing = Reader(pipeline.car_pacer.fd, pipeline.pace_cars)
        options = Options(offloads.udp_segment, offloads.udp_gro, port=settings.port)
        self._sides = {
            side: [Cable(name, side, index, pipeline, options) for index, name in enumerate(names)]
            for side, names in ((Side.LOW, settings.low), (Side.HIGH, settings.high))
            if names
        }
        self.cables = [cable for cables in self._sides.values() for cable in cables]
        for cable in self.cables:
            cable.port.on_control = partial(self._receive, cable)
            cable.port.news.handler = lambda *_: self._heed_silence()
        install(pipeline, settings, self.discovery)
        self.watch = Watch(settings, folder, self.discovery, self._twins(), pipeline)
        self.listeners.append(self.watch.review)
        self.on_note: Callable[[int, bytes], None] = self.watch.receive
        """Takes those notes from other cars that are not about their health."""
        pipeline.car_notes.handler = self._receive_note

    def follow_interface(self) -> None:
        faults = []
        for side, cables in self._sides.items():
            for cable in cables:
                try:
                    cable.follow_interface()
                except SettingError as fault:  # the other cables go on
                    faults.append(fault)
            mtus = {cable.index: cable.mtu for cable in cables if cable.mtu}
            self.discovery.set_port(side, min(mtus.values(), default=None), mtus.keys())
        self._apply()
        self._heed_silence()
        if faults:
            raise faults[0]

    def close(self) -> None:
        self._alarm.cancel()
        self._pacing.close()
        self.watch.close()
        for cable in self.cables:
            cable.close()

    def set_radio(self, radio: Radio) -> None:
        self.discovery.set_radio(radio)
        self._apply()

    def propose_number(self, number: TrainNumber) -> None:
        self.discovery.propose_number(number)
        self._apply()

    def _receive(self, cable: Cable, datagram: bytes, sender: Endpoint) -> None:
        try:
            news = self.discovery.receive(cable.side, datagram, sender, monotonic(), cable.index)
        except ValueError:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
            return
        if news:
            self._apply()

    def _receive_note(self, car: int, note: bytes) -> None:
        (self.watch.receive if note.startswith(health.PREFIX) else self.on_note)(car, note)

    def _heed_silence(self) -> None:
        for side in self._sides:
            if port_on(self._pipeline, side).has_fallen_silent:
                log.warning("the neighbour on the %s side has fallen silent", side)
                self.discovery.forget(side)
                self._apply()

    def _tick(self) -> None:
        now = monotonic()
        for cable in self.cables:
            known = self.discovery.neighbours.get(cable.side)
            if known and now >= known.expires_at:  # it may be we who have not been running
                self._pipeline.poll(cable.port)
            self.discovery.note_life(cable.side, cable.port.heard_ns / 1e9)
        if self.discovery.expire(now):
            self._apply()
        else:
            self._send_hellos()
        for cable in self._twins():
            cable.follow_trouble(self.discovery, now)

    def _twins(self) -> list[Cable]:
        return [cable for cable in self.cables if len(self._sides[cable.side]) > 1]

    def _send_hellos(self) -> None:
        self._pipeline.beat()
        to, now = Endpoint.at(ALL_NODES, self._settings.port), monotonic()
        for side, datagram in self.discovery.hellos_due(now):
            for cable in self._sides[side]:
                if cable.mtu:
                    cable.port.send_datagram(datagram, to, HELLO_DSCP)
            self._hurry_if_flooding(side, now)
        self._alarm.set(self.discovery.deadline)

    def _hurry_if_flooding(self, side: Side, now: float) -> None:
        """Toward the first release nothing holds traffic back, so a full buffer may lose hellos."""
        known, sent = (
            self.discovery.neighbours.get(side),
            port_on(self._pipeline, side).packets_sent,
        )
        (before, since), self._sent[side] = self._sent[side], (sent, now)
        is_older = known and known.hello and not known.hello.takes_numbered
        if is_older and sent - before > BUSY_PER_S * (now - since):
            self.discovery.hurry(side, now)

    def _apply(self) -> None:
        before, self._installed = self._installed, self.discovery.survey
        if _holders(self._installed) - _holders(before):
            self._pipeline.empty_ports()  # what terminals have sent was for the old holders
        install(self._pipeline, self._settings, self.discovery)
        self._send_hellos()
        if self._published != self.discovery.counter:
            self._published = self.discovery.counter
            self._on_change()
        if self._installed.formations != before.formations:
            train = "  ".join(
                f"{each.name}[{' '.join(map(str, each.cars))}]"
                for each in self._installed.formations
            )
            log.info("topology %d: %s", self.discovery.counter, train)
        for fault in set(self._installed.faults) - set(before.faults):
            log.warning("%s", fault.message)
        for listener in self.listeners:
            listener()

    def describe(self) -> dict[str, Any]:
        ports = [self._describe_port(side, cables) for side, cables in self._sides.items()]
        return self.directory() | {"ports": ports} | self.watch.describe()

    def take_request(self, body: object) -> dict[str, Any]:
        self.watch.forget(body)
        return self.describe()

    def directory(self) -> dict[str, Any]:
        survey = self.discovery.survey
        return {
            "formation": self._settings.name,
            "car": self._settings.car,
            "topology_counter": self.discovery.counter,
            "formations": [
                {
                    "relative": formation.relative,
                    "name": formation.name,
                    "cars": formation.cars,
                    "orientation": "turned" if formation.turned else "same",
                    "addresses": str(self._settings.plan.formation(formation.relative)),
                }
                for formation in survey.formations
            ],
            "faults": [fault._asdict() for fault in survey.faults],
        }

    def _describe_port(self, side: Side, cables: list[Cable]) -> dict[str, Any]:
        neighbour = self.discovery.neighbours.get(side)
        car = neighbour.hello.cars[0] if neighbour and neighbour.hello else None
        is_open = side in self.discovery.survey.open_sides
        if not any(cable.interface for cable in cables):
            state = "missing"
        elif not any(cable.mtu for cable in cables):
            state = "no carrier"
        elif not neighbour:
            state = "no neighbour"
        elif not is_open or not car:
            state = "blocked"
        else:
            state = "coupling" if self.discovery.is_coupling(side) else "inside"
        port = port_on(self._pipeline, side)
        return {
            "side": str(side),
            "interface": cables[0].name,
            "state": state,
            "neighbour": car
            and {"formation": car.formation, "car": car.number, "side": str(car.near)},
            "mtu": port.mtu if is_open else None,
            "packets_sent": port.packets_sent,
            "packets_received": port.packets_received,
            "packets_lost": port.packets_lost,
            "packets_resent": port.packets_resent,
            "congested": port.is_congested,
            "cables": [cable.describe(self.discovery, monotonic()) for cable in cables],
        }


def _holders(survey: Survey) -> set[tuple[int, str]]:
    return {(formation.relative, formation.name) for formation in survey.formations}


async def start(context: Context, ports: Ports) -> FormationService:
    config, pipeline = context.config, ports.pipeline
    assert config.formation
    context.api.subscriptions["formation"] = subscription = Subscription(
        lambda: formation.directory()
    )
    formation = FormationService(
        config.formation, config.offloads, config.state_dir, pipeline, subscription.publish
    )
    context.cleanup.callback(formation.close)
    if formation.cables:
        context.cleanup.enter_context(keepalives.sending(pipeline.keepalives))
    ports.by_name |= {"low": pipeline.low, "high": pipeline.high}
    ports.sockets += [cable.socket for cable in formation.cables]
    ports.interface_hooks.append(formation.follow_interface)
    context.api.topics["formation"] = formation.describe
    context.api.actions["formation"] = formation.take_request
    if port := config.formation.directory_port:
        await context.cleanup.enter_async_context(serving_tcp(subscription, port, *config.lan_side))
    return formation
