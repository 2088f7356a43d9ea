from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from trainrouterd.position.fixes import NmeaReader
from trainrouterd.position.sharing import sentences

TIME = datetime(2027, 1, 2, 3, 4, 5, 670_000, UTC)


def read_back(position):
    first, second = sentences(position, TIME).splitlines()
    return NmeaReader().read(first), NmeaReader().read(second)


@pytest.mark.parametrize("degrees", [(35.7, 139.45), (-0.5, -0.000001), (51.99999999, 7.99999999)])
@pytest.mark.parametrize("estimated", [False, True])
def test_both_sentences_read_back(degrees, estimated):
    position = SimpleNamespace(degrees=degrees, speed_mps=20, course_deg=None, estimated=estimated)
    for fix in read_back(position):
        assert fix.degrees == pytest.approx(degrees, abs=2e-7)
        assert (fix.time.time(), fix.reckoned) == (TIME.time(), estimated)


def test_an_unknown_position_is_void():
    assert [fix.degrees for fix in read_back(None)] == [None, None]
