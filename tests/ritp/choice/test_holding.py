import asyncio
import sqlite3
from contextlib import closing

from trainrouterd.ritp.choice import holding
from trainrouterd.ritp.choice.holding import HoldingTable, Row
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.system.database import problems


def row(n, medium="wlan"):
    return Row(0, 1000 - n, "w1'; --", medium, n, 0.0, n, 0.0, 10, "main", 5.0 * n, "down")


def rates(query):
    return [found.rate_bps for found in asyncio.run(query)]


def test_rows_come_newest_first_whatever_the_clock_did_and_survive_a_restart(tmp_path):
    with closing(HoldingTable(tmp_path)) as table:
        for n in range(6):
            table.add(row(n, "lte" if n == 1 else "wlan"))
        with closing(sqlite3.connect(tmp_path / "media.sqlite")) as database:
            assert database.execute("SELECT count(*) FROM media").fetchone() == (0,)
    with closing(HoldingTable(tmp_path)) as table:
        table.add(row(6))
        assert rates(table.newest_of_each(3)) == [1, 6, 5, 4]
        assert rates(table.page(before=99, count=2)) == [6, 5]
        assert rates(table.page(before=3, count=9)) == [1, 0]
        assert rates(table.placed(after=2, count=3)) == [2, 3, 4]


def test_it_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(holding, "MAX_ROWS", 50)
    monkeypatch.setattr(holding, "MAX_UNWRITTEN", 10)
    with closing(HoldingTable(tmp_path)) as table:
        for n in range(200):
            table.add(row(n))
        assert rates(table.page(before=999, count=999)) == list(range(199, 149, -1))


def test_a_damaged_file_is_put_aside_and_a_later_version_is_left_alone(tmp_path):
    (path := tmp_path / "media.sqlite").write_bytes(b"not a database" * 100)
    HoldingTable(tmp_path).close()
    assert (tmp_path / "media.damaged").read_bytes().startswith(b"not a database")
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    later = path.read_bytes()
    with closing(HoldingTable(tmp_path)) as table:
        table.add(row(7))
        table.write()
        assert rates(table.newest_of_each(3)) == [7]
        assert any("a later release wrote it" in problem for problem in problems())
    assert path.read_bytes() == later


def test_signals_are_kept_beside_rows_that_an_earlier_release_can_still_read(tmp_path):
    heard = Signal("Net", "LTE", "1A", False, -95.0, -11.0, 3.5)
    with closing(HoldingTable(tmp_path)) as table:
        table.add(row(1))
    with closing(HoldingTable(tmp_path)) as table:
        table.add(row(2)._replace(signal=heard))
        table.add(row(3))
    with closing(HoldingTable(tmp_path)) as table:
        assert [each.signal for each in asyncio.run(table.page(99, 9))] == [None, heard, None]
    with closing(sqlite3.connect(tmp_path / "media.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        assert len(database.execute("SELECT * FROM media").fetchone()) == 12
