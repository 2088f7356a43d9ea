import json

import pytest
from click.testing import CliRunner

from tests.packets import CHECKOUT
from trainrouterd.cli.control import main
from trainrouterd.sensornet.battery import load

TWO_CARS = """
period = "1h"
probes = 2
margin = 1
replace_after = "1000h"
stops = [{ name = "yard", cars = 2, time = "1h" }]

[radio]
rate = "80 kbit/s"
processing = "10ms"
transmit = "20 mA"
receive = "30 mW"
sleep = "5 µA"
range = 1000
"""


def battery(path, *options):
    return CliRunner().invoke(main, ["battery", str(path), *map(str, options)])


def test_the_energy_of_two_cars_matches_a_sum_by_hand(tmp_path):
    (tmp_path / "plan.toml").write_text(TWO_CARS)
    plan = load(tmp_path / "plan.toml")
    world = plan.world()
    world.form_train("cab", ["1", "2"])
    world.run(1000)

    byte_s = 8 / 80_000
    slot_s = 1.1 * ((16 + 80) * byte_s + 0.010)
    beat = 16 + 5 + 18 + 16 + 3  # preamble, framing, seal, header, an answer for each car in reach
    record = 9 + len("axle_temp")
    # A cycle is three slots: the host's, car 1's, car 2's. Both cars probe in cycles 0 and 1, and
    # car 1's first probe lists car 2. In cycle 2, car 1 answers the last probe and holds its own
    # record back, while car 2 sends its own straight to the host. In cycle 3 car 1 sends its own.
    # In cycle 4 the host has both and ends the round. Each car repeats that, and sleeps.
    sent = {
        "1": [beat + 1 + 4, beat, beat, beat + record, beat],
        "2": [beat, beat, beat + record, beat],
    }
    for car, sizes in sent.items():
        sending_s, listening_until = sum(sizes) * byte_s, (4 * 3 + int(car)) * slot_s
        listening_s = listening_until - sum(sizes[:-1]) * byte_s
        asleep_s = 1000 - sending_s - listening_s
        expected_mah = (20 * sending_s + 30 / 3.0 * listening_s + 0.005 * asleep_s) / 3600
        use = world.bodies[car].use
        assert use["sent"] == len(sizes)
        assert plan.radio.charge_mah(use) == pytest.approx(expected_mah, rel=1e-4)


def test_scaling_a_few_rounds_agrees_with_simulating_them_all(tmp_path):
    (tmp_path / "plan.toml").write_text(TWO_CARS.replace('period = "1h"', 'period = "1min"'))
    report = json.loads(battery(tmp_path / "plan.toml", "--json").stdout)
    plan = load(tmp_path / "plan.toml")
    world = plan.world()
    world.form_train("cab", ["1", "2"])
    world.run(3600)
    whole_mah = plan.radio.charge_mah(world.bodies["2"].use)
    assert report["relays"][1]["battery_mah"] == pytest.approx(1000 * whole_mah, rel=0.1)


def test_the_example_gives_a_table_and_a_plot(tmp_path):
    result = battery(CHECKOUT / "config/plans/twelite.toml", "--plot", tmp_path / "plot.png")
    assert "Nagoya" in result.output and "mAh lasts every relay" in result.output
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_plan_names_line_and_cause(tmp_path):
    (tmp_path / "plan.toml").write_text(
        TWO_CARS.replace("20 mA", "20").replace("2, t", '["a", "a"], t')
    )
    output = battery(tmp_path / "plan.toml").output
    assert "plan.toml:11: radio.transmit: '20' is not a current" in output
    assert "plan.toml:6: stops.cars: a: listed more than once" in output
