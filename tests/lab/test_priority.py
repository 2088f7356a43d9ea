"""cam1, cam2, cam3 --- [w1] -- 1,000 packets/s -- [ground] --- sink"""

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import OFFICE, Stream
from tests.lab.helpers import attempt, drops, pings

OFFERED = {"cam1": 700, "cam2": 700, "cam3": 400}


def offer(lab, camera, seconds):
    rate = OFFERED[camera]
    return Stream(lab, camera, "sink", OFFICE, count=rate * seconds, rate=rate)


def shares(lab):
    return {row["sensor"]: row for row in lab.show("w1", "limits")}


@pytest.mark.punctual  # if the cameras pause for 0.15 s, the third rightly gets the idle port
@pytest.mark.parametrize("first", ["cam1", "cam2"])
def test_the_first_loses_none_the_second_gets_the_rest_and_the_third_nothing(start, first):
    lab = start("priority")
    streams = {name: offer(lab, name, 60) for name in OFFERED if name >= first}
    streams[first].wait_until_sent(700)
    streams["cam1"] = streams.get("cam1") or offer(lab, "cam1", 60)
    streams["cam1"].wait_until_sent(1400)
    before = shares(lab)
    streams["cam1"].wait_until_sent(1400 + 4200)
    after, table = shares(lab), attempt(lab, "w1", "trainrouterctl show limits")
    results = {name: stream.finish(now=True) for name, stream in streams.items()}

    passed = {name: after[name]["passed"] - before[name]["passed"] for name in OFFERED}
    print("a second:", {name: round(700 * n / passed["cam1"]) for name, n in passed.items()})
    assert results["cam1"].lost == 0
    assert 700 * passed["cam2"] / passed["cam1"] == pytest.approx(300, rel=0.05)
    assert passed["cam3"] == 0
    assert [after[name]["limit_per_s"] for name in ("cam1", "cam3")] == [None, 0]
    assert "blocked" in table
    assert {name: shares(lab)[name]["passed"] for name in OFFERED} == {
        name: result.received for name, result in results.items()
    }
    assert [shares(lab)[name]["limit_per_s"] for name in OFFERED] == [None] * 3


def test_sensors_are_removed_and_added_while_running_and_over_a_restart(start):
    lab = start("priority")
    assert "removed" in attempt(lab, "w1", "trainrouterctl sensor remove cam1")
    assert not pings(lab, "cam1", OFFICE) and pings(lab, "cam2", OFFICE)
    assert drops(lab, "w1")["sensor_removed"] == 1
    lab.kill("w1")
    lab.start_routers("w1")
    lab.settle()
    assert not pings(lab, "cam1", OFFICE)
    assert "another sensor's" in attempt(lab, "w1", "trainrouterctl sensor add x 198.18.1.22")
    assert "1k200m" in attempt(lab, "w1", "trainrouterctl sensor add new 198.18.1.21 --post 1.2km")
    assert pings(lab, "cam1", OFFICE)


def test_capacity_follows_the_measured_rate(start):
    config = {"w1": {"ports": {"uplink": {"capacity": "measured"}}}}
    lab = start("priority", links={"uplink": {"rate": "2mbit"}}, config=config)
    flood = Stream(lab, "cam3", "sink", OFFICE, count=60_000, rate=1000, size=1000)

    def held_to_the_rate():
        row = shares(lab).get("cam3")
        return row and row["dropped"] and 1.5e6 < row["capacity_per_s"] < 1.8e6 and row

    row = wait_for(held_to_the_rate, "a capacity of 85% of 2 Mbit/s", 55)
    flood.finish(now=True)
    assert (row["peer"], row["unit"]) == ("ground", "bits")
