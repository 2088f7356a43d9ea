"""Keeps messages and items: a row for each in SQLite, and its data in a file named by its id.

The data are on disk before the row that says so. A file with no row that needs it is removed at the
start. The disk is used only from threads, so that it never holds packets up.
"""

import asyncio
import errno
import hashlib
import os
import sqlite3
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import BaseModel

from trainrouterd.api.calls import Download, Upload
from trainrouterd.errors import FullError, UserError
from trainrouterd.messages.clock import Clock, Mark
from trainrouterd.system.database import open_database
from trainrouterd.system.streams import reason_of

VERSION = 1
HEADROOM_BYTES = 16 << 20  # of the disk, so that rows can still be written when data cannot
LEAST_CHARGE_BYTES = 4096
SYNC_BYTES = 8 << 20
READ_AHEAD_BYTES = 2 << 20
ENDED_KEPT = 100_000  # rows in each box; in the inbox they keep a repeat out
HELD = ("waiting", "partial", "unread", "original", "copy")

_SCHEMA = """
CREATE TABLE entries (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    box TEXT NOT NULL, id TEXT NOT NULL, state TEXT NOT NULL, key TEXT, entry TEXT NOT NULL,
    UNIQUE (box, id), UNIQUE (box, key)
);
CREATE INDEX by_state ON entries (box, state, serial);
CREATE TABLE clock (one INTEGER PRIMARY KEY, boot TEXT, offset REAL, steady REAL, wall REAL)
"""

T = TypeVar("T")
Box = Literal["out", "in", "item"]


class Entry(BaseModel):
    box: Box
    id: str
    state: str
    serial: int | None = None
    key: str | None = None
    """Unique in its box: the application's own name for a message, or an item's name."""
    peer: str
    name: str | None = None
    size: int
    sha256: str = ""
    accepted: float = 0
    arrived: float = 0
    urgent: bool = False
    due: float | None = None
    """The deadline, or the end of an item's life, by `Clock`."""
    max_cost: float | None = None
    cost: float = 0
    media: list[str] = []
    traffic_class: str | None = None
    late: bool = False
    why: str | None = None
    version: int | None = None
    expires: float | None = None
    """For a message that publishes an item."""

    @property
    def charge(self) -> int:
        return max(self.size, LEAST_CHARGE_BYTES)


def spell_id(number: int) -> str:
    return f"{number:016x}"


