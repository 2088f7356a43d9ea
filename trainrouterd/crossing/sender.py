"""Sends one sensor's feed to the trains that should have it."""

import logging
import math
import secrets
from collections.abc import Callable, Collection
from time import monotonic
from typing import Any

from trainrouterd.config.models import Config
from trainrouterd.config.wayside import NUMBER_STALE_S, PICTURE_STALE_S, Format, Sensor
from trainrouterd.crossing import wire
from trainrouterd.crossing.audience import Audience
from trainrouterd.crossing.datagrams import Datagrams
from trainrouterd.crossing.gate import Gate, exceeds
from trainrouterd.crossing.history import History
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Carriage, Treatment
from trainrouterd.ritp.choice import classes
from trainrouterd.ritp.notes import Kind, Notes
from trainrouterd.system.alarm import Alarm

log = logging.getLogger(__name__)

REPEAT_S = 0.5
MARK_S = 0.08  # a frame may seem this much older than it is
FAREWELLS = 3
NOTICES = Carriage(Treatment(Policy.LEAST_LOSS, priority=1, lifetime_s=1))
# Late is not live; and at a handover, spare copies of video would overfill the train's one radio.
USUAL = Carriage(Treatment(Policy.BEST_RATE, priority=3, lifetime_s=0.5), spare_copies=False)
# The player is waiting for these, so they go ahead of the feed's own queue.
RESENT = Carriage(Treatment(Policy.BEST_RATE, priority=2, lifetime_s=0.5), spare_copies=False)


