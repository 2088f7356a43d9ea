import pytest


@pytest.fixture
def routers(tmp_path, caplog):
    """Their folder, from which `with_routers` makes them. None may log an exception."""
    yield tmp_path
    assert not [record for record in caplog.get_records("call") if record.exc_info]
