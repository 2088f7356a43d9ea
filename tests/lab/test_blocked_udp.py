"""A medium's way in by TCP."""

import json
import re
import socket
import ssl
from contextlib import ExitStack

import pytest

from netlab.experiments.blocked_udp import block, scenario_of, wait_until_on
from netlab.namespaces import wait_for
from netlab.releases import RELEASED
from netlab.traffic.flows import OFFICE
from tests.lab.helpers import (
    arrives_intact,
    assert_whole,
    attempt,
    drops,
    exchange,
    links,
    pings,
    streams,
)
from trainrouterd.ritp.media.tcp.door import MAX_STRANGERS

GROUND = "192.0.2.1", 443


def lab_of(start, cars=(1,), **settings):
    settings = scenario_of({"rate": "50mbit"}, cars).model_dump() | settings
    return start(**settings)


@pytest.mark.parametrize("match", ["meta l4proto udp", "udp dport 4780", "udp sport 4780"])
def test_a_transfer_goes_on_when_udp_is_blocked_and_the_link_returns_to_it(start, match):
    lab = lab_of(start)
    with lab.socket("office", socket.SOCK_STREAM) as server:
        server.bind(("", 5000))
        server.listen()
        with lab.socket("a1-pc", socket.SOCK_STREAM) as near:
            near.connect((OFFICE, 5000))
            with server.accept()[0] as far:
                far.settimeout(30)
                near.settimeout(30)
                block(lab, match)
                assert arrives_intact(near, far, 3_000_000)
                wait_until_on(lab, "tcp")
                assert arrives_intact(far, near, 3_000_000)
    assert "on TCP" in attempt(lab, "a1", "trainrouterctl show links")
    running = streams(lab, rate=200)
    block(lab, None)
    wait_until_on(lab, "udp")
    assert_whole(running)
    wait_for(lambda: not lab.run("ground", "ss", "-Htn", "sport", "443"), "the connection to end")


def test_it_looks_like_tls_from_the_start_and_outlasts_the_ground(start, tmp_path):
    lab = lab_of(start)
    lab.stop("a1", "a1")
    block(lab)
    lab.start("ground", "tcpdump", "tcpdump", "-UZroot", "-i", "lte", "-w", tmp_path / "tcp", "tcp")
    wait_for(lambda: "listening" in lab.log("tcpdump").read_text(), "tcpdump")
    lab.start_routers("a1")
    wait_until_on(lab, "tcp")
    exchange(lab, "a1-pc", "office", OFFICE, bytes(3000))

    def dissected():
        return attempt(lab, "ground", f"tshark -r {tmp_path / 'tcp'} -Y tcp.len>0").splitlines()

    wait_for(lambda: sum("Application Data" in line for line in dissected()) > 10, "the capture")
    seen = [line for line in dissected() if "192.0.2" in line]
    assert re.search("Client Hello.*Server Hello.*Application Data", "".join(seen))
    assert all(("TLSv1" in e or "segment" in e) and "Malformed" not in e for e in seen), seen

    lab.kill("ground")
    wait_for(lambda: "Connection refused" in (links(lab, "a1")["lte"]["problem"] or ""), "why")
    lab.start_routers("ground")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic to return")


def test_a_borrowed_medium_takes_it_too(start):
    config = scenario_of({}, (1, 2)).config
    config["a2"] = config["a2"] | {"ritp": {"lead": False}}
    lab = lab_of(start, (1, 2), config=config | {"a1": {"ritp": {"lead": True}}})
    block(lab)
    wait_until_on(lab, "tcp")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic")
    assert_whole(streams(lab, rate=200))


def test_an_outage_of_both_is_no_reason_to_leave_udp(start):
    lab = lab_of(start)
    lab.link("lte", cut="both")
    wait_for(lambda: "TCP port 443" in (links(lab, "a1")["lte"]["problem"] or ""), "a try by TCP")
    lab.link("lte", restore=True)
    wait_until_on(lab, "udp")
    assert "by TCP" not in lab.log("a1").read_text()


