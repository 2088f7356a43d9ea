"""The rows of messages and items, and how they are squared with the files of their data.

The rows that hold data are also in memory, so an index that is lost while we run is made again.
Only the store's own thread may use it.
"""

import logging
import sqlite3
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from trainrouterd.messages.clock import Clock, Mark
from trainrouterd.system.database import Database

log = logging.getLogger(__name__)

VERSION = 1
LEAST_CHARGE_BYTES = 4096
ENDED_KEPT = 100_000  # rows in each box; in the inbox they keep a repeat out
HELD = ("waiting", "partial", "unread", "original", "copy")
WITHOUT_DATA = {"waiting": "failed", "unread": "removed", "original": "expired", "copy": "expired"}

_SCHEMA = """
CREATE TABLE entries (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    box TEXT NOT NULL, id TEXT NOT NULL, state TEXT NOT NULL, key TEXT, entry TEXT NOT NULL,
    UNIQUE (box, id), UNIQUE (box, key)
);
CREATE INDEX by_state ON entries (box, state, serial);
CREATE TABLE clock (one INTEGER PRIMARY KEY, boot TEXT, offset REAL, steady REAL, wall REAL)
"""
# A row keeps the serial that it has in this file. It never takes another row's.
_SAVE = """
REPLACE INTO entries VALUES (
    coalesce(
        (SELECT serial FROM entries WHERE ?1 IS NOT NULL AND box = ?2 AND id = ?3),
        (SELECT ?1 WHERE NOT EXISTS (SELECT 1 FROM entries WHERE serial = ?1))
    ), ?2, ?3, ?4, ?5, ?6
)
"""
_SAVE_CLOCK = "REPLACE INTO clock VALUES (1, ?, ?, ?, ?)"
_SKIP_SERIALS = """
INSERT INTO sqlite_sequence SELECT 'entries', ? WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence)
"""

Row = tuple[int | None, str, str, str, str | None, str]
Box = Literal["out", "in", "item"]


class Entry(BaseModel):
    box: Box
    id: str
    state: str
    serial: int | None = None
    key: str | None = None
    """Unique in its box: the application's own name for a message, or an item's name."""
    peer: str
    addressed: str | None = None
    """What the application called its recipient, if that was not `peer`."""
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
    def file_name(self) -> str:
        return f"{self.box}-{spell_id(int(self.id, 16))}"

    @property
    def row(self) -> Row:
        return self.serial, self.box, self.id, self.state, self.key, self.model_dump_json()

    @property
    def charge(self) -> int:
        return max(self.size, LEAST_CHARGE_BYTES)


def spell_id(number: int) -> str:
    return f"{number:016x}"


