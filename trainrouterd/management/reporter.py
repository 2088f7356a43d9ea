"""Sends a router's reports, and hears the notices that answer them."""

import random
import secrets
from collections.abc import Callable
from time import monotonic

from trainrouterd.config.addressing import tag_of
from trainrouterd.management import wire
from trainrouterd.management.map_copy import MapCopy
from trainrouterd.management.passes import Passes
from trainrouterd.management.schedule import Meter, Schedule
from trainrouterd.management.wire import Notice, Report, Run, Sounding, Wish
from trainrouterd.messages.routing import CONTROL
from trainrouterd.ritp.link.monitor import report_bps
from trainrouterd.ritp.notes import Kind, Note
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService
from trainrouterd.system.alarm import Alarm

TICK_S = 1.0
FIRST_WAIT_S = 2.0, 5.0  # so that a fleet which returns at once does not report at once


class Reporter:
    def __init__(
        self,
        name: str,
        ritp: RitpService,
        grounds: Callable[[], list[str]],
        draw_up: Callable[[], Report],
    ) -> None:
        self._name, self._ritp, self._grounds, self._draw_up = name, ritp, grounds, draw_up
        self.on_notice: Callable[[str, Notice], None] = lambda ground, notice: None
        self.passes = Passes()
        self.map: MapCopy | None = None
        self._wish: Wish | None = None
        self._soundings: tuple[Sounding, ...] = ()
        self._contacts: dict[str, int | None] = {}  # each one's incarnation, if it is adjacent
        self._schedules: dict[str, Schedule] = {}
        self._serial = secrets.randbits(16)
        self._unanswered: tuple[Run, ...] | None = None
        self._alarm = Alarm(self._tick)
        self._alarm.set(monotonic() + TICK_S)
        ritp.notes.listen(Kind.FLEET_NOTICE, self._hear)

    def close(self) -> None:
        self._alarm.cancel()

    def hurry(self, ground: str) -> None:
        if ground in self._contacts:
            self._schedules[ground].ask()
            self._alarm.set(0)

    def _tick(self) -> None:
        now, before, grounds = monotonic(), self._contacts, self._grounds()
        self._alarm.set(now + TICK_S)
        if self.map:
            self.map.recall()
        peers = self._ritp.control.peers if grounds else {}
        self._contacts = {g: peers[g].incarnation if g in peers else None for g in grounds}
        for ground, incarnation in self._contacts.items():
            first_at = now + random.uniform(*FIRST_WAIT_S)
            schedule = self._schedules.setdefault(ground, Schedule(first_at))
            if ground not in before or before[ground] != incarnation:
                schedule.renew_contact(first_at)
            schedule.fill(self._meter(), now)
            if schedule.may_be_due(now):
                self._report(ground, schedule, now)

    def _meter(self) -> Meter | None:
        on_board = isinstance(self._ritp.control, Train)
        for link in self._ritp.called_links():
            if link.terms.metered and ("cost" in link.uses or not on_board):
                carried = link.session.bytes_sent + link.session.bytes_received
                return Meter(report_bps(link.terms.probe_budget_bps), carried)
        return None

    def _report(self, ground: str, schedule: Schedule, now: float) -> None:
        report, wish = self._draw_up(), None
        if self.map:
            wish = self.map.wish(report.at, is_metered=bool(self._meter()))
            if self.map.lacks_own_tile(wish, report.at):
                schedule.want()
        if not schedule.is_due(report, self.passes.bins_waiting, now):
            return
        notes, self._wish = self._ritp.notes, wish
        if self._unanswered is None:
            self._serial, self._unanswered = self._serial + 1, self.passes.take()
            self._soundings = self.passes.take_soundings()
        runs, soundings = self._unanswered, self._soundings
        while True:
            extra = {"serial": self._serial, "coverage": runs, "soundings": soundings, "wish": wish}
            if len(body := wire.encode(report.model_copy(update=extra))) <= notes.room:
                break
            if not runs and not soundings:
                break
            runs, soundings = runs if soundings else runs[:-1], soundings[:-1]
        schedule.note_sent(report, len(body), now)
        notes.send(tag_of(ground), Kind.FLEET_REPORT, [body], CONTROL, exempt=True)

    def _hear(self, note: Note) -> None:
        if note.from_train:
            raise ValueError("a train gives no notice")
        notice = wire.decode(Notice, note.body)
        ground = next((each for each in self._contacts if tag_of(each) == note.origin), None)
        if not ground or notice.router != self._name:
            return
        if notice.serial is None:
            self.hurry(ground)
            return
        if notice.serial == self._serial:
            self._unanswered = None
            if self.map:
                self.map.take(self._wish, notice.tiles)
        self._schedules[ground].note_answer(len(note.body) * bool(notice.tiles))
        self.on_notice(ground, notice)
