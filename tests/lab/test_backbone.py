"""[a1]=[a2]=[a3] >< [b1], on plain Ethernet. `lab run backbone` has the delays and the speeds."""

import os
import random
import signal
import socket
from contextlib import contextmanager

import pytest
from scapy.layers.inet6 import IPv6

from netlab.experiments.backbone import EF, FAR, Bottleneck, narrowed, train
from netlab.namespaces import wait_for
from netlab.releases import RELEASED
from netlab.traffic.floods import flood
from netlab.traffic.flows import Stream, connect, finish_now
from tests.lab.helpers import arrives_intact, attempt, checked_lab, drops, lab_command, pings

IP_MTU_DISCOVER, IP_PMTUDISC_PROBE = 10, 3
ETH_P_IPV6 = 0x86DD
VIDEO = 34
# Only the cars where packets set out have classes.
CLASSES = {"control": {"dscp": EF, "priority": 0}, "video": {"dscp": VIDEO, "priority": 2}}


def plain_train(cables, **settings):
    formations = {
        name: {"cars": cars, "mtu": 1500, "cables": cables}
        for name, cars in {"a": [1, 2, 3], "b": [1]}.items()
    }
    config = {router: {"classes": CLASSES} for router in ("a1", "a2")}
    return train(**{"formations": formations, "config": config} | settings)


@pytest.fixture(scope="module")
def single():
    with checked_lab(plain_train(cables=1)) as lab:
        yield lab


@pytest.fixture(scope="module")
def double():
    with checked_lab(plain_train(cables=2, crossed=["a3:high"])) as lab:
        yield lab


@contextmanager
def steady(lab):
    def counters():
        return [lab.show(r, "formation")["topology_counter"] for r in lab.state.scenario.routers]

    lab.settle()
    before = counters()
    yield
    assert counters() == before


def high_port(lab, router="a3"):
    return lab.show(router, "formation")["ports"][1]


def assert_full_packets_arrive(lab, sender, receiver, address):
    """From a device that sets "don't fragment", and ignores what ICMP says."""
    with lab.socket(sender) as near, lab.socket(receiver) as far:
        near.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE)
        far.bind(("", 0))
        far.settimeout(10)
        before = lab.run(receiver, "nstat", "-asz", "IpReasmReqds")
        for size in (1472, 1471, *range(1410, 1420), 1472):
            near.sendto(
                data := random.Random(size).randbytes(size), (address, far.getsockname()[1])
            )
            assert far.recv(2000) == data
        after = lab.run(receiver, "nstat", "-asz", "IpReasmReqds")
    assert after.split()[:3] == before.split()[:3]


def test_a_flood_into_the_cars_own_interface_costs_control_nothing(single):
    with steady(single), narrowed(single, Bottleneck("10mbit", 80_000, in_car=True)):
        streams = [
            Stream(single, "a2-pc", *FAR, count=10**6, rate=100, dscp=dscp) for dscp in (EF, 0)
        ]
        assert flood(single, "a1-pc", *FAR, 2) > 0
        assert [(each.lost, each.duplicates) for each in finish_now(streams)] == [(0, 0)] * 2


def test_dscp_is_copied_outward(single):
    with single.socket("b1", family=socket.AF_PACKET) as cable, single.socket("a1-pc") as sender:
        cable.bind(("low", ETH_P_IPV6))
        cable.settimeout(10)
        for dscp in (EF, 10, 0):
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            sender.sendto(mark := b"marked %d" % dscp, (FAR[1], 9))
            frame = next(each for each in iter(lambda: cable.recv(2000), None) if mark in each)
            assert IPv6(frame).tc == dscp << 2


def test_full_packets_that_may_not_be_fragmented_arrive_whole(single):
    assert_full_packets_arrive(single, "a1-pc", *FAR)
    assert_full_packets_arrive(single, "b1-pc", "a1-pc", "10.63.1.10")
    assert drops(single, "a1")["too_big"] == 0


def test_keepalives_find_a_neighbour_that_hangs(single):
    def silences():
        ports = high_port(single), single.show("b1", "formation")["ports"][0]
        return sum(port["cables"][0]["silences"] for port in ports)

    single.settle()
    before, pid = silences(), single.pid("b1", "b1")
    os.kill(pid, signal.SIGSTOP)
    try:
        wait_for(lambda: len(single.show("a1", "formation")["formations"]) == 1, "b to go")
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_for(lambda: pings(single, "a1-pc", FAR[1]), "b to return")
    assert silences() > before


def test_a_train_runs_on_its_second_cables_and_says_so(double):
    with steady(double):
        assert lab_command(double.name, "cable", "a2:high", "--cut", "both").returncode == 0
        double.ip("a2", "link set low down")
        try:
            wait_for(lambda: len(double.show("a2", "formation")["warnings"]) == 2, "warnings")
            near, far = connect(double, "a1-pc", *FAR)
            with near, far:
                assert arrives_intact(near, far, 5_000_000)
            words = "The cable high on the high side brings nothing from the neighbour"
            for command in ("show formation", "doctor"):
                assert words in " ".join(attempt(double, "a2", f"trainrouterctl {command}").split())
            explained = attempt(
                double, "a2", "trainrouterctl explain 10.64.2.10 10.65.1.10 --dscp EF"
            )
            assert "high (silent) and high2 (up)" in explained and "priority 0" in explained
            wait_for(lambda: words in double.log("a2").read_text(), "the log to say so")
            assert [cable["state"] for cable in high_port(double, "a2")["cables"]] == [
                "silent",
                "up",
            ]
        finally:
            double.ip("a2", "link set low up")
            double.cable("a2:high", restore=True)
    assert '"high2"' in double.run("a2", "nft", "list", "ruleset")


@pytest.mark.parametrize("release", RELEASED)
def test_older_cars_in_the_train(release):
    """a2 and b1 are older, and b1 has one cable where a3 has two."""
    formations = {
        "a": {"cars": [1, 2, 3], "mtu": 1500, "cables": 2},
        "b": {"cars": [1], "mtu": 1500},
    }
    config = {"a2": {"formation": {"low": "low", "high": "high"}}}
    releases = {"a2": release, "b1": release}
    with checked_lab(train(formations=formations, config=config, releases=releases)) as lab:
        with steady(lab):
            delivery = Stream(lab, "a1-pc", *FAR, count=200, rate=1000, dscp=EF).finish()
            assert (delivery.lost, delivery.duplicates) == (0, 0)
            assert_full_packets_arrive(lab, "a3-pc", *FAR)
            near, far = connect(lab, "a1-pc", *FAR)
            with near, far:
                assert arrives_intact(near, far, 2_000_000)
            with narrowed(lab, Bottleneck("10mbit", 30_000)):
                assert flood(lab, "a3-pc", *FAR, 3) > 0
        assert [drops(lab, router)["malformed"] for router in releases] == [0, 0]
        assert "The cable high2 on the high side" in lab.show("a3", "formation")["warnings"][1]
        lab.upgrade("b1")
        lab.settle()
        assert_full_packets_arrive(lab, "b1-pc", "a3-pc", "10.63.3.10")
