"""On-board systems get the position by NMEA, and the time from chrony."""

import json
import re
import socket

import pytest

from netlab.namespaces import wait_for
from netlab.wiring.driving import degrees_at
from tests.lab.helpers import attempt
from tests.packets import CHECKOUT
from trainrouterd.position.fixes import GpsdReader

ONE_CAR = {"formations": {"a": {"cars": [1]}}, "line": {"length": 20_000}}
GPSD = "gpsd", "-N", "-n", "-b", "udp://0.0.0.0:10110"


def first_fix(lab, host):
    with lab.socket(host, socket.SOCK_STREAM) as client, client.makefile("rb") as lines:
        wait_for(lambda: client.connect_ex(("127.0.0.1", 2947)) == 0, "gpsd")
        client.settimeout(30)
        client.sendall(GpsdReader.REQUEST)
        return next(each for each in map(json.loads, lines) if {"lat", "track"} <= each.keys())


@pytest.mark.parametrize("tap", [[], [1]], ids=["tun", "tap"])
def test_gpsd_reads_the_position_in_the_zones_that_are_given_it(start, tap):
    zones = {name: {"network": f"10.{n}.CAR.0/24"} for n, name in ((200, "cctv"), (201, "doors"))}
    lab = start(
        **ONE_CAR | {"formations": {"a": {"cars": [1], "tap": tap}}},
        zones=zones,
        config={"a1": {"position": {"nmea_to": ["main", "cctv"], "coast": "10min"}}},
    )
    with lab.socket("a1-doors") as left_out:
        left_out.bind(("", 10110))
        lab.tell("a1", "position", post="5k", speed_kmh=36, direction="up")
        for host in ("a1-pc", "a1-cctv"):
            lab.start(host, f"gpsd-{host}", "unshare", "--ipc", *GPSD)
            fix, shown = first_fix(lab, host), lab.show("a1", "position")
            place = pytest.approx(degrees_at(shown["post_m"]), abs=1e-3)
            assert place == (fix["lat"], fix["lon"]) and place == (
                shown["latitude"],
                shown["longitude"],
            )
            assert (fix["track"], fix["speed"]) == pytest.approx((180, 10), abs=0.01)
        with pytest.raises(BlockingIOError):
            left_out.recv(100, socket.MSG_DONTWAIT)
    assert lab.show("a1", "position")["fixes"]["taken"] <= 1  # it does not hear itself


def test_the_chrony_example_gives_the_train_its_time(start, tmp_path):
    """No chronyd here may set the clock, which is the machine's."""
    lab = start(
        **ONE_CAR,
        links={"lte": {"router": "a1", "cut": "both"}},
        config={"a1": {"position": {"udp": 10111, "gpsd": "127.0.0.1"}}},
    )
    lab.move("a", 1000, 50)

    def chronyd(host, text, *before):
        text = re.sub(r"driftfile .*", "", text) + f"\npidfile {tmp_path}/{host}.pid\n"
        (config := tmp_path / f"{host}.conf").write_text(text + "bindcmdaddress /\n")
        lab.start(
            host, f"chrony-{host}", *before, "chronyd", "-d", "-x", "-u", "root", "-f", config
        )

    def source():
        lines = attempt(lab, "a1", "chronyc -n -h 127.0.0.1 sources").splitlines()
        return next((line.split()[1] for line in lines if line[1:2] == "*"), None)

    lab.start("a1", "gpsd", "unshare", "--ipc", *GPSD)
    wait_for(lambda: lab.show("a1", "position")["source"] == "gpsd", "gpsd")
    beside_gpsd = "nsenter", "--ipc", "--target", lab.pid("a1", "gpsd")
    chronyd("a1", (CHECKOUT / "config/neighbours/chrony.conf").read_text(), *beside_gpsd)
    wait_for(lambda: source() == "GNSS", "the receiver's time", 60)
    ask = f"chronyd -Q -u root -t 20 'pidfile {tmp_path}/pc.pid' 'server 10.64.1.1 iburst'"
    assert abs(float(re.search(r"wrong by (\S+) s", attempt(lab, "a1-pc", ask))[1])) < 1

    chronyd("office", "local stratum 2\nallow\n")
    lab.link("lte", cut=None)
    wait_for(lambda: lab.show("a1", "trains")[0]["reachable"], "the ground")
    lab.stop("a1", "chrony-a1")
    chronyd("a1", (CHECKOUT / "config/neighbours/chrony.conf").read_text(), *beside_gpsd)
    wait_for(lambda: source() == "198.51.100.10", "the ground's time", 60)
