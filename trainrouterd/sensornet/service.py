"""Joins a node to its radio, its inputs, its store and the clock."""

import asyncio
import logging
import re
from random import SystemRandom
from time import monotonic
from typing import Any

from trainrouterd.config import values
from trainrouterd.config.addressing import tag_of
from trainrouterd.config.sensornet import reading_name
from trainrouterd.config.textfile import decode
from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.sensornet import roles
from trainrouterd.sensornet.consist_state import ConsistState
from trainrouterd.sensornet.duty import DutyRecord
from trainrouterd.sensornet.files import ValueFile
from trainrouterd.sensornet.frames import Seal
from trainrouterd.sensornet.node import Timing
from trainrouterd.sensornet.radios import SerialRadio, UdpRadio
from trainrouterd.sensornet.reports import Readings
from trainrouterd.sensornet.store import Store
from trainrouterd.system import udp
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.database import keep_checking
from trainrouterd.system.disk import BOOT_ID

log = logging.getLogger(__name__)

KEEP_S = 600.0
MAX_ROWS = 1000
MAX_TEXT_BYTES = 2048  # in a datagram of readings
MAX_LINES = 32
REFUSALS = "forged", "replayed", "unknown_version", "malformed"


class SensornetService:
    def __init__(self, context: Context, key: bytes) -> None:
        config, api, cleanup = context.config, context.api, context.cleanup
        assert config.sensornet
        self._settings = settings = config.sensornet
        self._config, self._consist = config, None
        seal, timing = Seal(key, tag_of(config.name)), Timing(settings.radio, settings)
        self._store = store = Store(config.state_dir, seal)
        cleanup.callback(store.close)
        self._readings = Readings(settings.files)
        self._alarm, work = Alarm(self._tick), [self._keep_counters(), keep_checking(store.check)]
        cleanup.callback(self._alarm.cancel)
        if config.role == "host":
            self._node, host = roles.host(seal, timing, SystemRandom())
            self._consist = consist = ConsistState(settings, host, store)
            cleanup.callback(consist.save)
            work.append(consist.follow_list(self._follow))
            api.topics["consist"], api.queries["readings"] = consist.describe, self._stored
        else:
            self._node = (
                roles.sensor(seal, timing, self._readings, tag_of(settings.relay), SystemRandom())
                if settings.relay
                else roles.relay(seal, timing, self._readings)
            )
            work += [
                self._read_file(name, ValueFile(path)) for name, path in settings.files.items()
            ]
            api.actions["readings"] = self._take_request
            if settings.udp:
                cleanup.enter_context(
                    udp.receiving(*settings.udp, ("sensornet", "udp"), self._take_text)
                )
        boot = BOOT_ID.read_text()
        self._airtime = DutyRecord(config.state_dir, self._node.duty, boot, monotonic())
        cleanup.callback(lambda: self._airtime.close(monotonic()))
        self._radio = (SerialRadio if settings.radio.serial else UdpRadio)(
            settings.radio, self._hear
        )
        self._listening = True
        cleanup.callback(self._radio.close)
        for each in work:
            context.run(each)
        api.topics["radio"] = self._describe
        self._follow()

    def follow_settings(self) -> None:
        if self._consist and self._config.sensornet:
            self._consist.settings = self._config.sensornet

    def _hear(self, frame: bytes) -> None:
        self._node.hear(frame, monotonic())
        self._follow()

    def _tick(self) -> None:
        if frame := self._node.tick(monotonic()):
            self._store.reserve()
            self._airtime.reserve(monotonic())
            self._radio.send(frame)
        else:
            self._airtime.age(monotonic())
        self._follow()

    def _follow(self) -> None:
        if self._listening != self._node.listening:
            self._listening = self._node.listening
            self._radio.set_listening(self._listening)
        self._alarm.set(self._node.deadline)

    async def _keep_counters(self) -> None:
        while True:
            await asyncio.sleep(KEEP_S)
            self._store.keep()

    def _take(self, name: object, value: object, at: float | None = None) -> None:
        self._readings.take(reading_name(name), values.reading(value), at or monotonic())
        self._follow()

    def _take_text(self, data: bytes, address: str) -> None:
        if len(data) > MAX_TEXT_BYTES:
            self._readings.refused += 1
            return
        lines = [line for line in decode(data).splitlines() if line.strip()]
        self._readings.refused += len(lines[MAX_LINES:])
        for line in lines[:MAX_LINES]:
            try:
                name, value = re.split(r" ?[=:] ?| ", values.plain(line), maxsplit=1)
                self._take(name, value)
            except ValueError:
                self._readings.refused += 1

    def _take_request(self, body: object) -> dict[str, Any]:
        if not isinstance(body, dict) or not body:
            raise UserError('send names and numbers, as in {"axle_temp": 41.5}')
        for name, value in body.items():
            try:
                self._take(name, value)
            except ValueError as error:
                raise UserError(f"{name[:40]!r}: {error}") from None
        return self._describe()

    async def _read_file(self, name: str, file: ValueFile) -> None:
        """Each file has a task of its own, so a driver that hangs holds up no other."""
        while True:
            try:
                self._take(name, *await asyncio.to_thread(file.read))
            except (OSError, ValueError) as error:
                self._readings.refused += 1
                log.warning("no reading from %s: %s", file.path, error)
            await asyncio.sleep(self._settings.period / 2)

    async def _stored(self, request: dict[str, Any]) -> list[dict[str, Any]]:
        before, rows = request.get("before", 1 << 62), request.get("rows", 10)
        if not all(type(each) is int and 0 < each < 1 << 63 for each in (before, rows)):
            raise UserError("before and rows are whole numbers above zero")
        return self._store.readings(before, min(rows, MAX_ROWS))

    def _describe(self) -> dict[str, Any]:
        node, now, readings = self._node, monotonic(), self._readings.values
        return {
            "listening": node.listening,
            "problem": self._radio.problem,
            "frames": {key: node.counts[key] for key in ("sent", "received", "over_duty")}
            | {key: node.seal.refused[key] for key in REFUSALS}
            | {"damaged": self._radio.damaged},
            "values": {name: value for name, (value, _) in readings.items()},
            "value_ages_s": {name: round(now - at) for name, (_, at) in readings.items()},
            "unreadable": self._readings.refused,
        }


def start(context: Context, key: bytes) -> None:
    service = SensornetService(context, key)
    context.on_reload(service.follow_settings, lambda: [context.config.sensornet])
