import logging
import os

from trainrouterd.system import logs


def record(text, level=logging.WARNING):
    return logging.LogRecord("x", level, "", 0, text, None, None)


def test_a_flood_is_held_back_and_then_owned_up_to(monkeypatch):
    monkeypatch.setattr(logs, "monotonic", lambda: 1)
    repeats = logs.Repeats()
    assert sum(repeats.filter(record("the same")) for _ in range(50)) == 1
    assert sum(repeats.filter(record(f"number {n}")) for n in range(1000)) == logs.MAX_WARNINGS - 1
    monkeypatch.setattr(logs, "monotonic", lambda: 2 + logs.QUIET_S)
    assert repeats.filter(later := record("the same"))
    assert "950 earlier lines" in later.getMessage()


def test_each_line_has_its_priority_for_the_journal():
    assert logs.ForJournal().format(record("one\ntwo", logging.ERROR)) == "<3>one\n<3>two"


def test_a_flood_of_one_kind_does_not_silence_another():
    repeats = logs.Repeats()
    for n in range(1000):
        repeats.filter(record(f"stranger {n}"))
    (other := record("the disk is full")).lineno = 1
    assert repeats.filter(other)


def test_a_log_that_nobody_reads_holds_nothing_up():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb", 0) as log, os.fdopen(writing, "wb"):
        handler = logs.Unblocking(writing)
        for _ in range(5000):
            handler.emit(record("x" * 999))
        written = log.read(1 << 24).count(b"\n")
        handler.emit(record("at last"))
        assert log.read(99) == b"at last (%d earlier lines found no room in the log)\n" % (
            5000 - written
        )
