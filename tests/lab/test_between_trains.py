"""What one train sends to another is for the ground's firewall to decide."""

from netlab.namespaces import wait_for
from netlab.traffic.flows import Stream, connect
from tests.lab.fleet import CLASSES, DSCPS, later_releases
from tests.lab.helpers import arrives_intact, attempt, drops, pings

A, B = "100.64.1.10", "100.65.1.10"
BONDED = 10
APART = "table inet t { chain c { type filter hook forward priority 0; policy drop; }; }"


def two_trains(**settings):
    """Each has a WLAN to w1, and an LTE to the ground."""
    links = {f"wlan-{name}": {"router": f"{name}1", "to": "w1"} for name in "ab"}
    links |= {f"lte-{name}": {"router": f"{name}1"} for name in "ab"}
    return {
        "formations": {"a": {"cars": [1]}, "b": {"cars": [1]}},
        "waysides": ["w1"],
        "links": links | {"fibre": {"router": "w1"}},
        "config": {
            "all": {"classes": CLASSES | {"bonded": {"dscp": BONDED, "mode": "bond"}}},
            "cars": {"ritp": {"routes": ["0.0.0.0/0"]}},
        },
    } | settings


def carried(lab):
    """Of 20 datagrams of each class: how many arrive, and how many again."""
    running = [
        Stream(lab, "a1-pc", "b1-pc", B, count=20, rate=100, dscp=dscp)
        for dscp in (*DSCPS.values(), BONDED)
    ]
    return {(got.received, got.duplicates) for got in (stream.finish() for stream in running)}


def test_the_grounds_rules_hold_for_every_class_and_a_lone_wayside_can_refuse(start):
    lab = start(**two_trains())
    wait_for(lambda: pings(lab, "a1-pc", B), "the other train")
    assert carried(lab) == {(20, 0)}
    assert "Redirect" not in attempt(lab, "a1-pc", f"ping -n -c 3 -i 0.2 {B}")
    near, far = connect(lab, "a1-pc", "b1-pc", B)
    with near, far:
        assert arrives_intact(near, far, 500_000)
    for router in ("w1", "ground"):
        assert "firewall decides" in attempt(lab, router, f"trainrouterctl explain {A} {B}")

    lab.run("ground", "nft", APART)
    assert carried(lab) == {(0, 0)}

    lab.stop("ground", "ground")
    wait_for(lambda: pings(lab, "a1-pc", B), "w1 to join the trains by itself")
    lab.configure("w1", ritp={"between_trains": False})
    lab.upgrade("w1")
    wait_for(lambda: not pings(lab, "a1-pc", B) and drops(lab, "w1")["between_trains"], "a refusal")
    assert "between_trains" in attempt(lab, "w1", f"trainrouterctl explain {A} {B}")
    assert pings(lab, "a1-pc", "198.18.1.10")


@later_releases
def test_beside_older_routers(start, release):
    lab = start(**two_trains(releases={"ground": release}))
    wait_for(lambda: pings(lab, "a1-pc", B), "the other train")
    assert carried(lab) == {(20, 0)}

    for link in ("lte-a", "wlan-b"):  # so that w1 must send by way of the ground
        lab.link(link, cut="both")
    lab.upgrade("w1", release)
    lab.upgrade("ground")
    wait_for(lambda: pings(lab, "a1-pc", B), "the other train", 60)
    lab.run("ground", "nft", APART)
    assert carried(lab) == {(0, 0)}
