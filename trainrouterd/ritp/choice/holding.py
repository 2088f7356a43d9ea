"""The holding table: what each link measured, newest first, in SQLite.

Boxes run on flash, so rows are written a minute's worth at a time, and the table is bounded. All
SQLite's work is on a thread of its own: a slow disk must not delay packets.

Signals are in a table of their own, which is made at first use. So every release opens the file.
"""

import asyncio
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from trainrouterd.errors import UserError
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.system.database import CHECK_S, Database, Work
from trainrouterd.system.edges import monotonic, worker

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

_INSERT = f"""
INSERT INTO media VALUES (max(?, (SELECT coalesce(max(id), 0) + 1 FROM media)){", ?" * 11})
"""
_SIGNALS = (
    f"CREATE TABLE IF NOT EXISTS signals (id INTEGER PRIMARY KEY, {', '.join(Signal._fields)})"
)
_INSERT_SIGNAL = f"""
INSERT OR REPLACE INTO signals VALUES ((SELECT max(id) FROM media){", ?" * len(Signal._fields)})
"""
COLUMNS = 12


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
    signal: Signal | None = None

    def describe(self) -> dict[str, Any]:
        own = dict(zip(self._fields, self[:COLUMNS], strict=False))
        return own | (self.signal or Signal())._asdict()


class HoldingTable:
    def __init__(self, folder: Path) -> None:
        self._thread = worker("holding")
        self._unwritten: list[Row] = []
        self._held: dict[int, Row] = {}  # by the database, for the thread alone
        self._last_id = self._last_stored_id = 0
        self._database = Database(folder / "media.sqlite", VERSION, _SCHEMA, self._recall)
        self._database.check()

    def _recall(self, database: sqlite3.Connection) -> None:
        [(self._last_stored_id,)] = database.execute("SELECT coalesce(max(id), 0) FROM media")

    def add(self, row: Row) -> None:
        """The row's own id is ignored."""
        self._last_id = max(self._last_id, self._last_stored_id) + 1
        self._unwritten.append(row._replace(id=self._last_id))
        if len(self._unwritten) >= MAX_UNWRITTEN:
            self.write()

    def write(self) -> None:
        if self._unwritten:
            self._thread.submit(self._write, self._unwritten)
            self._unwritten = []

    async def keep_writing(self) -> None:
        while True:
            due = monotonic() + WRITE_INTERVAL_S
            while monotonic() < due:
                await asyncio.sleep(CHECK_S)
                await asyncio.wrap_future(self._thread.submit(self._database.check))
            self.write()

    def close(self) -> None:
        self.write()
        self._thread.shutdown()
        self._database.close()

    def _write(self, rows: list[Row]) -> None:
        """While the disk fails, the newest `MAX_UNWRITTEN` rows are held."""
        database = self._database
        if not database.held:
            self._held.clear()
        for row in rows:
            slot = row.id % MAX_UNWRITTEN
            self._held.pop(slot, None)
            self._held[slot] = row
            database.hold(slot, _INSERT, row[:COLUMNS])
            database.held.pop((slot, "signal"), None)
            if row.signal:
                database.held.setdefault("signals", (_SIGNALS, ()))
                database.hold((slot, "signal"), _INSERT_SIGNAL, row.signal)
        for table in ("media", "signals")[: 1 + ("signals" in database.held)]:
            trim = f"DELETE FROM {table} WHERE id <= (SELECT max(id) FROM media) - ?"
            database.hold(("trim", table), trim, [MAX_ROWS])
        with suppress(UserError):
            self._database.write(self._recall)

    async def _read(self, work: Work[list[Row]], *, unwritten: bool = True) -> list[Row]:
        """First the rows that are not in the file yet, newest first; then those of `work`."""

        def read() -> list[Row]:
            held = list(self._held.values()) if self._database.held else []
            rows = held[::-1] if unwritten else []
            with suppress(UserError):
                rows += self._database.read(work)
            return rows

        fresh = self._unwritten[::-1] if unwritten else []
        return fresh + await asyncio.wrap_future(self._thread.submit(read))

    async def page(self, before: int, count: int) -> list[Row]:
        """The newest rows that have a lower id."""
        rest = "WHERE id < ? ORDER BY id DESC LIMIT ?"
        rows = await self._read(lambda database: _select(database, rest, before, count))
        return [row for row in rows if row.id < before][:count]

    async def newest_of_each(self, count: int) -> list[Row]:
        """The newest rows of each peer and medium."""

        def stored(database: sqlite3.Connection) -> list[Row]:
            links = database.execute("SELECT DISTINCT peer, medium FROM media").fetchall()
            rest = "WHERE peer = ? AND medium = ? ORDER BY id DESC LIMIT ?"
            return [row for link in links for row in _select(database, rest, *link, count)]

        by_link: dict[tuple[str, str], list[Row]] = {}
        for row in await self._read(stored):
            by_link.setdefault((row.peer, row.medium), []).append(row)
        return [row for link in sorted(by_link) for row in by_link[link][:count]]

    async def placed(self, after: int, count: int) -> list[Row]:
        """Stored rows that have a post, oldest first."""
        rest = "WHERE id > ? AND post_m IS NOT NULL ORDER BY id LIMIT ?"
        return await self._read(lambda found: _select(found, rest, after, count), unwritten=False)

    async def describe(self, request: dict[str, Any]) -> list[dict[str, Any]]:
        count, before = request.get("rows", 10), request.get("before", 1)
        if not (
            type(count) is type(before) is int
            and 0 < count <= MAX_ROWS_ASKED
            and 0 < before < 1 << 63
        ):
            raise UserError(f"rows is a number up to {MAX_ROWS_ASKED}, and before is a row's id")
        if "before" in request:
            return [row.describe() for row in await self.page(before, count)]
        return [row.describe() for row in await self.newest_of_each(count)]


def _select(database: sqlite3.Connection, rest: str, *values: object) -> list[Row]:
    has_signals = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'signals'").fetchone()
    tables = "media LEFT JOIN signals USING (id)" if has_signals else "media"
    return [_row(each) for each in database.execute(f"SELECT * FROM {tables} {rest}", values)]


def _row(cells: tuple[Any, ...]) -> Row:
    row, signal = Row(*cells[:COLUMNS]), Signal(*cells[COLUMNS:])
    if signal.roaming is not None:
        signal = signal._replace(roaming=bool(signal.roaming))
    return row if signal == Signal() else row._replace(signal=signal)
