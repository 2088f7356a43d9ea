"""Opens an SQLite file whose format has a version."""

import sqlite3
from pathlib import Path

CACHE_KIB = 256  # the default, 2 MB, would fill as a table grows; the kernel has the file cached


def open_database(path: Path, version: int, schema: str) -> sqlite3.Connection:
    """Raises `sqlite3.OperationalError` if it cannot be used, and `DatabaseError` if damaged."""
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, check_same_thread=False)
    try:
        database.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        found = database.execute("PRAGMA user_version").fetchone()[0]
        if found > version:
            raise sqlite3.OperationalError("a later release wrote it; upgrade, or move it away")
        if not found:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
    except sqlite3.Error:
        database.close()
        raise
    return database
