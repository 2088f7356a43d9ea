"""The table of sensors: the file's, with the changes made while running.

A change is kept across restarts, until the file says something new about that sensor.
"""

import json
import sqlite3
from contextlib import closing
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from trainrouterd.config import values
from trainrouterd.config.wayside import MAX_SENSORS, Sensor
from trainrouterd.config.wording import one_line, suggestion
from trainrouterd.errors import SettingError, UserError
from trainrouterd.system.database import open_database

VERSION = 1
_SCHEMA = """
CREATE TABLE changes (name TEXT PRIMARY KEY, in_file TEXT, sensor TEXT NOT NULL, removed INTEGER)
"""


class SensorTable:
    def __init__(self, in_file: dict[str, Sensor], folder: Path) -> None:
        self.in_file, self._path = in_file, folder / "sensors.sqlite"
        self.sensors = dict(in_file)
        self.removed: set[str] = set()
        if self._path.exists():
            self._recall()

    def _recall(self) -> None:
        try:
            with closing(open_database(self._path, VERSION, _SCHEMA)) as database:
                rows = database.execute("SELECT * FROM changes ORDER BY rowid").fetchall()
            for name, in_file, sensor, removed in rows:
                if in_file == _as_text(self.in_file.get(name)):
                    self._apply(name, Sensor.model_validate(json.loads(sensor)), removed)
        except (OSError, sqlite3.Error, ValueError) as error:
            raise SettingError(("state_dir",), f"cannot use {self._path}: {error}") from None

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
        if set(self._holders(sensor.address)) - self.removed - {name}:
            raise UserError(f"{sensor.address} is another sensor's; remove that one first")
        if name not in self.sensors and len(self.sensors) >= MAX_SENSORS:
            raise UserError(f"the table has {MAX_SENSORS} sensors, which is the most")
        self._keep(name, sensor, remove)
        self._apply(name, sensor, remove)

    def _listed(self, name: str) -> Sensor:
        if name not in self.sensors:
            raise UserError(f"there is no sensor {name}; {suggestion(name, list(self.sensors))}")
        return self.sensors[name]

    def _holders(self, address: IPv4Network) -> list[str]:
        return [name for name, sensor in self.sensors.items() if sensor.address == address]

    def _apply(self, name: str, sensor: Sensor, remove: bool) -> None:
        for holder in self._holders(sensor.address):
            if holder != name and remove:  # the file has since given the address to another
                return
            del self.sensors[holder]
            self.removed.discard(holder)
        self.sensors[name] = sensor
        (self.removed.add if remove else self.removed.discard)(name)

    def _keep(self, name: str, sensor: Sensor, remove: bool) -> None:
        row = name, _as_text(self.in_file.get(name)), _as_text(sensor), remove
        try:
            with closing(open_database(self._path, VERSION, _SCHEMA)) as database, database:
                database.execute("REPLACE INTO changes VALUES (?, ?, ?, ?)", row)
        except (OSError, sqlite3.Error) as error:
            raise UserError(f"cannot write {self._path}: {error}") from None

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "address": spell(sensor.address), "post_m": sensor.post}
            | sensor.model_dump(include={"kind", "title", "line", "priority"})
            | {"removed": name in self.removed}
            for name, sensor in self.sensors.items()
        ]


def spell(network: IPv4Network) -> str:
    return str(network).removesuffix("/32")


def _as_text(sensor: Sensor | None) -> str | None:
    given = {key: value for key, value in sensor or () if value is not None}
    return json.dumps(given, default=str, sort_keys=True) if sensor else None
