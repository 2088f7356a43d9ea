"""The record of a trial, over restarts and reboots."""

import pytest

from trainrouterd.config import snapshots
from trainrouterd.config.loader import load
from trainrouterd.config.textfile import read_bytes
from trainrouterd.daemon import trial as module
from trainrouterd.daemon.trial import InForce, Trial
from trainrouterd.errors import UserError

GOOD, BAD = b'state_dir = "state"\n', b'state_dir = "state"\nname = "wrong"\n'


@pytest.fixture
def box(tmp_path, monkeypatch):
    class Box:
        path, boot, now = tmp_path / "a1.toml", "first", 100.0

        def written(self, data):
            self.path.write_bytes(data)
            with snapshots.taking() as snapshot:
                read_bytes(self.path, 1)
            return snapshot

        def start(self):
            (trial := Trial(self.path)).resume()
            return trial

        def settings(self):
            trial = self.start()
            with snapshots.taking(None if trial.due else trial.last_good):
                return read_bytes(self.path, 1)

    box = Box()
    monkeypatch.setattr(module, "_boot", lambda: box.boot)
    monkeypatch.setattr(module, "monotonic", lambda: box.now)
    good, bad = box.written(GOOD), box.written(BAD)
    box.start().begin(InForce(good), bad, 300)
    return box


def test_restarts_do_not_lengthen_a_trial(box):
    box.now = 399
    assert (box.settings(), box.start().due) == (BAD, 400)
    box.now = 400
    assert box.settings() == GOOD


def test_one_reboot_starts_the_time_again_and_a_second_ends_it(box):
    box.boot, box.now = "second", 20
    assert (box.settings(), box.start().due) == (BAD, 320)
    box.boot = "third"
    assert box.settings() == GOOD


def test_undone_files_are_followed_again_once_they_change(box):
    box.now = 999
    assert [box.settings(), box.settings()] == [GOOD, GOOD]
    box.written(GOOD + b"# mended\n")
    assert box.settings().endswith(b"mended\n")
    assert not box.start().path.exists()


def test_the_record_is_private_and_a_damaged_one_is_left_alone(box, caplog):
    path = box.start().path
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_text('{"version": 2}')
    assert (box.settings(), path.read_text()) == (BAD, '{"version": 2}')
    assert "cannot read" in caplog.text


def test_a_trial_needs_a_disk(box):
    box.written(b'state_dir = "a1.toml/state"')
    with pytest.raises(UserError, match="cannot write"):
        (trial := box.start()).begin(InForce({}), {}, 300)
    assert trial.due is None


CAR = """
state_dir = "state"
name = "a1"
role = "car"
formation = {{ name = "a", car = {car} }}
hosts.{host} = "10.64.1.10"
"""


@pytest.mark.parametrize(("car", "host"), [(2, "second"), (2, "third"), (1, "first")])
def test_the_way_back_has_what_was_reloaded_but_not_what_waited_for_a_restart(box, car, host):
    """The trial is of the same file, of another, or of the one that the daemon started with."""
    box.start().end()
    in_force = InForce(box.written(CAR.format(car=1, host="first").encode()))
    for name in ("between", "second"):
        taken = box.written(CAR.format(car=2, host=name).encode())
        in_force = in_force.after(taken, is_whole=False)
    box.start().begin(in_force, box.written(CAR.format(car=car, host=host).encode()), 300)
    box.now = 999
    for trial in (box.start(), box.start()):
        with snapshots.taking(trial.last_good):
            config = trial.without_untried(load(box.path)[0])
        assert (config.formation.car, list(config.hosts)) == (1, ["second"])
        assert trial.undone == [str(box.path)]
