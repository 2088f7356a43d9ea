"""The table of sensors: the file's, with the changes made while running.

A change is kept across restarts, until the file says something new about that sensor.
"""

import asyncio
import json
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from trainrouterd.config import values
from trainrouterd.config.wayside import MAX_SENSORS, Sensor
from trainrouterd.config.wording import one_line, suggestion
from trainrouterd.errors import UserError
from trainrouterd.system.database import Database, keep_checking
from trainrouterd.system.tasks import in_background

VERSION = 1
_SCHEMA = """
CREATE TABLE changes (name TEXT PRIMARY KEY, in_file TEXT, sensor TEXT NOT NULL, removed INTEGER)
"""


class Changes:
    """The store. There is one for a folder, since it must outlast the table, which reloads make."""

    def __init__(self, folder: Path) -> None:
        self.by_name: dict[str, tuple[str | None, Sensor, bool]] = {}
        """What the file said at the time, the sensor, and whether it is removed; oldest first."""
        self.on_recall: Callable[[], None] = lambda: None
        self._has_news = False
        path = folder / "sensors.sqlite"
        self._database = Database(path, VERSION, _SCHEMA, self._recall, lazy=True)
        self.check()
        with suppress(RuntimeError):  # there is no loop
            asyncio.get_running_loop()
            self._checking = in_background(keep_checking(self.check))

    def _recall(self, database: sqlite3.Connection) -> None:
        rows = database.execute("SELECT * FROM changes ORDER BY rowid")
        stored = {
            name: (in_file, Sensor.model_validate(json.loads(sensor)), bool(removed))
            for name, in_file, sensor, removed in rows
        }
        news = {name: change for name, change in stored.items() if name not in self.by_name}
        for name in (name for name, change in self.by_name.items() if change != stored.get(name)):
            self._hold(name)
        self.by_name = news | self.by_name
        self._has_news |= bool(news)

    def check(self) -> None:
        self._database.check()
        if self._has_news:
            self._has_news = False
            self.on_recall()

    def keep(self, name: str, in_file: str | None, sensor: Sensor, remove: bool) -> None:
        self.by_name.pop(name, None)
        self.by_name[name] = in_file, sensor, remove
        self._hold(name)
        self._database.flush()

    def _hold(self, name: str) -> None:
        in_file, sensor, remove = self.by_name[name]
        row = name, in_file, _as_text(sensor), remove
        self._database.hold(name, "REPLACE INTO changes VALUES (?, ?, ?, ?)", row)


changes_in = cache(Changes)


class SensorTable:
    def __init__(
        self, in_file: dict[str, Sensor], folder: Path, on_recall: Callable[[], None] | None = None
    ) -> None:
        """`on_recall` is told when the table has changed because its store can be read at last."""

        def follow_store() -> None:
            if on_recall:
                self._build()
                on_recall()

        self.in_file, self._changes = in_file, changes_in(folder)
        self._changes.on_recall = follow_store
        self._build()

    def _build(self) -> None:
        self.sensors = dict(self.in_file)
        self._holders = {sensor.address: name for name, sensor in self.sensors.items()}
        self.removed: set[str] = set()
        for name, (in_file, sensor, removed) in self._changes.by_name.items():
            if in_file == _as_text(self.in_file.get(name)):
                self._apply(name, sensor, removed)

    def get(self, name: str) -> Sensor | None:
        return None if name in self.removed else self.sensors.get(name)

    def change(self, request: object) -> None:
        if not isinstance(request, dict) or "name" not in request:
            raise UserError('send a "name", with the sensor\'s keys or with "remove": true')
        keys = {key: value for key, value in request.items() if value is not None}
        try:
            name, remove = values.name(keys.pop("name", None)), keys.pop("remove", False) is True
            sensor = self._listed(name) if remove else Sensor.model_validate(keys)
        except ValidationError as error:
            raise UserError(one_line(error, Sensor)) from None
        except ValueError as error:
            raise UserError(str(error)) from None
        if (holder := self._holders.get(sensor.address, name)) != name and self.get(holder):
            raise UserError(f"{sensor.address} is another sensor's; remove that one first")
        if name not in self.sensors and len(self.sensors) >= MAX_SENSORS:
            raise UserError(f"the table has {MAX_SENSORS} sensors, which is the most")
        self._changes.keep(name, _as_text(self.in_file.get(name)), sensor, remove)
        self._apply(name, sensor, remove)

    def _listed(self, name: str) -> Sensor:
        if name not in self.sensors:
            raise UserError(f"there is no sensor {name}; {suggestion(name, list(self.sensors))}")
        return self.sensors[name]

    def _apply(self, name: str, sensor: Sensor, remove: bool) -> None:
        if holder := self._holders.get(sensor.address):
            if holder != name and remove:  # the file has since given the address to another
                return
            del self.sensors[holder]
            self.removed.discard(holder)
        if moved := self.sensors.get(name):
            del self._holders[moved.address]
        self.sensors[name], self._holders[sensor.address] = sensor, name
        (self.removed.add if remove else self.removed.discard)(name)

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "address": spell(sensor.address), "post_m": sensor.post}
            | {key: getattr(sensor, key) for key in ("kind", "title", "line", "priority")}
            | {"removed": name in self.removed}
            for name, sensor in self.sensors.items()
        ]


def spell(network: IPv4Network) -> str:
    return str(network).removesuffix("/32")


def _as_text(sensor: Sensor | None) -> str | None:
    given = {key: value for key, value in sensor or () if value is not None}
    return json.dumps(given, default=str, sort_keys=True) if sensor else None
