"""What a station keeps: counters against replay, and on the host the list and the readings."""

import json
import logging
import sqlite3
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from trainrouterd.errors import SettingError, UserError
from trainrouterd.sensornet.consist import Car
from trainrouterd.sensornet.frames import COUNTER_BYTES, Seal
from trainrouterd.system.database import open_database

log = logging.getLogger(__name__)

VERSION = 1
MAX_READINGS = 1_000_000
RESERVE = 4096  # counters that may be used before the next write
TICKS_PER_S, FIRST_TICK = 64, 1_735_689_600  # the start of 2025

_SCHEMA = """
CREATE TABLE counters (sender INTEGER PRIMARY KEY, highest INTEGER NOT NULL);
CREATE TABLE consist (one INTEGER PRIMARY KEY, source TEXT NOT NULL, cars TEXT NOT NULL);
CREATE TABLE readings (
    id INTEGER PRIMARY KEY, time REAL, car TEXT, relay TEXT, name TEXT, value REAL
)
"""

Reading = tuple[float, str, str | None, str, float]


class Store:
    def __init__(self, folder: Path) -> None:
        self._path, self._reserved = folder / "sensornet.sqlite", 0
        try:
            self._database = open_database(self._path, VERSION, _SCHEMA)
        except (OSError, sqlite3.Error) as error:
            raise SettingError(("state_dir",), f"cannot use {self._path}: {error}") from None

    def close(self) -> None:
        self._database.close()

    def _write(self, *steps: tuple[str, Iterable[tuple[object, ...]]]) -> None:
        """A full disk must not stop the readings from being relayed and shown."""
        try:
            with self._database:
                for query, rows in steps:
                    self._database.executemany(query, rows)
        except sqlite3.Error as error:
            log.warning("cannot write %s: %s", self._path, error)

    def _read(self, query: str, *values: object) -> list[Any]:
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise UserError(f"cannot read {self._path}: {error}") from None

    def recall(self, seal: Seal) -> None:
        """The clock too, so that a station that has lost this file is not taken for a replay."""
        seal.highest = dict(self._read("SELECT * FROM counters"))
        by_clock = min(int((time.time() - FIRST_TICK) * TICKS_PER_S), 1 << 8 * COUNTER_BYTES - 1)
        seal.counter = max(seal.highest.pop(seal.own_id, 0), by_clock)
        self.keep(seal)

    def keep(self, seal: Seal) -> None:
        self._reserved = seal.counter + RESERVE
        rows = [*seal.highest.items(), (seal.own_id, self._reserved)]
        self._write(("DELETE FROM counters", [()]), ("INSERT INTO counters VALUES (?, ?)", rows))

    def reserve(self, seal: Seal) -> None:
        """Call it before each frame is sent."""
        if seal.counter >= self._reserved:
            self.keep(seal)

    def consist(self, source: str) -> list[Car]:
        rows = self._read("SELECT cars FROM consist WHERE source = ?", source)
        return [Car(*car) for (text,) in rows for car in json.loads(text)]

    def keep_consist(self, source: str, cars: list[Car]) -> None:
        self._write(("REPLACE INTO consist VALUES (1, ?, ?)", [(source, json.dumps(cars))]))

    def add(self, readings: list[Reading]) -> None:
        trim = "DELETE FROM readings WHERE id <= (SELECT max(id) FROM readings) - ?"
        insert = "INSERT INTO readings VALUES (NULL, ?, ?, ?, ?, ?)"
        self._write((insert, readings), (trim, [(MAX_READINGS,)]))

    def readings(self, before: int, rows: int) -> list[dict[str, Any]]:
        found = self._read(
            "SELECT * FROM readings WHERE id < ? ORDER BY id DESC LIMIT ?", before, rows
        )
        columns = "id", "time", "car", "relay", "name", "value"
        return [dict(zip(columns, row, strict=True)) for row in found]
