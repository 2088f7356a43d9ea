"""Zones with an existing fleet's addresses, and as an operator sees and changes them."""

import subprocess
from contextlib import ExitStack

import pytest
from scapy.layers.inet import IP
from scapy.utils import rdpcap

from netlab.namespaces import wait_for
from netlab.traffic.flows import OFFICE, Stream, connect, iperf
from tests import trdp
from tests.lab.helpers import arrives_intact, attempt, dig, exchange, pings

CCTV = {"cctv": {"network": "192.168.CAR.0/24", "ground": "office-cctv"}}
RECORDER = "198.51.101.10"
TRAIN = {"formations": {"a": {"cars": [1, 2]}}, "links": {"lte": {"router": "a1"}}, "zones": CCTV}


@pytest.mark.parametrize(
    ("network", "cars", "own", "coupled"),
    [
        ("192.168.CAR.0/24", None, "192.168.{}.10", "10.{}.{}.10"),
        ("10.0.0.0/18", [2], "10.0.{}.10", "10.{}.{}.10"),
    ],
)
def test_two_formations_of_an_existing_fleet_couple_and_talk(start, network, cars, own, coupled):
    lab = start(
        formations={"a": {"cars": [1, 2, 3]}, "b": {"cars": [1, 2, 3]}},
        couplings=[["a:high", "b:high"]],
        links={"lte": {"router": "a1"}},
        zones={"old": {"network": network, "cars": cars, "ground": "depot"}},
        config={
            "all": {"dns": {"zone": "trains.example"}},
            "cars": {
                "formation": {"max_formations": 4},
                "zones": {
                    "old": {"hosts": {"door": own.format(2)}, "multicast": {"train": "239.1.1.1"}}
                },
            },
        },
    )
    far = coupled.format(65, 2)
    assert exchange(lab, "a2-old", "b2-old", far, bytes(3000)) == far  # b is turned
    assert arrives_intact(*connect(lab, "a2-old", "b2-old", far), 3_000_000)
    assert exchange(lab, "a2-old", "depot", RECORDER, bytes(3000)) == "100.64.2.10"
    assert arrives_intact(*connect(lab, "depot", "a2-old", "100.64.2.10"), 3_000_000)
    assert [dig(lab, "a2-old", name) for name in ("door", "door.b")] == [own.format(2), far]
    wait_for(lambda: dig(lab, "depot", "door.a.trains.example") == "100.64.2.10", "its name")
    assert dig(lab, "office", "door.a.trains.example") == "NXDOMAIN"
    assert dig(lab, "a2-pc", "door") == "REFUSED"

    with ExitStack() as opened:
        asker, publisher = (opened.enter_context(lab.socket(f"{n}2-old")) for n in "ab")
        for device in (asker, publisher):
            device.bind(("", trdp.PORT))
            device.settimeout(10)
        asker.sendto(trdp.telegram(reply_to=own.format(2)), (far, trdp.PORT))
        trdp.answer_a_pull(publisher, b"shut")
        assert asker.recv(2000) == trdp.telegram(b"Pp", data=b"shut")
    spread = Stream(lab, "a2-old", "b2-old", "239.1.1.1", count=10**6, rate=100)
    spread.first_arrival_after(0)
    assert spread.finish(now=True).sources == {far}


@pytest.mark.parametrize("tap", [[], [1, 2]], ids=["tun", "tap"])
def test_a_rule_lets_questions_and_their_answers_pass_and_follows_reloads(start, tap):
    lab = start(**TRAIN | {"formations": {"a": {"cars": [1, 2], "tap": tap}}})
    box = f"10.64.1.{1 + bool(tap)}"
    assert not pings(lab, "a2-cctv", "10.64.1.10")
    rules = [{"from": "cctv", "to": "main", "destination": ["10.64.1.10", box]}]
    for router in ("a1", "a2"):
        assert lab.reload(router, allow=rules)["applied"] == ["allow: changed"]
    for asker in ("a1-cctv", "a2-cctv"):
        assert exchange(lab, asker, "a1-pc", "10.64.1.10", bytes(4000)).startswith("192.168.")
        assert exchange(lab, asker, "a1", box, b"what time is it?").startswith("192.168.")
    near, far = connect(lab, "a2-cctv", "a1-pc", "10.64.1.10")
    assert arrives_intact(near, far, 2_000_000) and arrives_intact(far, near, 2_000_000)
    assert not pings(lab, "a2-cctv", "10.64.2.10")
    assert not pings(lab, "a1-pc", "192.168.2.10")
    said = attempt(lab, "a2", "trainrouterctl explain --zone cctv 192.168.2.10 10.64.1.10")
    assert "a rule lets it from cctv into main" in said

    lab.reload("a1", allow=[])
    assert not pings(lab, "a2-cctv", "10.64.1.10")
    assert "192.168" not in lab.run("a1", "ip", "route")


def test_a_rule_on_the_ground_joins_the_office_to_cameras_with_blocks_of_their_own(start):
    rule = {"from": "main", "to": "cctv", "source": OFFICE}
    lab = start(
        **TRAIN,
        config={
            "all": {"dns": {"zone": "trains.example"}},
            "cars": {"zones": {"cctv": {"hosts": {"camera": "192.168.2.10"}}}},
            "ground": {"zones": {"cctv": {"blocks": "100.80.0.0/16"}}, "allow": [rule]},
        },
    )
    for asker in ("office", "office-cctv"):
        wait_for(
            lambda it=asker: dig(lab, it, "camera.a.trains.example") == "100.80.2.10", "its name"
        )
    assert exchange(lab, "office", "a2-cctv", "100.80.2.10", bytes(3000)) == OFFICE
    assert exchange(lab, "office", "office-cctv", RECORDER, b"play") == OFFICE
    assert exchange(lab, "a2-cctv", "office-cctv", RECORDER, b"picture") == "100.80.2.10"
    assert exchange(lab, "office", "a2-pc", "100.64.2.10", b"doors") == OFFICE
    assert arrives_intact(*connect(lab, "office", "a2-cctv", "100.80.2.10")[::-1], 2_000_000)
    assert not pings(lab, "a2-cctv", OFFICE)


