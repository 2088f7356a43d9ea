import asyncio
from ipaddress import IPv4Network

from trainrouterd.config.wayside import Sensor
from trainrouterd.limits.sensors import SensorTable
from trainrouterd.system import database


def test_changes_on_a_disk_that_comes_late_join_those_made_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "CHECK_S", 0.01)
    SensorTable({}, tmp_path / "real").change({"name": "early", "address": "192.0.2.1"})
    (folder := tmp_path / "state").touch()

    async def run():
        table = SensorTable({}, folder, (recalled := asyncio.Event()).set)
        table.change({"name": "late", "address": "192.0.2.2"})
        folder.unlink()
        (tmp_path / "real").rename(folder)
        await asyncio.wait_for(recalled.wait(), 30)
        return list(table.sensors)

    assert asyncio.run(run()) == ["early", "late"]
    assert list(SensorTable({}, folder.rename(tmp_path / "again")).sensors) == ["early", "late"]


def test_a_table_is_rebuilt_without_comparing_each_change_with_each_sensor(tmp_path, monkeypatch):
    in_file = {f"s{n}": Sensor(address=f"11.0.{n // 256}.{n % 256}") for n in range(2000)}
    table = SensorTable(in_file, tmp_path)
    for n in range(20):
        table.change({"name": f"s{n}", "address": f"12.0.0.{n}"})
    table.change({"name": "new", "address": "11.0.0.0"})
    compared, equal = [], IPv4Network.__eq__
    monkeypatch.setattr(IPv4Network, "__eq__", lambda *two: compared.append(1) or equal(*two))
    again = SensorTable(in_file, tmp_path)
    assert len(compared) < 2000
    assert again.describe() == table.describe() and len(again.sensors) == 2001