class Store:
    def __init__(self, state_dir: Path, quota_bytes: float) -> None:
        self._folder, self.quota_bytes = state_dir / "messages", quota_bytes
        self._thread = ThreadPoolExecutor(1, "messages")
        self._database: sqlite3.Connection | None = None
        self._charges: dict[tuple[str, str], int] = {}
        self._saves = 0
        self.clock = Clock()

    def close(self) -> None:
        self._thread.shutdown()
        if self._database:
            self._database.close()

    def path(self, entry: Entry) -> Path:
        return self._folder / f"{entry.box}-{spell_id(int(entry.id, 16))}"

    # Rows

    async def _with_database(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def run() -> T:
            try:
                if not self._database:
                    self._database = self._open()
                with self._database:
                    return work(self._database)
            except sqlite3.Error as error:
                kind = FullError if error.args == ("database or disk is full",) else UserError
                raise kind(f"cannot use the database in {self._folder}: {error}") from None
            except OSError as error:
                raise self.explain(error) from None

        return await asyncio.get_running_loop().run_in_executor(self._thread, run)

    def _open(self) -> sqlite3.Connection:
        database = open_database(self._folder / "index.sqlite", VERSION, _SCHEMA)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        for _, *mark in database.execute("SELECT * FROM clock"):
            self.clock.resume(Mark(*mark))
        return database

    async def recall(self) -> list[Entry]:
        """All that holds data. A router that has never had any makes no files."""
        if not self._folder.exists():
            return []
        entries = await self._select(f"state IN {HELD}")
        for path in {*self._folder.glob("*-" + "?" * 16)} - {*map(self.path, entries)}:
            path.unlink()
        self._charges = {(e.box, e.id): e.charge for e in entries if e.state != "copy"}
        return entries

    async def _select(self, where: str, *values: object, rows: int = -1) -> list[Entry]:
        def read(database: sqlite3.Connection) -> list[Entry]:
            query = f"SELECT serial, entry FROM entries WHERE {where} ORDER BY serial LIMIT {rows}"
            return [
                Entry.model_validate_json(text).model_copy(update={"serial": serial})
                for serial, text in database.execute(query, values)
            ]

        return await self._with_database(read) if self._folder.exists() else []

    async def find(self, box: Box, column: Literal["id", "key"], value: str) -> Entry | None:
        return next(iter(await self._select(f"box = ? AND {column} = ?", box, value)), None)

    async def page(self, box: Box, states: Collection[str], after: int, rows: int) -> list[Entry]:
        where = f"box = ? AND serial > ? AND state IN ({', '.join('?' * len(states))})"
        return await self._select(where, box, after, *states, rows=rows)

    async def save(self, *entries: Entry) -> None:
        """All or none. One with no serial gets the next. Data that are no longer needed go."""
        rows = [(e.serial, e.box, e.id, e.state, e.key, e.model_dump_json()) for e in entries]
        self._saves += 1

        def write(database: sqlite3.Connection) -> list[int | None]:
            database.execute("REPLACE INTO clock VALUES (1, ?, ?, ?, ?)", self.clock.mark())
            if self._saves % 1000 == 1:
                _forget_the_oldest(database)
            replace = "REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?)"
            return [database.execute(replace, row).lastrowid for row in rows]

        for entry, serial in zip(entries, await self._with_database(write), strict=True):
            entry.serial = serial
            if entry.state not in HELD:
                await self.discard(entry)

    # Room

    async def claim(self, entry: Entry, *, charged: bool = True) -> None:
        await self._with_database(lambda _: None)
        if (entry.box, entry.id) in self._charges:
            return
        if charged and (used := sum(self._charges.values())) + entry.charge > self.quota_bytes:
            raise FullError(
                f"{entry.size:,} bytes do not fit the quota: {used:,} of {self.quota_bytes:,.0f}"
                " are in use; empty the inbox, or raise messages.quota"
            )
        disk = os.statvfs(self._folder)
        if entry.size + HEADROOM_BYTES > disk.f_bavail * disk.f_frsize:
            raise FullError(f"the disk under {self._folder} has no room for {entry.size:,} bytes")
        if charged:
            self._charges[entry.box, entry.id] = entry.charge

    async def discard(self, entry: Entry) -> None:
        self._charges.pop((entry.box, entry.id), None)
        with suppress(OSError):
            await asyncio.to_thread(self.path(entry).unlink)

    async def link(self, entry: Entry, to: Entry) -> None:
        """Give another entry the same data, and their charge."""

        def link() -> None:
            self.path(to).unlink(missing_ok=True)
            self.path(to).hardlink_to(self.path(entry))
            _sync(self._folder)

        await self._on_disk(link)
        self._charges[to.box, to.id] = to.charge

    # Data

    def explain(self, error: OSError) -> UserError:
        kind = FullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else UserError
        return kind(f"cannot use {self._folder}: {reason_of(error)}")

    async def _on_disk(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.to_thread(work)
        except OSError as error:
            raise self.explain(error) from None

    async def take(self, entry: Entry, upload: Upload) -> None:
        """Claim room, write the data, and fill in the hash. Nothing is left after a failure."""
        await self.claim(entry)
        try:
            await self.append(entry, b"")
            async for chunk in upload.chunks:
                await self.append(entry, chunk)
            size, entry.sha256 = await self.seal(entry)
            if size != entry.size:
                raise UserError(f"the data ended after {size:,} of {entry.size:,} bytes")
        except BaseException:
            await self.discard(entry)
            raise

    async def append(self, entry: Entry, data: bytes) -> int:
        """Returns the length of the file."""

        def append() -> int:
            with self.path(entry).open("ab") as file:
                file.write(data)
                if file.tell() % SYNC_BYTES < len(data):  # so that no one sync takes long
                    file.flush()
                    os.fdatasync(file)
                return file.tell()

        return await self._on_disk(append)

    async def seal(self, entry: Entry) -> tuple[int, str]:
        """Make the data safe from a power cut. Returns their length and hash, as read back."""

        def seal() -> tuple[int, str]:
            with self.path(entry).open("rb") as file:
                os.fsync(file)
                _sync(self._folder)
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                return file.tell(), digest

        return await self._on_disk(seal)

    def read(self, entry: Entry, offset: int, length: int) -> bytes:
        """For sending. The kernel is kept reading ahead, so that this finds the data in memory."""
        with self.path(entry).open("rb", buffering=0) as file:
            if offset % (READ_AHEAD_BYTES // 2) < length:
                os.posix_fadvise(file.fileno(), offset, READ_AHEAD_BYTES, os.POSIX_FADV_WILLNEED)
            if len(data := os.pread(file.fileno(), length, offset)) < length:
                raise OSError("the file has been cut short")
            return data

    def download(self, entry: Entry, about: object) -> Download:
        try:
            return Download(about, self.path(entry).open("rb"), entry.size)
        except OSError as error:
            raise self.explain(error) from None


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _forget_the_oldest(database: sqlite3.Connection) -> None:
    ended = f"SELECT serial FROM entries WHERE box = ? AND state NOT IN {HELD} ORDER BY serial DESC"
    for box in ("out", "in", "item"):
        query = f"DELETE FROM entries WHERE serial IN ({ended} LIMIT -1 OFFSET {ENDED_KEPT})"
        database.execute(query, (box,))
