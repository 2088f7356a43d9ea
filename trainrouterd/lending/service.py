"""Joins lending to the formation, RITP and the clock."""

import logging
from collections.abc import Callable

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import MAX_STATUS_BYTES, Drop, Pipeline
from trainrouterd.feature import Context, Ports
from trainrouterd.formation.service import FormationService
from trainrouterd.lending import wire
from trainrouterd.lending.antennas import Antennas
from trainrouterd.lending.cars import Car, lay_out
from trainrouterd.lending.exchange import Exchange
from trainrouterd.lending.lead import Lead
from trainrouterd.lending.lender import Lender
from trainrouterd.lending.offers import from_middle_m
from trainrouterd.lending.wire import Role, Status
from trainrouterd.limits.service import LimitService
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.choice.outlook import Place, Sections
from trainrouterd.ritp.choice.stretches import keep_to_stretches
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.ritp.media.power import follow_sections
from trainrouterd.ritp.service import RitpService
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic

log = logging.getLogger(__name__)


class LendingService:
    """With no `ritp`, the car has no certificate, and only lends."""

    def __init__(
        self,
        config: Config,
        pipeline: Pipeline,
        formation: FormationService,
        media: OwnMedia,
        ritp: RitpService | None,
        limits: LimitService,
        position: Callable[[], Position | None],
    ) -> None:
        assert config.formation
        self._config, self._settings, self._pipeline = config, config.formation, pipeline
        self._formation, self._position = formation, position
        self._own = Car(config.formation.name, config.formation.car, 0)
        self._antennas = Antennas(self._own, config.formation.car_length, self._own_fix)
        self._exchange, self.lender = Exchange(), Lender(config, media, pipeline)
        self._sections = Sections(config.sections)
        self._is_open, self._has_warned = True, False
        self._alarm, self._news = Alarm(self._tick), Alarm(self._review)
        self._lead = ritp and Lead(config, pipeline, formation, ritp, limits, self.wake)
        if self._lead:
            self._lead.train.locate = self.locate
        pipeline.lending.statuses.handler = self._receive
        formation.listeners.append(self.wake)
        media.resolver.on_answer.append(self.wake)
        for medium in media.media.values():
            medium.on_news.append(self.wake)
            medium.on_settings.append(self.follow_settings)
        self._tick()

    def close(self) -> None:
        self._is_open = False
        self._alarm.cancel()
        self._news.cancel()
        self.lender.close()

    def wake(self) -> None:
        if self._is_open:
            self._news.set_once(0)

    def follow_settings(self) -> None:
        self._sections = Sections(self._config.sections)
        self.lender.follow_settings()
        self.wake()

    def follow_interfaces(self) -> None:
        self.lender.follow_interfaces()
        self.wake()

    def _receive(self, router: int, data: bytes) -> None:
        plan, now = self._settings.plan, monotonic()
        self._follow_train(now)
        if not (car := next((c for c in self._exchange.cars if c.router(plan) == router), None)):
            self._pipeline.drops.count(Drop.NO_CAR)
            return
        try:
            status = wire.decode(data)
        except ValueError:
            self._pipeline.drops.count(Drop.BAD_CONTROL)
            return
        self._exchange.receive(car, status, now)
        self._antennas.hear(car, status.fix, now)
        self.wake()

    def _tick(self) -> None:
        self.lender.tick(monotonic())
        self._review()

    def _follow_train(self, now: float) -> None:
        cars = lay_out(self._formation.discovery)
        self._antennas.follow_train(cars)
        self._exchange.follow_train({c: each for c, each in cars.items() if c != self._own}, now)

    def _review(self) -> None:
        self._follow_train(now := monotonic())
        heard = self._exchange.heard
        if self._lead:
            self._lead.review(heard, now)
        self.lender.follow_wishes({car: each.status.wanted_channels for car, each in heard.items()})
        for car, status in self._exchange.due(self._status_for, now):
            self._send(car, status)
        self._alarm.set(self._exchange.deadline)

    def _status_for(self, car: Car) -> Status:
        (offers, digest), lead = self.lender.offers_to(car), self._lead
        return Status.model_construct(
            role=lead.role if lead else Role.LENDING_ONLY,
            has_heard=False,
            fix=self._own_fix(),
            outlook=lead.outlook_for(car) if lead else None,
            digest=digest,
            offers=offers,
            conditions=self.lender.conditions_for(car),
            open_channels=self.lender.channels_of(car),
            wanted_channels=lead.borrower.wishes(car) if lead else {},
        )

    def _send(self, car: Car, status: Status) -> None:
        if len(data := wire.encode(status)) > MAX_STATUS_BYTES:
            log.warning("cannot lend to %s: our media have too many routers and sections", car)
            data = wire.encode(status.model_copy(update={"offers": None}))
        self._pipeline.lending.send_status(car.router(self._settings.plan), data)

    # Where the antennas are

    def _own_fix(self) -> wire.Fix | None:
        if not (settings := self._config.position) or not (position := self._position()):
            return None
        return wire.Fix.model_construct(
            line=position.line.name,
            post_m=position.post_m,
            direction=position.direction,
            speed_mps=position.speed_mps,
            antenna_m=from_middle_m(settings.antenna, self._settings),
            high_end=settings.high_end,
        )

    def locate(self, medium: str) -> Place | None:
        if self._lead and (held := self._lead.borrower.held.get(medium)):
            car, antenna_m = held.source.lender, held.offer.antenna_m
        elif settings := self._config.media.get(medium):
            car, antenna_m = self._own, from_middle_m(settings.antenna, self._settings)
        else:
            return None
        place = self._antennas.place(car, antenna_m, monotonic())
        if self._antennas.lacks_facing and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s has no position, since its car has none and nothing says which way the train"
                " faces; set position.high_end in a car that has a receiver",
                medium,
            )
        return place

    def needs(self, medium: str, slack: float) -> bool:
        return self._sections.need(medium, self.locate(medium), slack)


def start(
    context: Context,
    ports: Ports,
    formation: FormationService,
    media: OwnMedia,
    ritp: RitpService | None,
    limits: LimitService,
    position: Callable[[], Position | None],
) -> None:
    config = context.config
    service = LendingService(config, ports.pipeline, formation, media, ritp, limits, position)
    context.cleanup.callback(service.close)
    context.on_reload(
        service.follow_settings,
        lambda: [config.media, config.sections, config.limits, config.ports],
    )
    ports.interface_hooks.append(service.follow_interfaces)
    context.api.topics["lending"] = service.lender.describe
    context.run(keep_to_stretches(media.media.values(), service.locate))
    for name, settings in config.media.items():
        if settings.up:
            context.run(follow_sections(name, settings, service.needs))
