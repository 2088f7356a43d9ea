"""
a1-pc --- [a1] ~~ wlan ~~ [ground] --- office
               ~~ lte  ~~
"""

import random
import sys

import pytest

from netlab.namespaces import wait_for
from netlab.traffic import Stream, connect
from tests.lab.helpers import (
    GENERAL,
    NO_OFFLOADS,
    OFFICE,
    arrives_intact,
    attempt,
    drops,
    exchange,
    links,
    pings,
)

UP, DOWN = ("a1-pc", "office", OFFICE), ("office", "a1-pc", GENERAL)


@pytest.fixture
def lab(start):
    lab = start("two-radios")
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "wlan", "rate")
    return lab


def wait_until_chosen(lab, router, medium, use):
    def only_it():
        return [m for m, link in links(lab, router).items() if use in link["chosen_for"]] == [
            medium
        ]

    wait_for(only_it, f"{router} to choose {medium} for {use}")


def carried_by(lab, dscp):
    """How many of 200 datagrams each medium carries."""
    before = links(lab, "a1")
    Stream(lab, *UP, count=200, rate=1000, dscp=dscp).finish()
    return {
        m: link["packets_sent"] - before[m]["packets_sent"] for m, link in links(lab, "a1").items()
    }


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


@pytest.mark.parametrize("medium", ["wlan", "lte"])
def test_duplicate_mode_delivers_each_datagram_once_through_a_cut(lab, medium):
    lab.link("lte", delay=20)
    streams = [Stream(lab, *way, count=10_000, rate=2000, dscp=46) for way in (UP, DOWN)]
    streams[0].wait_until_sent(5000)
    lab.link(medium, cut="both")
    for stream in streams:
        delivery = stream.finish()
        assert (delivery.received, delivery.duplicates) == (10_000, 0)
    assert links(lab, "a1")[medium]["state"] == "down"
    assert drops(lab, "ground")["duplicate"] > 0


@pytest.mark.parametrize("cut", ["up", "down", "both"])
def test_switch_mode_leaves_a_cut_medium_and_returns(lab, cut):
    near, far = connect(lab, *UP)
    with near, far:
        lab.link("wlan", cut=cut)
        assert arrives_intact(near, far, 1_000_000)
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "lte", "rate")
    assert links(lab, "a1")["wlan"]["problem"] == "no answer from 192.0.2.1:4780"
    lab.link("wlan", restore=True)
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "wlan", "rate")


def test_classes_follow_rate_and_loss_as_measured_while_idle(lab):
    lab.link("wlan", loss=10)
    wait_for(lambda: links(lab, "a1")["wlan"]["loss_out"] > 0.04, "the loss to show", 60)
    assert links(lab, "a1")["lte"]["loss_out"] == 0
    assert carried_by(lab, dscp=26)["lte"] >= 200

    lab.link("wlan", loss=0, rate="2mbit")
    for router in ("a1", "ground"):
        wait_until_chosen(lab, router, "lte", "rate")
    assert links(lab, "a1")["wlan"]["state"] in ("up", "returning")
    assert carried_by(lab, dscp=0)["lte"] >= 200


@pytest.mark.parametrize("router", ["a1", "ground"])
def test_either_end_can_be_killed_and_started(lab, router):
    stream = Stream(lab, *UP, count=100_000, rate=500, dscp=46).wait_until_sent(200)
    lab.kill(router)
    lab.start_routers(router)
    wait_for(lambda: pings(lab, "office", GENERAL), "traffic to return")
    lab.settle()
    assert stream.finish(now=True).duplicates == 0
    assert Stream(lab, *UP, count=200, rate=1000, dscp=46).finish().lost == 0


def test_keys_are_renewed_under_traffic_without_loss(lab):
    lab.link("wlan", delay=10)
    lab.link("lte", cut="both")
    lab.stop("a1", "a1")
    hasty = (
        "from trainrouterd.ritp import caller; caller.KEY_LIFETIME_S = 0;"
        "from trainrouterd.ritp.keeper import Keeper; renew = Keeper.renew;"
        "Keeper.renew = lambda *a, **k: (print('renewed', flush=True), renew(*a, **k));"
        "from trainrouterd.cli.daemon import main; main()"
    )
    lab.start("a1", "a1", sys.executable, "-c", hasty, "--config", lab.folder / "a1.toml")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic to return")
    streams = [Stream(lab, *way, count=100_000, rate=1000) for way in (UP, DOWN)]
    wait_for(lambda: lab.log("a1").read_text().count("renewed") >= 5, "five renewals")
    for stream in streams:
        delivery = stream.finish(now=True)
        assert (delivery.lost, delivery.duplicates) == (0, 0)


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


def test_junk_is_counted_and_disturbs_nothing(lab):
    chance = random.Random(1)
    prefixes = [b"", b"\1\1", b"\1\2", b"\1\1abcd\x16\xfe\xfd", b"\7\1", b"\7\2"]
    stream = Stream(lab, *UP, count=1000, rate=1000, dscp=46)
    with lab.socket("a1") as sock:
        for number in range(1, 601):
            junk = chance.choice(prefixes) + chance.randbytes(chance.randrange(100))
            sock.sendto(junk, ("192.0.2.1", 4780))
            if number % 50 == 0:
                wait_for(lambda sent=number: junk_drops(lab) >= sent, "the junk to be counted")
    assert stream.finish().lost == 0
    assert "speaks wire version 7" in lab.log("ground").read_text()


def junk_drops(lab):
    counts = drops(lab, "ground")
    return sum(
        counts[r] for r in ("malformed", "unknown_version", "unknown_session", "bad_control")
    )
