"""A guest zone, with real clients, DHCP and NAT."""

import re
import select
import socket
from contextlib import ExitStack
from ipaddress import IPv4Address

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import SO_RCVBUFFORCE, Stream, connect
from netlab.wiring.hosts import bring_up
from tests.lab.helpers import arrives_intact, attempt, dig, pings
from tests.packets import CHECKOUT

NEIGHBOURS = CHECKOUT / "config" / "neighbours"
INTERNET, FAR = "198.51.101.10", "203.0.113.53"


@pytest.fixture
def lab(start):
    guests = {"name_servers": FAR}
    return start(
        formations={"a": {"cars": [1, 2, 3]}},
        links={"lte": {"router": "a1", "delay": 5}},
        zones={"passengers": {"network": "172.16.0.0/20", "guests": True, "ground": "internet"}},
        config={"cars": {"dns": {"zone": "trains.example"}, "zones": {"passengers": guests}}},
    )


def test_a_thousand_guests_are_each_answered_and_counted(lab):
    aboard = {
        car: [str(IPv4Address(f"172.16.{4 * car}.0") + n) for n in range(334)] for car in (1, 2, 3)
    }
    with ExitStack() as opened:
        server = opened.enter_context(lab.socket("internet"))
        server.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        server.bind(("", 7))
        server.settimeout(10)
        for car, addresses in aboard.items():
            lab.ip(f"a{car}-passengers", *(f"addr add {each}/20 dev eth0" for each in addresses))
            for address in addresses:
                with lab.socket(f"a{car}-passengers") as guest:
                    guest.bind((address, 0))
                    guest.settimeout(10)
                    guest.sendto(bytes(72), (INTERNET, 7))
                    _, sender = server.recvfrom(100)
                    assert sender[0] == address.replace("172.16", "100.64")
                    server.sendto(bytes(172), sender)
                    assert len(guest.recv(200)) == 172
    for car, addresses in aboard.items():
        rows = {
            r["address"]: (r["bytes_sent"], r["bytes_received"])
            for r in lab.show(f"a{car}", "guests")
        }
        assert rows == dict.fromkeys(addresses, (100, 200))
        assert lab.show(f"a{car}", "zones")[1]["guests"] == 334
    assert "172.16.4.0" in attempt(lab, "a1", "trainrouterctl show guests")


def test_a_guest_who_walks_on_keeps_a_connection_without_asking_for_the_gateway(lab):
    near, far = connect(lab, "a1-passengers", "internet", INTERNET)
    gateway = lab.run("a1-passengers", "ip", "neigh", "show", "172.16.0.1").split()[4]
    lab.ip("a1-passengers", f"neigh replace 172.16.0.1 lladdr {gateway} dev eth0 nud permanent")
    for before, car in ((1, 3), (3, 2), (2, 1)):
        lab.ip(f"a{car}", "link del passengers") if car != 1 else None
        lab.ip(f"a{before}", f"link set passengers netns {lab.full_name(f'a{car}')}")
        lab.ip(f"a{car}", "link set passengers up")
        wait_for(lambda car=car: not lab.show(f"a{car}", "zones")[1]["problem"], "the port")
        lab.ip("a1-passengers", f"neigh replace 172.16.0.1 lladdr {gateway} dev eth0 nud permanent")
        assert arrives_intact(far, near, 300_000)  # the far end speaks first
        assert arrives_intact(near, far, 300_000)


def test_a_cap_holds_each_guest_both_ways(lab):
    for router in ("a1", "a2", "a3"):
        lab.reload(router, zones={"passengers": {"guest_rate": "800 kbit/s"}})
    options = {"count": 1600, "rate": 400, "size": 972}
    up = Stream(lab, "a2-passengers", "internet", INTERNET, **options)
    down = Stream(lab, "internet", "a2-passengers", "100.64.2.10", **options)
    other = Stream(lab, "a3-passengers", "internet", INTERNET, count=200, rate=50, size=972)
    for delivery in (up.finish(), down.finish()):
        assert 80 < delivery.received / delivery.seconds < 125
    assert not other.finish().lost
    assert lab.show("a2", "guests")[0]["capped_packets"] > 2000


def test_guests_get_leases_names_and_the_internet_from_the_examples(lab, tmp_path):
    lab.create(["world"])
    lab.ip("internet", f"link add eth1 type veth peer name eth0 netns {lab.full_name('world')}")
    bring_up(lab, "internet", "eth1", "203.0.113.1/24")
    bring_up(lab, "world", "eth0", f"{FAR}/24")
    lab.ip("world", "addr add 192.168.9.9/32 dev eth0")
    lab.ip("internet", "route add 192.168.9.9 dev eth1")
    lab.sysctl("internet", "net.ipv4.ip_forward=1")
    lab.run("internet", "nft", "--file", NEIGHBOURS / "guests-nat.nft")
    names = "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv"
    lab.start("world", "names", *names, f"--host-record=www.example,{FAR}")

    example = (NEIGHBOURS / "dnsmasq-guests.conf").read_text()
    for car in (2, 3):
        [command] = re.findall(r"#   ip (.*)", example)
        lab.ip(f"a{car}", command.replace("102", f"10{car}"))
        own = example.replace("16.4.0,172.16.5.", f"16.{2 * car}.0,172.16.{2 * car + 1}.")
        (config := tmp_path / f"conf{car}").write_text(own)
        files = f"--conf-file={config}", f"--dhcp-leasefile={tmp_path}/leases{car}"
        lab.start(f"a{car}", f"dhcp{car}", "dnsmasq", "--no-daemon", *files)
        wait_for(lambda car=car: ":67 " in lab.run(f"a{car}", "ss", "-lun"), "dnsmasq")
    (script := tmp_path / "print").write_text('#!/bin/sh\necho "$ip/$mask $router $dns"\n')
    script.chmod(0o755)
    lab.ip("a2-passengers", "addr flush dev eth0")
    said = lab.run("a2-passengers", "busybox", "udhcpc", "-fqn", "-i", "eth0", "-s", script)
    address, gateway, name_server = said.splitlines()[-1].split()
    assert re.fullmatch(r"172\.16\.[45]\.\d+/20", address)
    assert gateway == name_server == "172.16.0.1"
    lab.ip("a2-passengers", f"addr add {address} dev eth0", f"route add default via {gateway}")

    assert dig(lab, "a2-passengers", "www.example") == FAR
    assert dig(lab, "a2-passengers", "+tcp www.example") == FAR
    near, far = connect(lab, "a2-passengers", "world", FAR)
    assert far.getpeername()[0] == "203.0.113.1"
    assert arrives_intact(far, near, 1_000_000)
    for shut in ("172.16.0.1", "172.16.0.102", "192.168.9.9", INTERNET, "10.64.2.1"):
        assert not pings(lab, "a2-passengers", shut)
    findings = [each for each in lab.show("a2", "doctor") if each["check"] == "zones"]
    assert {each["verdict"] for each in findings} == {"ok"}

    # Another car's server must not refuse that lease when the guest rejoins there.
    with lab.socket("a3-passengers") as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
        client.bind(("", 68))
        head = (b"\1\1\6\0abcd\0\0\x80\0".ljust(28, b"\0") + b"\2\0\0\0\0\x21").ljust(236, b"\0")
        asking = b"\x35\1\3\x32\4" + socket.inet_aton(address.partition("/")[0])
        for options, is_answered in ((asking, False), (b"\x35\1\1", True)):
            client.sendto(head + b"\x63\x82\x53\x63" + options + b"\xff", ("255.255.255.255", 67))
            assert bool(select.select([client], [], [], 10 if is_answered else 1)[0]) == is_answered
