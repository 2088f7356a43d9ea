"""The holding table: what each link measured, newest first, in SQLite.

Boxes run on flash, so rows are written a minute's worth at a time, and the table is bounded. All
SQLite's work is on a thread of its own: a slow disk must not delay packets.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from trainrouterd.errors import SettingError, UserError
from trainrouterd.system.database import open_database

log = logging.getLogger(__name__)

VERSION = 1
MAX_ROWS = 200_000
WRITE_INTERVAL_S = 60.0
MAX_UNWRITTEN = 20_000
MAX_ROWS_ASKED = 1000

_SCHEMA = """
CREATE TABLE media (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, peer TEXT NOT NULL, medium TEXT NOT NULL,
    rate_bps INTEGER, loss REAL NOT NULL, rate_in_bps INTEGER, loss_in REAL NOT NULL,
    datagrams INTEGER NOT NULL, line TEXT, post_m REAL, direction TEXT
);
CREATE INDEX by_link ON media (peer, medium, id)
"""

T = TypeVar("T")


class Row(NamedTuple):
    id: int
    """Gives the order. The time is only for people: the clock may be wrong, or step."""
    time: float
    peer: str
    medium: str
    rate_bps: int | None
    loss: float
    rate_in_bps: int | None
    loss_in: float
    datagrams: int
    """How many the losses are a share of, in the direction that lost more."""
    line: str | None = None
    post_m: float | None = None
    direction: str | None = None


class HoldingTable:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "media.sqlite"
        self._thread = ThreadPoolExecutor(1, "holding")
        try:
            self._open()
        except (OSError, sqlite3.Error) as error:
            raise SettingError(("state_dir",), f"cannot use {self._path}: {error}") from None
        self._unwritten: list[Row] = []

    def _open(self) -> None:
        try:
            self._database = open_database(self._path, VERSION, _SCHEMA)
            [(last_id,)] = self._database.execute("SELECT max(id) FROM media")
            self._last_id: int = last_id or 0
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError as error:  # old measurements must not keep a train offline
            aside = self._path.replace(self._path.with_suffix(".damaged"))
            log.warning("%s is damaged (%s); it is now %s", self._path, error, aside.name)
            self._open()

    def add(self, row: Row) -> None:
        """The row's own id is ignored."""
        self._last_id += 1
        self._unwritten.append(row._replace(id=self._last_id))
        if len(self._unwritten) >= MAX_UNWRITTEN:
            self.write()

    def write(self) -> None:
        if self._unwritten:
            self._thread.submit(self._write, self._unwritten)
            self._unwritten = []

    async def keep_writing(self) -> None:
        while True:
            await asyncio.sleep(WRITE_INTERVAL_S)
            self.write()

    def close(self) -> None:
        self.write()
        self._thread.shutdown()
        self._database.close()

    def _write(self, rows: list[Row]) -> None:
        try:
            with self._database:
                self._database.execute("DELETE FROM media WHERE id <= ?", [rows[-1].id - MAX_ROWS])
                self._database.executemany(f"INSERT INTO media VALUES (?{', ?' * 11})", rows)
        except sqlite3.Error as error:
            log.warning("cannot write %s: %s; a minute of measurements is lost", self._path, error)

    def _select(self, rest: str, *values: object) -> list[Row]:
        return [Row(*row) for row in self._database.execute(f"SELECT * FROM media {rest}", values)]

    async def _on_thread(self, work: Callable[[], list[T]]) -> list[T]:
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        except sqlite3.Error as error:
            log.warning("cannot read %s: %s", self._path, error)
            return []

    async def page(self, before: int, count: int) -> list[Row]:
        """The newest rows that have a lower id."""
        fresh = [row for row in reversed(self._unwritten) if row.id < before]
        rest = "WHERE id < ? ORDER BY id DESC LIMIT ?"
        return (fresh + await self._on_thread(lambda: self._select(rest, before, count)))[:count]

    async def newest_of_each(self, count: int) -> list[Row]:
        """The newest rows of each peer and medium."""

        def stored() -> list[Row]:
            links = self._database.execute("SELECT DISTINCT peer, medium FROM media").fetchall()
            rest = "WHERE peer = ? AND medium = ? ORDER BY id DESC LIMIT ?"
            return [row for link in links for row in self._select(rest, *link, count)]

        by_link: dict[tuple[str, str], list[Row]] = {}
        for row in self._unwritten[::-1] + await self._on_thread(stored):
            by_link.setdefault((row.peer, row.medium), []).append(row)
        return [row for link in sorted(by_link) for row in by_link[link][:count]]

    async def placed(self, after: int, count: int) -> list[Row]:
        """Rows that have a post, oldest first."""
        rest = "WHERE id > ? AND post_m IS NOT NULL ORDER BY id LIMIT ?"
        return await self._on_thread(lambda: self._select(rest, after, count))

    async def describe(self, request: dict[str, Any]) -> list[dict[str, Any]]:
        count, before = request.get("rows", 10), request.get("before", 1)
        if not (
            type(count) is type(before) is int
            and 0 < count <= MAX_ROWS_ASKED
            and 0 < before < 1 << 63
        ):
            raise UserError(f"rows is a number up to {MAX_ROWS_ASKED}, and before is a row's id")
        if "before" in request:
            return [row._asdict() for row in await self.page(before, count)]
        return [row._asdict() for row in await self.newest_of_each(count)]
