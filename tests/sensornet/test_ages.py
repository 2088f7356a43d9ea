"""What the host says of its readings, on the simulated radio."""

import os
import time
from pathlib import Path
from random import Random
from unittest.mock import Mock

import pytest

from trainrouterd.cli import views
from trainrouterd.config.addressing import tag_of
from trainrouterd.config.sensornet import Air, Rounds, Sensornet
from trainrouterd.sensornet import consist_state, roles
from trainrouterd.sensornet.consist import Car
from trainrouterd.sensornet.files import ValueFile
from trainrouterd.sensornet.frames import Seal
from trainrouterd.sensornet.reports import Readings
from trainrouterd.sensornet.simulation import KEY, World


class Train:
    """The last car has a sensor, and its relay has a reading of its own."""

    def __init__(self, monkeypatch, cars=3, period=8, procedure="fast", **more):
        self.world = world = World(Air(), Rounds(period=f"{period}s", procedure=procedure), 3, 0, 1)
        monkeypatch.setattr(consist_state, "monotonic", lambda: world.now)
        relays = [f"r{number}" for number in range(1, cars + 1)]
        world.form_train("cab", relays, readings=0)
        self._last, self.sensed, self.period = (relays[-1], cars), Readings(), period
        self.restart_relay()
        sensor = roles.sensor(
            Seal(KEY, 7), world.timing, self.sensed, tag_of(relays[-1]), Random(1)
        )
        world.add("sensor", sensor, cars + 0.5)
        self.store = Mock(consist=lambda _: [Car(f"c{relay}", relay) for relay in relays])
        settings = Sensornet(
            period=f"{period}s",
            procedure=procedure,
            key_file="k",
            radio={},
            consist="http://x/",
            **more,
        )
        self.state = consist_state.ConsistState(settings, world.hosts["cab"], self.store)

    def restart_relay(self):
        (name, place), self.own = self._last, Readings()
        seal = Seal(KEY, tag_of(name), counter=1000 * int(self.world.now))
        self.world.add(name, roles.relay(seal, self.world.timing, self.own), place)

    def run(self, seconds, **sensed):
        """Each second's view of the last car."""
        seen = []
        for second in range(seconds):
            self.own.take("door", 0, self.world.now)
            for name, value in sensed.items() if second % (self.period / 2) == 0 else ():
                self.sensed.take(name, value, self.world.now)
                self.world._follow("sensor")
            self.world.run(self.world.now + 1)
            seen.append(self.state.describe()["cars"][-1])
        return seen


@pytest.mark.parametrize("procedure", ["fast", "stepwise"])
@pytest.mark.parametrize("period", [8, 60])
def test_a_reading_is_stale_only_once_its_sensor_has_died(monkeypatch, period, procedure):
    train = Train(monkeypatch, period=period, procedure=procedure)
    assert not any(car["stale"] for car in train.run(20 * period + 1, axle_temp=40))
    car = train.run(10 * period)[-1]
    assert (car["state"], car["stale"]) == ("heard", ["axle_temp"])
    assert car["value_ages_s"]["axle_temp"] == pytest.approx(10 * period + 1, abs=2)
    assert car["value_ages_s"]["door"] <= period + 2


def test_a_long_round_does_not_make_a_reading_look_older(monkeypatch):
    train = Train(monkeypatch, cars=26, period=600, procedure="stepwise")
    seen = train.run(300)
    first = next(n for n, car in enumerate(seen) if car["values"])
    assert first > 30 and seen[first]["value_ages_s"]["door"] < 5


def test_a_dead_sensors_alarm_outlasts_its_relays_restart(monkeypatch, capsys):
    train = Train(monkeypatch, alarms={"axle_temp": {"above": 80}}, stale_after="70s")
    train.run(33, axle_temp=95)
    train.restart_relay()
    assert train.run(60)[-1]["stale"] == []
    car = train.run(15)[-1]
    assert (car["alarms"], car["stale"]) == (["axle_temp > 80"], ["axle_temp"])
    views.show("consist", train.state.describe())
    shown = capsys.readouterr().out
    assert shown.startswith("ALARM on car 3 (cr3): axle_temp > 80\n[cab] [1] [2] [3~!]")
    assert f"axle_temp 95 ({car['value_ages_s']['axle_temp']} s, stale)" in shown


def test_a_reading_with_no_place_holds_up_no_other(monkeypatch):
    train = Train(monkeypatch)
    train.own.take("axle_temp", 0, 0)
    for name in "abcdef":
        train.own.take(name, 0, 0)
    assert train.run(40, extra=1, axle_temp=95)[-1]["values"]["axle_temp"] == 95
    assert train.own.refused


def test_a_files_reading_always_has_a_place():
    readings = Readings(reserved=["axle_temp"])
    with pytest.raises(ValueError, match="up to 8 readings"):
        [readings.take(name, 0, 0) for name in "abcdefgh"]
    readings.take("axle_temp", 95, 1)
    assert len(readings.values) == 8


def test_a_file_is_as_old_as_its_last_write(tmp_path):
    (path := tmp_path / "temp").write_text("41.5\n")
    os.utime(path, (0, time.time() - 7600))
    file = ValueFile(path)
    text, taken_at = file.read()
    assert text == "41.5\n" and time.monotonic() - taken_at >= 7599
    before = time.monotonic()
    assert file.read() == (text, taken_at)
    os.utime(path, (0, 0))  # written again, by a clock that is wrong
    assert file.read()[1] >= before


@pytest.mark.parametrize("name", ["/proc/sys/kernel/pid_max", "/sys/class/net/lo/mtu"])
def test_a_drivers_file_is_always_fresh(name):
    file = ValueFile(Path(name))
    file.read()
    before = time.monotonic()
    assert file.read()[1] >= before
