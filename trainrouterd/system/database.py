"""An SQLite file whose format has a version, on a disk that may fail at any time.

- Making a `Database` never fails. `read` and `write` raise only `UserError`.
- What is given to `hold` waits in memory, and goes first in the next write that succeeds.
- A file that we did not leave as it is gets inspected, read-only, before any other use. If it is
  sound, `recall` takes it in and holds whatever it lacks. A missing file is taken as an empty one.
- A damaged file is renamed, with its log. One of a later version is never written.
- `check` must be called every `CHECK_S`: it is what notices, and what recovers.

Only one thread at a time may use it.
"""

import asyncio
import errno
import logging
import os
import sqlite3
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

from trainrouterd.errors import FullError, UserError
from trainrouterd.system import disk

log = logging.getLogger(__name__)

CHECK_S = 2.0
CACHE_KIB = 256  # the default, 2 MB, would fill as a table grows; the kernel has the file cached
LOCKED_S = 0.05  # the longest wait for another program's lock
INSPECTED_BYTES = 16 << 20  # a larger file would delay the start; its damage is found in use
PARTS = "", "-wal", "-shm", "-journal"
MAGIC, USER_VERSION = b"SQLite format 3\0", slice(60, 64)

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]
Stamp = list[tuple[int, ...] | None]

_in_use: "WeakSet[Database]" = WeakSet()


class LaterVersionError(sqlite3.Error):
    def __init__(self) -> None:
        super().__init__("a later release wrote it; upgrade, or move it away")