class Sender:
    def __init__(
        self,
        config: Config,
        name: str,
        sensor: Callable[[], Sensor | None],
        audience: Audience,
        notes: Notes,
    ) -> None:
        self.name, self.settings = name, (feed := config.feeds[name])
        self._listed, self._audience, self._notes = sensor, audience, notes
        self._gate = Gate(
            feed.above, feed.hold, feed.hold if feed.release is None else feed.release
        )
        self._group = feed.group.network_address if feed.group else None
        self._config = config
        self.sensor = config.sensors[name]
        self._serial = secrets.randbits(32)
        self._format = feed.format
        self._history = History()
        self._open = False
        self._receivers: dict[int, str] = {}
        self._farewells: dict[int, int] = {}
        self._value: float | None = None
        self._heard_at: float | None = None
        self._marked_at = -math.inf
        self._alarm = Alarm(self._repeat)
        self.datagrams: Datagrams | None = None
        self.refused = 0
        self._problems: dict[str, str] = {}

    def close(self) -> None:
        self._alarm.cancel()

    def set_trigger(self, name: str, on: bool) -> None:
        if on != (name in self._gate.triggers):
            self._gate.set_trigger(name, on)
            self._repeat()

    def report(self, subject: str, problem: str | None) -> None:
        """What is wrong with one of its inputs, or None once nothing is."""
        if not problem:
            self._problems.pop(subject, None)
        elif problem != self._problems.get(subject):
            self._problems[subject] = problem
            log.warning("feed %s: %s", self.name, problem)

    def set_format(self, kind: Format) -> None:
        if kind != self._format:
            self._format = kind
            self._repeat()

    def take_frame(self, frame: bytes, taken_at: float) -> None:
        self._heard_at = taken_at
        self.review(self._receivers.keys())
        self._send(frame, taken_at)

    def take_value(self, value: float, taken_at: float) -> None:
        self._value, self._heard_at = value, taken_at
        self._gate.take_value(value, monotonic())
        self.review(self._receivers.keys())
        self._send_value()

    @property
    def is_warning(self) -> bool:
        is_over = exceeds(self._value, self.settings.warn_above)
        return self._open and (is_over or bool(self._gate.triggers))

    def review(self, trains: Collection[int] | None = None) -> None:
        """Settle which of those trains, or of all, get the feed now, and tell them any news."""
        now, listed, receivers = monotonic(), self._listed(), self._receivers
        if listed and listed.address != self.sensor.address and self.datagrams:
            self.datagrams.admit(listed.address.network_address)
        self.sensor = listed or self.sensor
        if self._open != (self._gate.is_open(now) and listed is not None):
            self._open, trains = not self._open, None
            log.info("feed %s is %s", self.name, "on" if self._open else "off")
        windows = self.settings.windows
        inside = dict(self._audience.of(windows, self._group, now, trains) if self._open else ())
        before = set(receivers) if trains is None else {t for t in trains if t in receivers}
        for train in inside.keys() ^ before:
            if train in inside:
                receivers[train], self._marked_at = inside[train], -math.inf
            else:
                del receivers[train]
            self._farewells[train] = FAREWELLS
            self._notify(train)
        if self._open or self._farewells:
            self._alarm.set_once(now + REPEAT_S)
        elif self._gate.deadline > now:
            self._alarm.set(self._gate.deadline)

    def _repeat(self) -> None:
        told = self._receivers.keys() | self._farewells.keys()
        self._alarm.cancel()
        self.review()
        for train in told:
            self._notify(train)
        self._send_value()

    def _notify(self, train: int) -> None:
        feed, sensor, ended = self.settings, self.sensor, train not in self._receivers
        if (left := self._farewells.pop(train, 0) - 1) > 0 and ended:
            self._farewells[train] = left
        usual_s = NUMBER_STALE_S if feed.format == "number" else PICTURE_STALE_S
        notice = wire.Notice(
            name=self.name,
            title=sensor.title,
            format=self._format,
            line=sensor.line,
            post_m=sensor.post,
            unit=feed.unit,
            warn_above=feed.warn_above,
            stale_after_s=feed.stale_after or usual_s,
            triggered=bool(self._gate.triggers),
            ended=ended,
            resends=self._is_stream,
            timed=self._audience.is_timed(train),
            warning=self.is_warning,
        )
        body = notice.model_dump_json(exclude_defaults=True).encode()
        self._notes.send(train, Kind.FEED_NOTICE, [body], NOTICES, source=self.source, exempt=True)

    @property
    def _is_stream(self) -> bool:
        return self._format in ("mpegts", "rtp")

    @property
    def source(self) -> int:
        return int(self.sensor.address.network_address)

    def _send_value(self) -> None:
        if self._value is not None and self._heard_at is not None:
            now = monotonic()
            self._send(wire.READING.pack(self._value, now - self._heard_at), now)

    def _send(self, frame: bytes, taken_at: float) -> None:
        if self._receivers and frame:
            self._serial += 1
            if self._is_stream:
                self._history.add(self._serial, frame, monotonic())
            if not self._marked_at <= taken_at < self._marked_at + MARK_S:
                self._mark(taken_at)
            for train in self._receivers:
                self._send_to(train, self._serial, frame, USUAL)

    def _mark(self, taken_at: float) -> None:
        self._marked_at, carriage = taken_at, self._carriage(USUAL)
        mark = wire.Mark(self._audience.epoch, taken_at, self.source, self._serial & 0xFFFFFFFF)
        for train in filter(self._audience.is_timed, self._receivers):
            self._notes.send(train, Kind.FEED_PIECE, [mark.encode()], carriage, exempt=True)

    def send_again(self, train: int, serials: list[int]) -> None:
        for serial in serials if train in self._receivers else ():
            if frame := self._history.again(serial, train, monotonic()):
                self._send_to(train, serial, frame, RESENT)

    def _carriage(self, usual: Carriage) -> Carriage:
        name = self.settings.traffic_class
        return classes.carriage(self._config.classes, name) if name else usual

    def _send_to(self, train: int, serial: int, frame: bytes, usual: Carriage) -> None:
        pieces = wire.pieces(serial, frame, self._notes.room_to(train))
        self._notes.send(train, Kind.FEED_PIECE, pieces, self._carriage(usual), source=self.source)

    def describe(self) -> dict[str, Any]:
        self.review()
        return {
            "name": self.name,
            "format": self._format,
            "state": "on" if self._open else "off",
            "triggers": sorted(self._gate.triggers),
            "value": self._value,
            "age_s": self._heard_at and round(monotonic() - self._heard_at, 2),
            "sent_to": sorted(self._receivers.values()),
            "refused": self.refused + (self.datagrams.refused if self.datagrams else 0),
            "problem": "; ".join(self._problems.values()) or None,
        }
