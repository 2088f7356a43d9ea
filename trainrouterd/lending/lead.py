"""What a car with a certificate does besides lending: it leads and borrows, or it stands by."""

from collections.abc import Callable, Mapping

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Pipeline
from trainrouterd.formation.hello import Radio
from trainrouterd.formation.service import FormationService
from trainrouterd.lending.borrower import Borrower
from trainrouterd.lending.cars import Car
from trainrouterd.lending.election import Election
from trainrouterd.lending.exchange import Heard
from trainrouterd.lending.relay import NoteRelay
from trainrouterd.lending.wire import Role
from trainrouterd.limits.service import LimitService
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService
from trainrouterd.system.edges import monotonic


class Lead:
    def __init__(
        self,
        config: Config,
        pipeline: Pipeline,
        formation: FormationService,
        ritp: RitpService,
        limits: LimitService,
        on_wish: Callable[[], None],
    ) -> None:
        assert config.formation and isinstance(ritp.control, Train)
        self._formation, self._ritp, self.train = formation, ritp, ritp.control
        self._election = Election(config.formation.car, monotonic())
        self.borrower = Borrower(config, pipeline, ritp, limits, on_wish)
        self._relay = NoteRelay(config.formation.plan, pipeline, ritp.notes, self.train)
        self.train.on_radio = self._set_radio
        self.train.sees_a_lead = lambda: self._election.sees_a_lead(monotonic())
        self._set_radio(False)
        pipeline.pauses.news.handler = lambda *_: self._wake_from_pause()

    def _wake_from_pause(self) -> None:
        """Another car may have taken over, and would give way if we still said "connected"."""
        if len(self._formation.discovery.radios()) > 1:
            self.train.prove_links()

    def _set_radio(self, connected: bool) -> None:
        self._formation.set_radio(Radio.CONNECTED if connected else Radio.FITTED)

    @property
    def role(self) -> Role:
        if self.train.standing_by:
            return Role.STANDING_BY
        return Role.REFUSED if self._ritp.is_refused else Role.CALLING

    def outlook_for(self, car: Car) -> str | None:
        return self.train.own_outlook() if self.train.connected and not car.relative else None

    def review(self, heard: Mapping[Car, Heard], now: float) -> None:
        ours = {car: each.status for car, each in heard.items() if not car.relative}
        roles = {car.number: status.role for car, status in ours.items()}
        radios = self._formation.discovery.radios()
        calls = self._election.should_call(self.role, radios, roles, now)
        self._ritp.stand_by(not calls)
        if self._election.sees_a_lead(now):
            self.train.hear_of_lead(False)
        self.borrower.follow_lenders(heard if calls else {})
        lead = None if calls else min((car for car in ours if ours[car].outlook), default=None)
        self._relay.follow_formation(ours, lead)
        self.train.leads_outlook = ours[lead].outlook if lead else None