class Database:
    def __init__(
        self,
        path: Path,
        version: int,
        schema: str,
        recall: Work[None],
        *,
        wal: bool = False,
        lazy: bool = False,
    ) -> None:
        """A `ValueError` from `recall` means damage. A lazy file is not made until it is needed."""
        self.path, self._version, self._schema = path, version, schema
        self.name = path.parent.name if path.stem == "index" else path.stem
        self._recall, self._wal, self._lazy = recall, wal, lazy
        self.held: dict[Hashable, tuple[str, Sequence[object]]] = {}
        self.problem: str | None = None
        self.damaged: list[Path] = []
        """The files that have been put aside, until the operator removes them."""
        self.is_recalled = False
        """Whether the file, as it now is, has been taken in."""
        self._connection: sqlite3.Connection | None = None
        self._seen: Stamp = []
        self._damage: str | None = None
        self._needs_checkpoint = False
        _in_use.add(self)

    def close(self) -> None:
        self.flush()
        self._disconnect()
        _in_use.discard(self)

    # Use

    def read(self, work: Work[T]) -> T:
        def run() -> T:
            if self._connection:
                return work(self._connection)
            with closing(self._open_read_only()) as connection:
                return work(connection)

        return self._attempt(run)

    def write(self, work: Work[T], *, durably: bool = True) -> T:
        """All or nothing. A write that is not durable outlasts a kill, but maybe no power cut."""

        def run() -> T:
            connection = self._connection = self._connection or self._open()
            connection.execute(f"PRAGMA synchronous = {'FULL' if durably else 'NORMAL'}")
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for statement, values in self.held.values():
                    connection.execute(statement, values)
                return work(connection)

        result = self._attempt(run)
        self.held.clear()
        self._needs_checkpoint |= durably and self._wal
        self._report(disk.trouble_at(self.path.parent))
        return result

    def hold(self, key: Hashable, statement: str, values: Sequence[object] = ()) -> None:
        """It replaces what is held under the same key."""
        self.held.pop(key, None)
        self.held[key] = statement, values

    def flush(self, *, durably: bool = True) -> bool:
        """Says whether all that was held is now written."""
        with suppress(UserError):
            if self.held:
                self.write(lambda _: None, durably=durably)
        return not self.held

    def check(self) -> None:
        with suppress(UserError):
            self._attempt(self._checkpoint)
            trouble, is_there = disk.trouble_at(self.path.parent), bool(self._seen[0])
            if self.held or not (is_there or self._lazy):
                self.write(lambda _: None)
            elif self.problem and is_there and not trouble:
                self.write(lambda to: to.execute(f"PRAGMA user_version = {self._version}"))
            else:
                self._report(trouble)
        with suppress(OSError):
            aside = self.path.parent.glob(f"{self.path.stem}.damaged*")
            self.damaged = sorted(path for path in aside if not path.name.endswith(PARTS[1:]))

    def _checkpoint(self) -> None:
        """SQLite passes over a damaged log in silence, so what matters must not stay in it."""
        if self._needs_checkpoint and self._connection:
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._needs_checkpoint = False

    # Failure

    def _attempt(self, work: Callable[[], T], *, again: bool = True) -> T:
        try:
            self._follow_file()
            try:
                return work()
            except sqlite3.Error as error:
                if not _is_damage(error):
                    self._disconnect()
                raise
            finally:
                self._seen = self._stamp()
        except (OSError, sqlite3.Error) as error:
            if _is_damage(error):
                self._damage, self.is_recalled = str(error), False
                if again:
                    return self._attempt(work, again=False)
            self._disconnect()
            raise self._explain(error) from None

    def _explain(self, error: OSError | sqlite3.Error) -> UserError:
        reason = (error.strerror if isinstance(error, OSError) else None) or str(error)
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL or (
            getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        ):
            reason = disk.FULL
        elif not isinstance(error, LaterVersionError):
            reason = disk.trouble_at(self.path.parent) or reason
        if self._damage:
            reason = f"it is damaged ({self._damage}), and cannot be replaced: {reason}"
        self._report(reason)
        return (FullError if reason == disk.FULL else UserError)(self.problem)

    def _report(self, reason: str | None) -> None:
        problem = reason and f"cannot write {self.path}: {reason}"
        if problem and problem != self.problem:
            log.warning("%s", problem)
        elif self.problem and not problem:
            log.info("%s can be written again", self.path)
        self.problem = problem

    # The file

    def _part(self, ending: str) -> Path:
        return Path(f"{self.path}{ending}")

    def _stamp(self) -> Stamp:
        def stamp(path: Path) -> tuple[int, ...] | None:
            try:
                found = path.stat()
            except FileNotFoundError:
                return None
            return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns

        return [stamp(self.path), stamp(self._part("-wal"))]

    def _follow_file(self) -> None:
        was_recalled, self.is_recalled = self.is_recalled, False
        if (stamp := self._stamp()) != self._seen:
            self._seen, self._damage, was_recalled = stamp, None, False
        if not was_recalled:
            self._damage = self._damage or self._inspect()
            if self._damage:
                self._put_aside()
                self._damage = self._inspect()
            self._disconnect()
            self._seen = self._stamp()
        self.is_recalled = True

    def _inspect(self) -> str | None:
        """Recall the file, or say how it is damaged."""
        if self.path.is_file():
            with self.path.open("rb") as file:
                header = file.read(USER_VERSION.stop)
            if not header.startswith(MAGIC):
                return "it is not a database"
            if int.from_bytes(header[USER_VERSION], signed=True) > self._version:
                raise LaterVersionError
        elif any(self._part(ending).exists() for ending in PARTS):
            return "the file itself is missing"
        try:
            if self._part("-journal").exists():  # a write was cut short, and must be undone
                self._open().close()
            with closing(self._open_read_only()) as found, closing(self._empty()) as empty:
                if found.execute("PRAGMA user_version").fetchone()[0] > self._version:
                    raise LaterVersionError
                if not _tables(found) >= _tables(empty):
                    return "a table is missing"
                is_small = not self.path.exists() or self.path.stat().st_size <= INSPECTED_BYTES
                if is_small and found.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                    return "it fails SQLite's check"
                self._recall(found)
        except (ValueError, TypeError):
            return "a row cannot be read"
        except sqlite3.OperationalError as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) != sqlite3.SQLITE_ERROR:
                raise
            return "its tables cannot be read"
        except sqlite3.DatabaseError as error:
            return str(error)
        return None

    def _put_aside(self) -> None:
        """Before the connection is closed, which would write the log into the file."""
        names = (f"{self.path.stem}.damaged" + f".{n}" * (n > 1) for n in count(1))
        taken = [path.name for path in self.path.parent.iterdir()]
        free = next(name for name in names if not any(each.startswith(name) for each in taken))
        aside = self.path.with_name(free)
        for ending in PARTS:
            with suppress(FileNotFoundError):
                self._part(ending).rename(f"{aside}{ending}")
        self.damaged = [*self.damaged, aside]
        log.warning("%s is damaged (%s); it is now %s", self.path, self._damage, aside.name)

    def _empty(self) -> sqlite3.Connection:
        connection = sqlite3.connect(":memory:")
        connection.executescript(f"{self._schema}; PRAGMA user_version = {self._version}")
        return connection

    def _connect(self, options: str, *pragmas: str) -> sqlite3.Connection:
        uri = f"{self.path.absolute().as_uri()}?{options}"
        connection = sqlite3.connect(uri, timeout=LOCKED_S, uri=True, check_same_thread=False)
        try:
            for pragma in (*pragmas, f"cache_size = -{CACHE_KIB}"):
                connection.execute(f"PRAGMA {pragma}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _open_read_only(self) -> sqlite3.Connection:
        """It needs no room on the disk: in exclusive mode the log's index is kept in memory."""
        if not self.path.exists():
            return self._empty()
        if (wal := self._part("-wal")).exists() and wal.stat().st_size:
            return self._connect("mode=ro&vfs=unix-none", "locking_mode = EXCLUSIVE")
        return self._connect("immutable=1")

    def _open(self) -> sqlite3.Connection:
        if not self.path.exists():  # it appears whole, so that an empty file can only be damage
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_suffix(".new")
            try:
                with closing(self._empty()) as empty:
                    draft.write_bytes(empty.serialize())
                disk.sync(draft)
                draft.rename(self.path)
            finally:
                draft.unlink(missing_ok=True)
            disk.sync(self.path.parent)
        if not os.access(self.path, os.W_OK):
            raise PermissionError(errno.EACCES, "this user may not write it")
        return self._connect("mode=rw", "journal_mode = WAL" if self._wal else "user_version")

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None


def _is_damage(error: Exception) -> bool:
    """SQLite's other errors all have a subclass."""
    return type(error) is sqlite3.DatabaseError


def _tables(connection: sqlite3.Connection) -> set[tuple[str]]:
    return set(connection.execute("SELECT name FROM sqlite_master"))


async def keep_checking(check: Callable[[], object]) -> None:
    while True:
        await asyncio.sleep(CHECK_S)
        check()


def describe() -> list[dict[str, Any]]:
    """A row for each store of this process."""
    return [
        {"store": each.name, "problem": each.problem, "damaged": [*map(str, each.damaged)]}
        for each in sorted(_in_use, key=lambda each: each.path)
    ]


def problems() -> list[str]:
    """What the operator should know about the stores of this process."""
    rows = describe()
    return [row["problem"] for row in rows if row["problem"]] + [
        f"{path} was damaged, and has been put aside; remove it once you have no use for it"
        for row in rows
        for path in row["damaged"]
    ]
