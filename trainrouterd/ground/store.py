"""What a router must remember about trains across a restart, in SQLite.

Each change is committed as it is made, so a killed daemon loses nothing. Only a lease also waits
for the disk: after a power cut, trains and other routers can say the rest again. For the same
reason only a lease has a second copy, as the name of an empty file.
"""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Network
from pathlib import Path
from urllib.parse import quote, unquote

from trainrouterd.ritp.link.advert_format import Advert, Lease
from trainrouterd.system.database import Database
from trainrouterd.system.disk import EmptyFiles

VERSION = 1
_SCHEMA = """
CREATE TABLE facts (kind TEXT, formation TEXT, advert TEXT NOT NULL, UNIQUE (kind, formation));
CREATE TABLE published (name TEXT PRIMARY KEY, address TEXT NOT NULL)
"""


class Store:
    def __init__(self, folder: Path, *, lazy: bool = False) -> None:
        self.folder = folder
        self.facts: dict[tuple[str, str], Advert] = {}
        """By key, in the order of their last change."""
        self.on_recall: Callable[[Advert], None] = lambda advert: None
        """Told of each fact that is found on the disk after the start."""
        self._news: list[Advert] = []
        self._published: dict[str, str] = {}
        self._copies = EmptyFiles(folder / "leases")
        path = folder / "trains.sqlite"
        self._database = Database(path, VERSION, _SCHEMA, self._recall, wal=True, lazy=lazy)
        self._take(list(self._copied_leases()))
        self.check()

    def close(self) -> None:
        self._database.close()

    @property
    def may_lack_facts(self) -> bool:
        return bool(self._database.damaged) or not self._database.is_recalled

    def check(self) -> None:
        self._database.check()
        news, self._news = self._news, []
        for advert in news:
            self.on_recall(advert)

    def _copied_leases(self) -> Iterator[Advert]:
        for name in self._copies.read():
            with suppress(ValueError):
                yield lease_named(name)

    def _take(self, found: list[Advert]) -> None:
        for advert in found:
            if advert.key not in self.facts or advert.rank > self.facts[advert.key].rank:
                self.facts.pop(advert.key, None)
                self.facts[advert.key] = advert
                self._news.append(advert)

    def _recall(self, database: sqlite3.Connection) -> None:
        rows = database.execute("SELECT advert FROM facts ORDER BY rowid")
        found = [Advert.model_validate_json(text) for (text,) in rows]
        published = dict(database.execute("SELECT name, address FROM published"))
        for row in self._published.items() - published.items():
            self._database.hold(row[0], "REPLACE INTO published VALUES (?, ?)", row)
        self._published |= {n: a for n, a in published.items() if n not in self._database.held}
        self._take([*found, *self._copied_leases()])
        stored, copied = {advert.key: advert for advert in found}, set(self._copies.read())
        for key, advert in self.facts.items():
            self._database.held.pop(key, None)
            if advert != stored.get(key):
                self._hold(advert)
            if (name := _name_of(advert)) and name not in copied:
                self._copies.put(name)

    def _hold(self, advert: Advert) -> None:
        row = *advert.key, advert.model_dump_json()
        self._database.hold(advert.key, "REPLACE INTO facts VALUES (?, ?, ?)", row)

    def keep(self, advert: Advert) -> bool:
        """Says whether it is on the disk. If not, it is written as soon as it can be."""
        before = self.facts.pop(advert.key, None)
        self.facts[advert.key] = advert
        name = _name_of(advert)
        is_copied = bool(name and self._copies.put(name, _name_of(before) if before else None))
        self._hold(advert)
        return self._database.flush(durably=bool(name)) or is_copied

    def published(self) -> dict[str, str]:
        return dict(self._published)

    def note_published(self, changes: Mapping[str, str | None]) -> None:
        for name, address in changes.items():
            if address:
                self._published[name] = address
                self._database.hold(name, "REPLACE INTO published VALUES (?, ?)", (name, address))
            else:
                self._published.pop(name, None)
                self._database.hold(name, "DELETE FROM published WHERE name = ?", (name,))
        self._database.flush(durably=False)


def lease_named(name: str) -> Advert:
    """Raises `ValueError` for a file that is not ours."""
    address, prefix, serial, incarnation, formation = name.split(",")
    about = Lease(formation=unquote(formation), block=IPv4Network(f"{address}/{prefix}"))
    return Advert(serial=int(serial), incarnation=int(incarnation), about=about)


def _name_of(advert: Advert) -> str | None:
    about = advert.about
    if not isinstance(about, Lease) or not about.block:
        return None
    numbers = about.block[0], about.block.prefixlen, advert.serial, advert.incarnation
    return ",".join([*map(str, numbers), quote(about.formation, safe="")])
