import pytest

from trainrouterd.messages.clock import Clock


@pytest.mark.parametrize(
    ("boot", "wall_s", "passed_s", "lost_track"),
    [
        (None, -86400, 0, False),
        (None, 86400, 0, False),
        ("x", -600, 600, False),
        ("x", 600, 0, True),
    ],
)
def test_only_a_reboot_trusts_the_wall_clock(boot, wall_s, passed_s, lost_track):
    mark = Clock().mark()
    clock = Clock()
    clock.resume(mark._replace(boot=boot or mark.boot, wall=mark.wall + wall_s))
    assert clock.now() - mark.steady == pytest.approx(passed_s, abs=60)
    assert clock.lost_track == lost_track
