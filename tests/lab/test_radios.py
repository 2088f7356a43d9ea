"""
a1-pc --- [a1] ~~ wlan ~~ [ground] --- office
               ~~ lte  ~~
"""

import random

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, GENERAL, OFFICE, UP, Stream, connect
from tests.lab.helpers import (
    NO_OFFLOADS,
    arrives_intact,
    attempt,
    drops,
    exchange,
    links,
    pings,
    wait_until_chosen,
)


@pytest.fixture
def lab(start):
    lab = start(
        "two-radios",
    )
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "wlan", "rate")
    return lab


@pytest.mark.parametrize("changes", [{}, {"all": NO_OFFLOADS}, {"ground": NO_OFFLOADS}])
def test_data_arrives_intact_with_and_without_offloads(start, changes):
    lab = start("bench", config=changes)
    near, far = connect(lab, *UP)
    with near, far:
        assert far.getpeername()[0] == GENERAL
        assert arrives_intact(near, far, 20_000_000)
        assert arrives_intact(far, near, 20_000_000)
    assert exchange(lab, *DOWN, random.Random(1).randbytes(60_000)) == OFFICE
    assert ("no offloads" in lab.log("ground").read_text()) == bool(changes)


def test_icmp_errors_find_their_socket_both_ways(lab):
    for sender, _, address in (UP, DOWN):
        with lab.socket(sender) as sock:
            sock.settimeout(10)
            sock.connect((address, 9))
            sock.send(b"anyone?")
            with pytest.raises(ConnectionRefusedError):
                sock.recv(1)
        assert "mtu = 1400" in attempt(lab, sender, f"ping -c 1 -W 5 -M do -s 1400 {address}")


def test_duplicate_mode_delivers_each_datagram_once_through_a_cut(lab):
    lab.link("lte", delay=20)
    streams = [Stream(lab, *way, count=10_000, rate=2000, dscp=46) for way in (UP, DOWN)]
    streams[0].wait_until_sent(5000)
    lab.link("wlan", cut="both")
    for stream in streams:
        delivery = stream.finish()
        assert (delivery.received, delivery.duplicates) == (10_000, 0)
    assert links(lab, "a1")["wlan"]["state"] == "down"
    assert drops(lab, "ground")["duplicate"] > 0


def test_switch_mode_leaves_a_cut_medium_and_returns(lab):
    near, far = connect(lab, *UP)
    with near, far:
        lab.link("wlan", cut="both")
        assert arrives_intact(near, far, 1_000_000)
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "lte", "rate")
    assert links(lab, "a1")["wlan"]["problem"] == "no answer from 192.0.2.1:4780"
    lab.link("wlan", restore=True)
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "wlan", "rate")


def test_one_listening_socket_serves_every_medium(lab):
    path = lab.folder / "ground.toml"
    media = '[media.wlan]\ninterface = "wlan"\nlisten = 4780\n\n[media.lte]\ninterface = "lte"\n'
    assert media in path.read_text()
    path.write_text(path.read_text().replace(media, "[media.uplink]\n"))
    lab.stop("ground", "ground")
    lab.start_routers("ground")
    wait_for(lambda: len(links(lab, "ground")) == 2 and pings(lab, "office", GENERAL), "both links")
    assert links(lab, "ground").keys() == {"wlan", "lte"}


def test_a_formation_with_no_block_is_told_so(lab):
    path = lab.folder / "ground.toml"
    path.write_text(path.read_text().replace('\na = "100', '\nz = "100'))
    lab.stop("ground", "ground")
    lab.start_routers("ground")
    told = "ground says: formation a has no block; add it to [blocks], or add [pool]"
    wait_for(lambda: links(lab, "a1")["wlan"]["problem"] == told, "the refusal")
    assert lab.show("ground", "links") == []
