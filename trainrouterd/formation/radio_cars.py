"""Joins a radio car's `Takeover` to the formation, the fast path and the clock."""

from trainrouterd.fastpath.core import Drop, Pipeline
from trainrouterd.feature import Context
from trainrouterd.formation.service import FormationService
from trainrouterd.formation.takeover import CarNotes, Takeover
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic


class RadioCars:
    def __init__(self, car: int, formation: FormationService, pipeline: Pipeline) -> None:
        assert pipeline.ritp
        self._formation, self._pipeline = formation, pipeline
        self._takeover = Takeover(car, pipeline.ritp.origins)
        self._alarm = Alarm(lambda: self._send(self._takeover.tick(monotonic())))
        formation.on_note = self._receive
        formation.listeners.append(self._follow_formation)

    def close(self) -> None:
        self._alarm.cancel()

    def _follow_formation(self) -> None:
        self._send(self._takeover.follow(self._formation.discovery.radios(), monotonic()))

    def _receive(self, car: int, note: bytes) -> None:
        try:
            self._send(self._takeover.receive(car, note, monotonic()))
        except ValueError:
            self._pipeline.drops.count(Drop.BAD_CONTROL)

    def _send(self, notes: CarNotes) -> None:
        for car, note in notes:
            self._pipeline.send_car_note(car, note)
        self._alarm.set(self._takeover.deadline)


def start(context: Context, formation: FormationService, pipeline: Pipeline) -> None:
    assert context.config.formation
    context.cleanup.callback(RadioCars(context.config.formation.car, formation, pipeline).close)