class Index:
    def __init__(self, folder: Path, claimed: Collection[str]) -> None:
        """`claimed` names the files that are in use, or are being written."""
        self._folder, self._claimed = folder, claimed
        self.clock = Clock()
        self.recalled: list[Entry] = []
        """Found on the disk, and holding data. The store takes them from here."""
        self.gone: list[str] = []
        """Likewise, the files that have vanished from under us."""
        self._holding: dict[str, Row] = {}
        self._saves = 0
        self._has_begun = False
        path = folder / "index.sqlite"
        self.database = Database(path, VERSION, _SCHEMA, self._recall, wal=True, lazy=True)

    def select(self, where: str, values: Sequence[object], rows: int = -1) -> list[Entry]:
        """As they will be once all is written. So their states may no longer be those asked for."""
        held = self.database.held
        most = rows if rows < 0 else rows + len(held)
        found = self.database.read(lambda database: _select(database, where, values, most))
        return [
            Entry.model_validate_json(str(held[e.file_name][1][-1])).model_copy(
                update={"serial": e.serial}
            )
            if e.file_name in held
            else e
            for e in found
        ]

    def save(self, entries: Sequence[Entry]) -> list[int | None]:
        """Gives their serials."""

        def write(database: sqlite3.Connection) -> list[int | None]:
            database.execute(_SAVE_CLOCK, self.clock.mark())
            if self._saves % 1000 == 1:
                _forget_the_oldest(database)
            return [database.execute(_SAVE, entry.row).lastrowid for entry in entries]

        self._saves += 1
        serials, self._has_begun = self.database.write(write), True
        for entry, serial in zip(entries, serials, strict=True):
            self._holding.pop(entry.file_name, None)
            if entry.state in HELD:
                self._holding[entry.file_name] = serial, *entry.row[1:]
        return serials

    def save_later(self, ended: Entry) -> None:
        self._holding.pop(ended.file_name, None)
        self.database.hold(ended.file_name, _SAVE, ended.row)

    def forget(self, file_name: str) -> None:
        self._holding.pop(file_name, None)

    def _recall(self, database: sqlite3.Connection) -> None:
        found = {entry.file_name: entry for entry in _select(database, f"state IN {HELD}", ())}
        marks = [Mark(*mark) for _, *mark in database.execute("SELECT * FROM clock")]
        is_new = not database.execute("SELECT * FROM sqlite_sequence").fetchall()
        files = {path.name for path in self._folder.glob("*-" + "?" * 16)}
        held = self.database.held
        news = [e for name, e in found.items() if name not in self._holding and name not in held]

        if is_new and (self._has_begun or any(self._folder.glob("index.damaged*"))):
            # A reader who asks for what is after its last serial must miss nothing.
            self.database.hold("serials", _SKIP_SERIALS, [int(time.time() * 1000)])
            for key in [key for key in held if key != "serials"]:
                held[key] = held.pop(key)
        for mark in marks:
            self._follow_clock(mark, news)
        for name, row in list(self._holding.items()):
            if name not in files and row[3] in WITHOUT_DATA:
                log.warning("the data of %s have gone from %s", name, self._folder)
                self.gone.append(name)
                self.save_later(_without_data(Entry.model_validate_json(row[-1])))
            elif name not in found or found[name].state != row[3]:
                self.database.hold(name, _SAVE, row)
        for entry in news:
            if entry.file_name in files or entry.state not in WITHOUT_DATA:
                self._holding[entry.file_name] = entry.row
                self.recalled.append(entry)
            else:
                log.warning("%s has no data in %s, so it is ended", entry.file_name, self._folder)
                self.save_later(_without_data(entry))
        if held:
            self.database.hold("clock", _SAVE_CLOCK, self.clock.mark())
        strays = [name for name in files if name not in self._holding and name not in self._claimed]
        self._clear_away(strays, keep=is_new)

    def _follow_clock(self, mark: Mark, news: list[Entry]) -> None:
        """Once our clock is in use, it is another file's times that must change."""
        if not self._has_begun:
            self.clock.resume(mark)
            self._has_begun = True
            return
        (theirs := Clock()).resume(mark)
        ahead_s = self.clock.now() - theirs.now()
        for entry in news:
            entry.due = entry.due and entry.due + ahead_s
            entry.expires = entry.expires and entry.expires + ahead_s
            self.database.hold(entry.file_name, _SAVE, entry.row)

    def _clear_away(self, strays: list[str], *, keep: bool) -> None:
        """Beside a new index they may be whole messages, which the operator can still save."""
        if strays and keep:
            log.warning(
                "the index of %d messages or items is lost; their data are kept as %s",
                len(strays),
                self._folder / "*.lost",
            )
        for path in (self._folder / name for name in strays):
            if keep:
                path.rename(path.with_suffix(".lost"))  # till this works, no index is made
            else:
                with suppress(OSError):
                    path.unlink()


def _without_data(entry: Entry) -> Entry:
    why = "its data are gone: it was cancelled while the disk was full, or they were deleted"
    return entry.model_copy(update={"state": WITHOUT_DATA[entry.state], "why": why})


def _select(
    database: sqlite3.Connection, where: str, values: Sequence[object], rows: int = -1
) -> list[Entry]:
    query = f"SELECT serial, entry FROM entries WHERE {where} ORDER BY serial LIMIT {rows}"
    try:
        return [
            Entry.model_validate_json(text).model_copy(update={"serial": serial})
            for serial, text in database.execute(query, values)
        ]
    except ValidationError:
        raise sqlite3.DatabaseError("a row cannot be read") from None


def _forget_the_oldest(database: sqlite3.Connection) -> None:
    ended = f"SELECT serial FROM entries WHERE box = ? AND state NOT IN {HELD} ORDER BY serial DESC"
    for box in ("out", "in", "item"):
        query = f"DELETE FROM entries WHERE serial IN ({ended} LIMIT -1 OFFSET {ENDED_KEPT})"
        database.execute(query, (box,))