def test_strangers_get_a_few_places_and_take_none_from_a_link(start):
    lab = lab_of(start)
    block(lab)

    def connect():
        stranger = held.enter_context(lab.socket("a1", socket.SOCK_STREAM))
        stranger.settimeout(30)
        stranger.connect(GROUND)
        return stranger

    def is_closed(stranger):
        try:
            return stranger.recv(100) == b""
        except ConnectionResetError:
            return True

    wait_until_on(lab, "tcp")
    endpoint, running = links(lab, "ground")["lte"]["endpoint"], streams(lab, rate=100)
    with ExitStack() as held:
        silent = [connect() for _ in range(MAX_STRANGERS + 100)]
        assert all(map(is_closed, silent[:100]))
        (plain := connect()).sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert is_closed(plain)

        anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
        with anyone.wrap_socket(connect()) as talker, pytest.raises(OSError):  # noqa: PT011, PT012
            for _ in range(10_000):
                talker.sendall(bytes(10_000))
        assert is_closed(silent[-1])
    assert_whole(running)
    assert links(lab, "ground")["lte"]["endpoint"] == endpoint
    assert drops(lab, "ground")["handshake_refused"] >= 100


def test_a_wayside_calls_over_ipv6(start):
    media = {"media": {"lte": {"tcp_port": 443}}}
    lab = start(
        waysides=["w1"], links={"lte": {"router": "w1"}}, config={"w1": media, "ground": media}
    )
    for host, number in (("ground", 1), ("w1", 2)):
        lab.sysctl(host, "net.ipv6.conf.lte.disable_ipv6=0")
        lab.ip(host, f"addr add 2001:db8::{number}/64 dev lte nodad")
    block(lab)
    lab.reload("w1", media={"lte": {"connect": {"ground": "2001:db8::1"}}})
    wait_for(lambda: "[2001:db8::1]:4780 by TCP" in lab.log("w1").read_text(), "TCP")
    wait_for(lambda: pings(lab, "w1-pc", OFFICE), "traffic")


def test_the_quota_counts_what_tcp_adds(start):
    lab = lab_of(start)
    lab.reload("a1", media={"lte": {"quota": "1 GB/day"}})
    block(lab)
    wait_until_on(lab, "tcp")
    lab.ip("a1", "link set lte gso_max_segs 1")
    lab.ip("ground", "link set lte gso_max_segs 1")

    def counts():
        [figures] = json.loads(lab.run("a1", "ip", "-s", "-j", "link", "show", "lte"))
        ways = [figures["stats64"][way] for way in ("rx", "tx")]
        billed = sum(each["bytes"] - 14 * each["packets"] for each in ways)
        return billed, lab.show("a1", "quotas")[0]["used_bytes"]

    before = counts()
    assert_whole([each.wait_until_sent(1000) for each in streams(lab, rate=300)])

    def agree():
        billed, counted = (now - then for now, then in zip(counts(), before, strict=True))
        return counted == pytest.approx(billed, rel=0.02)

    wait_for(agree, "the counts to agree")


@pytest.mark.parametrize("release", RELEASED)
def test_an_older_ground_has_no_port_and_is_reached_by_udp(start, release):
    config = {"a1": {"media": {"lte": {"tcp_port": 443}}}}
    lab = lab_of(start, config=config, releases={"ground": release})
    block(lab)
    wait_for(lambda: "Connection refused" in (links(lab, "a1")["lte"]["problem"] or ""), "why")
    block(lab, None)
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic")


def test_the_port_opens_no_service_of_the_lan_to_strangers(start):
    config = scenario_of({}).config
    config["ground"] = {"media": {"lte": {"tcp_port": 443, "listen": "192.0.2.1:4780"}}}
    lab, inside = lab_of(start, config=config), ("198.51.100.1", 443)
    lab.ip("a1", f"route add {inside[0]}/32 via {GROUND[0]} dev lte")
    with ExitStack() as held:
        service, caller, stranger = (
            held.enter_context(lab.socket(host, socket.SOCK_STREAM))
            for host in ("ground", "a1", "a1")
        )
        service.bind(inside)
        service.listen()
        caller.connect(GROUND)
        stranger.settimeout(2)
        with pytest.raises(TimeoutError):
            stranger.connect(inside)
