"""Keeps rosters across a restart, by formation. The disk is never waited for."""

import os
import sqlite3
from contextlib import closing
from ipaddress import IPv4Network
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

from trainrouterd.config.addressing import cars_outside
from trainrouterd.formation.roster import CarNumber, Count, Roster
from trainrouterd.system import records

FILE = "cars.sqlite"


class Kept(BaseModel):
    counts: dict[CarNumber, Count]
    cars: list[CarNumber]
    """Those that need a place in the block. This and the block are for `check`."""
    block: IPv4Network | None


class RosterStore:
    """Formations of one car have nothing to remember, so they need no file."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self._records = records.Records(self._path, TypeAdapter(Kept))
        self._kept: dict[str, Kept] = {}

    def close(self) -> None:
        self._records.close()

    def newly_recalled(self) -> dict[str, Kept]:
        """Call it now and then, since a disk may come late."""
        found = self._records.newly_recalled() if self._kept or os.path.lexists(self._path) else {}
        self._kept = found | self._kept if found else self._kept
        return found

    def keep(
        self, formation: str, roster: Roster, cars: list[int], block: IPv4Network | None
    ) -> None:
        before = self._kept.get(formation)
        if before or len(roster.counts) > 1 or cars_outside(cars, block):
            block = block or (before.block if before else None)
            kept = Kept.model_construct(counts=dict(roster.counts), cars=cars, block=block)
            if not before or dict(kept) != dict(before):
                self._kept[formation] = kept
                self._records.put(formation, kept)


def read(folder: Path) -> dict[str, Kept]:
    """For a program other than the daemon. It changes nothing, and takes any fault as no file."""
    try:
        uri = f"{(folder / FILE).absolute().as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, 1, uri=True)) as database:
            if database.execute("PRAGMA user_version").fetchone()[0] != records.VERSION:
                return {}
            rows = database.execute("SELECT name, json FROM records")
            return {name: Kept.model_validate_json(text) for name, text in rows}
    except (sqlite3.Error, ValueError):
        return {}
