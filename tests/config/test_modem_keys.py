import shutil

import pytest

from tests.packets import CHECKOUT
from trainrouterd.config import modem_checks
from trainrouterd.config.loader import loaded
from trainrouterd.errors import UserError

CAR = (CHECKOUT / "config/radio-car.toml").read_text()


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ('hung_after = "2s"', "the least is"),
        ("hung_after = 60", "is not a time"),
        ('hung_after = "off"\nhung_command = ["true"]', "would never be used"),
        ("roaming = false\nroaming_cost = 2", "would never apply"),
        ('roaming = "no"', "true or false"),
        ("stretches = []", "the list is empty"),
        ('stretches = [{ start = "2k", end = "1k" }]', "higher post"),
        ('stretches = [{ start = "1k", end = "2k", line = "mian" }]', 'did you mean "main"'),
        ("tcp_port = 0", "port"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, keys, fault):
    shutil.copy(CHECKOUT / "config/line.geojson", tmp_path)
    (path := tmp_path / "car.toml").write_text(CAR.replace("[media.lte]", f"[media.lte]\n{keys}"))
    with pytest.raises(UserError, match=fault), loaded(path) as config:
        modem_checks.check_lines(config, ["main"])
