import logging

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
