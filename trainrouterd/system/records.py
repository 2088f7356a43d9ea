"""A store of a few small records, by name. It is written on a thread, and is made at first use."""

import sqlite3
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import TypeAdapter

from trainrouterd.system.alarm import Alarm
from trainrouterd.system.database import CHECK_S, Database
from trainrouterd.system.edges import monotonic, random_bytes, worker

VERSION = 1
FIRST_READ_S = 0.1  # a slower disk is not waited for
_SCHEMA = "CREATE TABLE records (name TEXT PRIMARY KEY, run TEXT NOT NULL, json TEXT NOT NULL)"
_PUT = "INSERT OR REPLACE INTO records VALUES (?, ?, ?)"

T = TypeVar("T")


class Records(Generic[T]):
    def __init__(self, path: Path, kind: TypeAdapter[T]) -> None:
        self._path, self._kind = path, kind
        self._run = random_bytes(8).hex()
        self._thread = worker(path.stem)
        self._database: Database | None = None
        self._work: Future[None] | None = None
        self._alarm = Alarm(self._check)
        self._earlier: dict[str, T] = {}
        self._given = self._earlier
        self._ours: dict[str, str] = {}
        self._puts = 0

    def earlier(self, name: str) -> T | None:
        """What an earlier run left. It may turn up late, as when a disk is mounted."""
        self._open()
        return self._earlier.get(name)

    def newly_recalled(self) -> dict[str, T]:
        """Those of earlier runs that have turned up since the last call."""
        self._open()
        given, self._given = self._given, self._earlier
        return (
            {} if given is self._given else {n: r for n, r in self._given.items() if n not in given}
        )

    def put(self, name: str, record: T) -> None:
        self._puts += 1
        self._work = self._thread.submit(self._write, self._open(), name, record, self._puts)

    def close(self) -> None:
        self._alarm.cancel()
        self._thread.shutdown()
        if self._database:
            self._database.close()

    def _open(self) -> Database:
        if not self._database:
            self._database = Database(self._path, VERSION, _SCHEMA, self._recall, lazy=True)
            self._check()
            assert self._work
            wait([self._work], FIRST_READ_S)
        return self._database

    def _check(self) -> None:
        if self._database and (not self._work or self._work.done()):
            self._work = self._thread.submit(self._database.check)
        self._alarm.set(monotonic() + CHECK_S)

    def _write(self, database: Database, name: str, record: T, number: int) -> None:
        self._ours[name] = text = self._kind.dump_json(record).decode()
        database.hold(name, _PUT, (name, self._run, text))
        if number == self._puts:  # those that queue up share one commit
            database.flush()

    def _recall(self, connection: sqlite3.Connection) -> None:
        assert self._database
        rows = connection.execute("SELECT name, run, json FROM records").fetchall()
        found = {
            name: self._kind.validate_json(text) for name, run, text in rows if run != self._run
        }
        self._earlier = found | self._earlier
        for name, text in self._ours.items():
            if (row := (name, self._run, text)) not in rows:
                self._database.hold(name, _PUT, row)