def test_a_zone_may_have_mains_addresses_and_pass_a_wayside_of_the_first_release(start):
    lab = start(
        formations={"a": {"cars": [1, 2]}},
        waysides=["w1"],
        links={"wlan": {"router": "a1", "to": "w1"}, "trunk": {"router": "w1"}},
        zones={"twin": {"network": "10.64.CAR.0/24", "ground": "depot"}},
        releases={"w1": "0.1.0"},
        config={"ground": {"ritp": {"serves": "198.51.100.0/24"}}},
    )
    assert exchange(lab, "a1-twin", "a2-twin", "10.64.2.10", b"twin") == "10.64.1.10"
    assert exchange(lab, "a1-pc", "a2-pc", "10.64.2.10", b"main") == "10.64.1.10"
    assert exchange(lab, "a2-twin", "depot", RECORDER, bytes(3000)) == "100.64.2.10"
    for way in ([], ["--reverse"]):
        assert iperf(lab, "a2-twin", "depot", RECORDER, "--bytes", "5M", *way)["end"]
    assert not Stream(lab, "a2-twin", "w1-pc", "198.18.1.10", count=20, rate=100).finish().received


def test_a_zone_with_no_port_on_the_ground_spends_no_radio(start):
    lab = start(**TRAIN | {"zones": {"cctv": {"network": "192.168.CAR.0/24"}}})
    wait_for(lambda: lab.show("a1", "zones")[1]["reaches_ground"] is False, "the ground's word")
    wait_for(
        lambda: "Unreachable" in attempt(lab, "a2-cctv", f"ping -c 1 -W 1 {OFFICE}"), "an error"
    )
    said = attempt(lab, "a1", f"trainrouterctl explain --zone cctv 192.168.1.10 {OFFICE}")
    assert "the ground router has no port for this zone" in said


def test_doctor_finds_what_is_wrong_with_a_port_and_the_daemon_follows_it(start):
    lab = start(**TRAIN)

    def troubles():
        rows = lab.show("a2", "doctor")
        return " ".join(
            r["message"] for r in rows if r["check"] == "zones" and r["verdict"] != "ok"
        )

    assert not troubles()
    lab.ip("a2-cctv", "link set eth0 down")
    wait_for(lambda: "cctv has no carrier" in troubles(), "the fault")
    lab.ip("a2-cctv", "link set eth0 up", "route add default via 192.168.2.1")
    lab.ip("a2", "link set cctv address 02:00:00:00:00:77")
    wait_for(lambda: pings(lab, "a2-cctv", RECORDER), "the port to work again")
    lab.ip(
        "a2",
        "addr add 10.64.7.1/24 dev cctv",
        "link add br7 type bridge",
        "link set cctv master br7",
    )
    assert "may draw main's packets" in troubles() and "cctv is part of br7" in troubles()

    lab.stop("a2", "a2")
    said = attempt(lab, "a2", f"trainrouterctl doctor {lab.folder}/a2.toml")
    assert "until the daemon starts, zones reach this box" in said


def test_the_kernel_keeps_out_of_zones_even_with_the_guard_off(start):
    lab = start(**TRAIN, config={"a2": {"guard": {"enabled": False}}})
    lab.sysctl("a2", "net.ipv4.conf.cctv.forwarding=1", "net.ipv4.conf.all.rp_filter=0")
    lab.run("a2", "nft", "flush", "ruleset")
    wait_for(lambda: "cctv" in lab.run("a2", "nft", "list", "ruleset"), "the rules to be put back")
    for receiver, address in (("a2-pc", "10.64.2.10"), ("a2", "10.64.2.1")):
        assert not Stream(lab, "a2-cctv", receiver, address, count=20, rate=100).finish().received


def test_capture_and_metrics_know_of_zones(start, tmp_path):
    lab = start(**TRAIN, config={"a1": {"http": {}}})
    ctl = lab.programs("a1") / "trainrouterctl", "--socket", lab.folder / "a1.sock"
    command = lab.command("a1", *ctl, "capture", "--zone", "cctv", "-c", 4, "-w", tmp_path / "cctv")
    with subprocess.Popen(command, stderr=subprocess.PIPE) as capture:
        assert b"cctv" in capture.stderr.readline()
        assert pings(lab, "a1-pc", OFFICE) and pings(lab, "a1-cctv", RECORDER)
        assert capture.wait(30) == 0
    packets = rdpcap(str(tmp_path / "cctv"))
    assert [each[IP].src for each in packets] == ["192.168.1.10", "100.64.1.10", RECORDER, RECORDER]
    assert (tmp_path / "cctv").read_bytes().count(b"zone cctv") == 4
    metrics = lab.run("a1", "curl", "-s", "http://127.0.0.1:4783/metrics")
    assert 'trainrouterd_zone_received_bytes_total{name="cctv"} 84.0' in metrics
    assert "192.168.1.0/24" in attempt(lab, "a1", "trainrouterctl show zones")
