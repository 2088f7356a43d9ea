"""cam1, cam2, cam3 --- [w1] -- 1,000 packets/s -- [ground] --- sink"""

from netlab.namespaces import wait_for
from netlab.traffic.flows import OFFICE, Stream
from tests.lab.helpers import attempt, drops, pings


def shares(lab):
    return {row["sensor"]: row for row in lab.show("w1", "limits")}


def test_a_camera_that_gets_nothing_is_shown_as_blocked(start):
    lab = start("priority")
    cameras = [
        Stream(lab, each, "sink", OFFICE, count=10**6, rate=1200) for each in ("cam1", "cam3")
    ]
    wait_for(lambda: "blocked" in attempt(lab, "w1", "trainrouterctl show limits"), "the limit")
    assert cameras[1].finish(now=True).lost > 0
    cameras[0].stop()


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
