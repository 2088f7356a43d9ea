"""What a router must remember about trains across a restart, in SQLite.

Each change is committed as it is made, so a killed daemon loses nothing. Only a lease also waits
for the disk: after a power cut, trains and other routers can say the rest again.
"""

import sqlite3
from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import ValidationError

from trainrouterd.errors import SettingError, UserError
from trainrouterd.ritp.adverts import Advert, Lease
from trainrouterd.system.database import open_database

VERSION = 1
_SCHEMA = """
CREATE TABLE facts (kind TEXT, formation TEXT, advert TEXT NOT NULL, UNIQUE (kind, formation));
CREATE TABLE published (name TEXT PRIMARY KEY, address TEXT NOT NULL)
"""


class Store:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "trains.sqlite"
        try:
            self._database = open_database(self._path, VERSION, _SCHEMA)
            self._database.execute("PRAGMA journal_mode = WAL")
            rows = self._database.execute("SELECT advert FROM facts ORDER BY rowid")
            self.facts = [Advert.model_validate_json(text) for (text,) in rows]
            """As they were at the start, in the order of their last change."""
        except (OSError, sqlite3.Error, ValidationError) as error:
            raise SettingError(("state_dir",), f"cannot use {self._path}: {error}") from None

    def close(self) -> None:
        self._database.close()

    def keep(self, advert: Advert) -> None:
        about = advert.about
        row = about.kind, about.owner, advert.model_dump_json()
        self._write("REPLACE INTO facts VALUES (?, ?, ?)", [row], durably=isinstance(about, Lease))

    def published(self) -> dict[str, str]:
        return dict(self._database.execute("SELECT name, address FROM published"))

    def note_published(self, changes: Mapping[str, str | None]) -> None:
        gone = [(name,) for name, address in changes.items() if not address]
        self._write("DELETE FROM published WHERE name = ?", gone)
        self._write("REPLACE INTO published VALUES (?, ?)", [c for c in changes.items() if c[1]])

    def _write(
        self, statement: str, rows: Iterable[tuple[str | None, ...]], *, durably: bool = False
    ) -> None:
        try:
            self._database.execute(f"PRAGMA synchronous = {'FULL' if durably else 'NORMAL'}")
            with self._database:
                self._database.executemany(statement, rows)
        except sqlite3.Error as error:
            raise UserError(f"cannot write {self._path}: {error}") from None
