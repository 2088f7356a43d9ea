"""The faults that break multi-link tunnels. `lab run recovery` times the recoveries.

a1-pc --- [a1] ~~ wlan ~~ [ground] --- office
               ~~ lte  ~~
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from netlab.benchmark.usage import usage_of
from netlab.experiments import soak
from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, GENERAL, UP, Stream, connect, finish_now
from tests.lab.forking import ForkingLab
from tests.lab.helpers import (
    arrives_intact,
    assert_whole,
    drops,
    lab_name,
    links,
    pings,
    restart,
    streams,
    wait_until_chosen,
)

USUAL_BUDGET = {"a1": {"media": {"lte": {"probe_budget": False}}}}
CAR_ON_LTE, GROUND_ON_LTE = "192.0.2.30", "192.0.2.17"


@pytest.fixture
def lab(start):
    lab = start("two-radios")
    wait_until_chosen(lab, "a1", "wlan", "rate")
    return lab


@pytest.fixture
def modem(start):
    """Only the metered medium, which is probed every 15 s when idle."""
    return start(
        "two-radios", links={"lte": {"router": "a1"}, "wlan": {"cut": "both"}}, config=USUAL_BUDGET
    )


def nft(lab, host, rules):
    lab.run(host, "nft", "--file", "-", stdin=f"flush ruleset\ntable ip lab {{\n{rules}\n}}\n")


def survives(lab, way, fault, size=6_000_000):
    """Whether one TCP transfer arrives whole, with the fault in the middle."""
    near, far = connect(lab, *way)
    with near, far, ThreadPoolExecutor(1) as background:
        before = sum(
            link["bytes_sent"] + link["bytes_received"] for link in links(lab, "a1").values()
        )
        transfer = background.submit(arrives_intact, near, far, size)

        def begun():
            rows = links(lab, "a1").values()
            return sum(row["bytes_sent"] + row["bytes_received"] for row in rows) > before + 200_000

        wait_for(begun, "the transfer")
        fault()
        assert not transfer.done()
        return transfer.result()


@pytest.mark.parametrize("router", ["a1", "ground"])
def test_a_killed_end_returns_and_nothing_is_delivered_twice(lab, router):
    running = [stream for dscp in (0, 26, 46) for stream in streams(lab, 200, dscp)]
    for medium in ("wlan", "lte"):  # packets still reach it, but its confirmations are lost
        lab.link(medium, cut="up" if router == "a1" else "down")
    running[0].wait_until_sent(100)
    lab.kill(router)
    for medium in ("wlan", "lte"):
        lab.link(medium, restore=True)
    lab.start_routers(router)
    lab.settle()
    wait_for(lambda: drops(lab, router)["before_start"], "a repeat")
    assert [delivery.duplicates for delivery in finish_now(running)] == [0] * 6
    assert_whole(streams(lab, dscp=46))


def test_a_clock_that_starts_in_1970_and_steps_changes_nothing(lab):
    [library] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    faked = "env", f"LD_PRELOAD={library}", "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"
    faked += ("FAKETIME_FORCE_MONOTONIC_FIX=0",)  # or threads that wait for the GIL would spin
    for router in ("a1", "ground"):
        lab.write(f"{router}.time", "@1970-01-02 00:00:00")
        restart(lab, router, *faked, f"FAKETIME_TIMESTAMP_FILE={lab.folder}/{router}.time")
        assert "1970-01-02" in lab.log(router).read_text()
    running = streams(lab, 500)
    for number, offsets in enumerate([("+0d", "+0d"), ("+1d", "-1d"), ("-1d", "+1d")], start=1):
        for router, offset in zip(("a1", "ground"), offsets, strict=True):
            lab.write(f"{router}.time", offset)
        lab.reload("a1", media={"wlan": {"cost": number / 10}})  # for a handshake at this time
        wait_for(lambda n=number: lab.log("a1").read_text().count("has taken") == n, "new keys")
    assert_whole(running)


@pytest.mark.parametrize("way", [UP, DOWN], ids=["up", "down"])
def test_tcp_survives_a_new_address_and_a_forgetful_nat(modem, way):
    def renumber():
        modem.ip("a1", f"addr del {CAR_ON_LTE}/28 dev lte", "addr add 192.0.2.29/28 dev lte")

    def map_to(outside):
        rules = f"""
            chain out {{
                type filter hook postrouting priority 0
                udp dport 4780 udp sport set {outside}
            }}
            chain in {{
                type filter hook prerouting priority 0
                udp dport {outside} udp dport set {inside} accept
                udp sport 4780 drop
            }}"""
        nft(modem, "a1", rules)

    inside = links(modem, "ground")["lte"]["endpoint"].partition(":")[2]
    assert survives(modem, way, renumber)
    assert survives(modem, way, lambda: map_to(1001))
    assert survives(modem, way, lambda: map_to(1002))
    assert links(modem, "ground")["lte"]["endpoint"] == "192.0.2.29:1002"


def test_media_appear_one_by_one_and_a_modem_returns_a_hundred_times(lab):
    lab.stop("a1", "a1")
    for medium in ("wlan", "lte"):
        lab.unplug(medium)
    lab.start_routers("a1")
    assert links(lab, "a1")["lte"]["problem"] == "there is no interface named lte"
    for medium in ("lte", "wlan"):
        lab.plug(medium)
        wait_until_chosen(lab, "a1", medium, "rate")
        wait_for(lambda: pings(lab, "office", GENERAL), "the ground to reach the train")
    running, before = streams(lab, 100, dscp=46), usage_of(lab, "a1")
    for _ in range(100):
        lab.unplug("lte")
        lab.plug("lte")
        heard = links(lab, "a1")["lte"]["bytes_received"]
        wait_for(lambda h=heard: links(lab, "a1")["lte"]["bytes_received"] != h, "the modem")
    assert_whole(running)
    wait_for(lambda: usage_of(lab, "a1").descriptors <= before.descriptors, "descriptors to close")
    assert len(lab.show("ground", "links")) == 2


def test_two_default_routes_under_a_strict_filter(lab):
    lab.stop("a1", "a1")
    lab.ip("ground", "addr add 203.0.113.1/32 dev lo")
    lab.ip(
        "a1",
        "route add default via 192.0.2.1 metric 1",
        f"route add default via {GROUND_ON_LTE} metric 2",
    )
    lab.sysctl("a1", *(f"net.ipv4.conf.{name}.rp_filter=1" for name in ("all", "wlan", "lte")))
    lab.configure("a1", media={name: {"connect": "203.0.113.1"} for name in ("wlan", "lte")})
    lab.start_routers("a1")
    lab.settle()  # the ground listens for each medium only on that medium's interface
    sources = {
        name: row["endpoint"].partition(":")[0] for name, row in links(lab, "ground").items()
    }
    assert sources == {"wlan": "192.0.2.14", "lte": CAR_ON_LTE}
    lab.link("wlan", cut="both")
    assert_whole(streams(lab, dscp=46))
    lab.stop("a1", "a1")
    assert lab.run("a1", "sysctl", "-n", "net.ipv4.conf.lte.rp_filter") == "1\n"


@pytest.mark.parametrize("router", ["a1", "ground"])
def test_a_stalled_medium_holds_up_no_other(lab, router):
    lab.stop("ground", "ground")
    lab.configure("ground", media={"wlan": False, "lte": {"interface": False}})  # one socket
    lab.start_routers("ground")
    lab.settle()
    stall = "qdisc add dev lte root tbf rate 8bit burst 70000 limit 50000000"
    lab.run(router, "tc", *stall.split())
    # With no other confirmed link everything goes on all, so this fills the stalled one's queue.
    lab.link("wlan", cut="both")
    wait_for(lambda: links(lab, router)["wlan"]["state"] == "down", "wlan to fail")
    way = UP if router == "a1" else DOWN
    Stream(lab, *way, count=5000, rate=5000, size=1300, dscp=46).finish()
    assert " backlog 0b" not in lab.run(router, "tc", "-s", "qdisc", "show", "dev", "lte")
    lab.link("wlan", restore=True)
    for end in ("a1", "ground"):
        wait_until_chosen(lab, end, "wlan", "rate")
    assert_whole(streams(lab, dscp=46))


@pytest.mark.parametrize("narrow", [["a1", "ground"], ["wiring"]], ids=["known", "hidden"])
def test_a_transfer_survives_failover_to_a_smaller_mtu_with_no_icmp(lab, narrow):
    near, far = connect(lab, *UP)  # it has agreed on full-sized segments
    for host in narrow:
        lab.ip(host, f"link set {'lte.0' if host == 'wiring' else 'lte'} mtu 1300")
    restart(lab, "a1")
    for host in ("a1-pc", "a1", "ground", "office"):
        hook = "type filter hook prerouting priority 0"
        nft(lab, host, f"chain in {{ {hook}; icmp type destination-unreachable drop; }}")
    with near, far:
        for way in (UP, DOWN):
            lab.link("wlan", restore=True)
            wait_until_chosen(lab, "a1", "wlan", "rate")
            assert survives(lab, way, lambda: lab.link("wlan", cut="both"))
        assert arrives_intact(near, far, 500_000) and arrives_intact(far, near, 500_000)
    assert ("lower ritp.mtu" in lab.log("a1").read_text()) == (narrow == ["wiring"])


def test_a_short_soak():
    report = soak.measure(ForkingLab(lab_name()), seconds=8)
    soak.show(report)
    assert report["tcp_mb"] > 0 and report["exceptions"] == 0
    assert {row["duplicates"] for row in report["streams"]} == {0}
