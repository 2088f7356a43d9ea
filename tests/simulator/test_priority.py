"""cam1, cam2, cam3 --- [w1] -- 1,000 packets/s -- [ground] --- sink"""

import pytest

from tests.simulator.helpers import finish, stream

OFFERED = {"cam1": 700, "cam2": 700, "cam3": 400}


def sensors(sim):
    return {row["sensor"]: row for row in sim.show("w1", "limits")}


@pytest.mark.parametrize("first", ["cam1", "cam2"])
def test_the_first_loses_none_the_second_gets_the_rest_and_the_third_nothing(start, first):
    def offer(camera):
        return stream(sim, (camera, "sink"), 10, per_s=OFFERED[camera])

    sim = start("priority")
    running = {camera: offer(camera) for camera in OFFERED if camera >= first}
    sim.run(1)
    running["cam1"] = running.get("cam1") or offer("cam1")
    sim.run(2)
    before = sensors(sim)
    sim.run(6)
    after = sensors(sim)
    finish(sim, *running.values())

    passed_per_s = [(after[name]["passed"] - before[name]["passed"]) / 6 for name in OFFERED]
    print("a second:", [round(each) for each in passed_per_s])
    assert passed_per_s == pytest.approx([700, 300, 0], rel=0.02)
    assert running["cam1"].lost == 0
    assert [after[name]["limit_per_s"] for name in ("cam1", "cam3")] == [None, 0]
    for name in OFFERED:
        row = sensors(sim)[name]
        assert row["passed"] == running[name].datagrams.sent - running[name].lost
        assert row["limit_per_s"] is None
