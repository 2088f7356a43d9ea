import math

from trainrouterd.modems.recovery import MAX_WAIT_S, Recovery, Remedy

ALL = list(Remedy)


def remedies(seconds, possible=lambda now: ALL, heard_at=lambda now: -math.inf):
    recovery = Recovery(0)
    tried = (
        (now, recovery.review(now, heard_at(now), 100, possible(now))) for now in range(seconds)
    )
    return [(now, str(remedy)) for now, remedy in tried if remedy]


def test_each_is_harsher_and_each_round_slower():
    times, kinds = zip(*remedies(50_000), strict=True)
    assert times[:7] == (100, 200, 300, 500, 700, 900, 1300)
    assert kinds[:4] == ("reconnect", "reset", "command", "reconnect")
    assert times[-1] - times[-2] == MAX_WAIT_S


def test_time_in_tunnels_does_not_add_up():
    assert not remedies(5000, possible=lambda now: ALL * (now % 90 != 0))


def test_a_modem_that_soon_hangs_again_gets_the_next_and_one_that_has_worked_the_first():
    for works_until, second in ((150, "reset"), (1000, "reconnect")):
        tried = remedies(1200, heard_at=lambda now, end=works_until: min(now, end) * (now > 100))
        assert tried[:2] == [(100, "reconnect"), (works_until + 100, second)]


def test_a_modem_that_vanishes_at_its_reset_gets_the_command():
    tried = remedies(400, possible=lambda now: ALL if now <= 200 else [Remedy.COMMAND])
    assert tried[2] == (300, "command")
