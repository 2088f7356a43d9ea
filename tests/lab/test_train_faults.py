"""Trains that are wired or named wrongly, and links with a small MTU."""

import random
import socket

import pytest

from netlab.namespaces import daemon_folder, wait_for
from netlab.releases import RELEASED
from netlab.traffic.flows import OFFICE, Stream, connect
from tests.lab.helpers import arrives_intact, attempt, drops, exchange, member_of, pings

A, B = {"cars": [1, 2, 3]}, {"cars": [1, 2]}


def reported_everywhere(lab, words):
    def reports(router):
        return any(words in fault["message"] for fault in lab.show(router, "formation")["faults"])

    wait_for(lambda: all(map(reports, lab.state.scenario.routers)), f"every car to say {words!r}")
    control = daemon_folder() / "trainrouterctl", "--socket", lab.folder / "a1.sock"
    assert words in " ".join(lab.run("a1", *control, "show", "formation").split())
    assert words in lab.log("a1").read_text()


def test_swapped_cables(start):
    lab = start(formations={"a": {"cars": [1, 2, 3, 4], "swapped": [3]}})
    reported_everywhere(lab, "cables are swapped in car 3 of formation a")
    assert pings(lab, "a1-pc", "10.64.2.10")
    assert "Unreachable" in attempt(lab, "a1-pc", "ping -c 1 -W 5 10.64.3.10")


def test_nothing_circulates_in_a_loop(start):
    lab = start("multicast")
    options = {"count": 100_000, "rate": 500}
    with member_of(lab, "b1", "239.193.0.1"):
        ends = "10.65.1.10", "239.193.0.1"
        streams = [Stream(lab, "a1-pc", "b1-pc", to, **options) for to in ends]
    streams[1].wait_until_sent(100)
    lab.couple("a:low", "b:low")
    reported_everywhere(
        lab, "between the low port of car 1 of formation a and the low port of car 1"
    )
    for stream in streams:
        delivery = stream.finish(now=True)
        assert (delivery.lost, delivery.duplicates) == (0, 0)
    blocked = lab.show("a1", "formation")["ports"][0]
    assert (blocked["state"], blocked["packets_sent"]) == ("blocked", 0)


@pytest.mark.parametrize("tap", [[], [1, 2]])
def test_a_narrow_link_beyond_a_coupling(start, tap):
    formations = {"a": B | {"tap": tap}, "b": B | {"tap": tap}}
    lab = start(formations=formations, couplings=[("a:high", "b:low")])
    lab.ip("b2", "link set low mtu 1400")
    wait_for(lambda: lab.show("b1", "formation")["ports"][1]["mtu"] == 1340, "the new MTU")

    assert exchange(lab, "a1-pc", "b2-pc", "10.65.2.10", random.Random(1).randbytes(60_000))
    near, far = connect(lab, "a1-pc", "b2-pc", "10.65.2.10")
    with near, far:
        assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1340 - 40
        assert arrives_intact(near, far, 1_000_000)
    full = "ping -n -c 1 -W 5 -M do -s 1472 10.65.2.10"
    assert " 0% packet loss" in attempt(lab, "a1-pc", full)
    assert drops(lab, "b1")["too_big"] == 0

    lab.upgrade("b2", RELEASED[0])  # which takes no parts
    lab.settle()
    told = attempt(lab, "a1-pc", full)
    assert "From 10.65.1.1 icmp_seq=1 Frag needed and DF set (mtu = 1344)" in told
    assert "mtu 1344" in lab.run("a1-pc", "ip", "route", "get", "10.65.2.10")
    assert " 0% packet loss" in attempt(lab, "a1-pc", "ping -c 1 -W 5 -M do -s 1316 10.65.2.10")


def test_a_car_moved_in_with_its_old_file(start):
    """[a1]=[a2]=[x7]=[a3] >< [b1], where a1 is a release and has the radio."""
    groups = {"multicast": {"formation": "239.192.0.1"}}
    lab = start(
        formations={"a": {"cars": [1, 2, 7, 3]}, "b": {"cars": [1]}},
        couplings=[("a:high", "b:low")],
        links={"wlan": {"router": "a1"}},
        releases={"a1": RELEASED[0]},
        config={"a2": groups, "a7": groups | {"formation": {"name": "x"}}},
    )
    for router in ("a2", "a7", "a3", "b1"):
        [fault] = wait_for(lambda r=router: lab.show(r, "formation")["faults"], "the fault")
        assert "cars 2 and 3 of formation a calls itself car 7 of formation x" in fault["message"]
        assert "every router" not in fault["message"]
    assert exchange(lab, "a1-pc", "a3-pc", "10.64.3.10", bytes(5000)) == "10.64.1.10"
    assert exchange(lab, "a1-pc", "b1-pc", "10.65.1.10", b"hello") == "10.63.1.10"
    assert exchange(lab, "a3-pc", "office", OFFICE, b"hello") == "100.64.3.10"
    lab.number("a3", "1234M")
    wait_for(lambda: lab.show("ground", "trains")[0]["number"] == "1234M", "the train number")
    with member_of(lab, "a3", "239.192.0.1"):
        for sender, received in (("a2-pc", 5), ("a7-pc", 0)):
            stream = Stream(lab, sender, "a3-pc", "239.192.0.1", count=5, rate=100)
            assert stream.finish().received == received
    assert "Unreachable" in attempt(lab, "a1-pc", "ping -c 1 -W 5 10.64.7.10")
    assert "Unreachable" in attempt(lab, "a7-pc", "ping -c 1 -W 5 10.64.1.10")

    lab.stop("a7", "a7")
    lab.configure("a7", formation={"name": "a"})
    lab.start_routers("a7")
    wait_for(lambda: pings(lab, "a1-pc", "10.64.7.10"), "the car to join")
    assert not lab.show("a2", "formation")["faults"]
