import pytest

from tests.packets import CHECKOUT
from trainrouterd.config.loader import load
from trainrouterd.daemon import doctor
from trainrouterd.system import sandbox


@pytest.mark.parametrize(("lacks", "verdict"), [([], "ok"), (["no Landlock"], "warning")])
def test_it_says_whether_ffmpeg_is_confined_where_that_runs(monkeypatch, lacks, verdict):
    monkeypatch.setattr(sandbox, "shortfalls", lambda: lacks)
    [finding] = doctor._sandbox(load(CHECKOUT / "config" / "radio-car.toml")[0])
    assert finding.verdict == verdict and all(each in finding.message for each in lacks)
    assert not list(doctor._sandbox(load(CHECKOUT / "config" / "car.toml")[0]))
