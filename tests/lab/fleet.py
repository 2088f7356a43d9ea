"""A fleet whose routers may be of any age, and checks of what must work in it.

    a1-pc  a2-pc        b2-pc  b1-pc
     [a1]===[a2]  ><  [b2]===[b1]       a1 and b1 each have a wlan to w1, and an lte to the ground

     w1-pc --- [w1] ===== [ground] --- office

Formation a's block is pinned, and b's is leased. To test something new toward an older router:

    @each_release
    def test_it(start, release):
        lab = start(**fleet(release, old=["ground"], config={"a1": {...}}))
        assert_classes_work(lab, [("a2-pc", "office")], {"new": 10})
"""

import io
import random
import socket
from ipaddress import IPv4Network

import pytest

from netlab.experiments.messages import client, delivered
from netlab.namespaces import wait_for
from netlab.releases import RELEASED
from netlab.traffic.flows import Stream, connect
from netlab.wiring.configs import merged
from tests.lab.helpers import arrives_intact, pings

each_release = pytest.mark.parametrize("release", RELEASED)
first_release = pytest.mark.parametrize("release", RELEASED[:1])
later_releases = pytest.mark.parametrize("release", RELEASED[1:])

CLASSES = {
    "duplicate": {"dscp": 46, "mode": "duplicate"},
    "rate": {"dscp": 34, "prefer": "rate"},
    "loss": {"dscp": 18, "prefer": "loss"},
    "cost": {"dscp": 8, "prefer": "cost"},
    "resent": {"dscp": 26, "resend": True},
}
DSCPS = {name: each["dscp"] for name, each in CLASSES.items()}
DATAGRAMS = 50
DATA = random.Random(1).randbytes(100_000)

_FLEET = {
    "formations": {"a": {"cars": [1, 2]}, "b": {"cars": [1, 2]}},
    "couplings": [("a:high", "b:high")],
    "waysides": ["w1"],
    "line": {"length": "1km"},
    "links": {
        "wlan-a": {"router": "a1", "to": "w1"},
        "wlan-b": {"router": "b1", "to": "w1"},
        "lte-a": {"router": "a1"},
        "lte-b": {"router": "b1"},
        "fibre": {"router": "w1"},
    },
    "config": {
        "all": {"classes": CLASSES},
        "cars": {
            "hosts": {"pc": "10.64.1.10", "pc2": "10.64.2.10"},
            "dns": {"zone": "trains.test", "forward": "198.51.100.1"},
        },
        "a1": {"media": {"lte-a": {"cost": 1}}},
        "b1": {"media": {"lte-b": {"cost": 1}}},
        "w1": {"blocks": {"b": False}},
        "ground": {
            "blocks": {"b": False},
            "pool": {"networks": "100.80.0.0/20"},
            "dns": {"zone": "trains.test"},
            "publishers": {"a/*": "a", "b/*": "b"},
        },
    },
}


def fleet(release, old, **changes):
    """Settings for `start`. The routers in `old` run the release."""
    return merged(_FLEET, changes) | {"releases": dict.fromkeys(old, release)}


def address_of(lab, terminal):
    """As the ground knows it."""
    scenario = lab.state.scenario
    blocks = {row["formation"]: row["block"] for row in lab.show("ground", "trains")}
    for car in scenario.cars:
        if car.terminal == terminal:
            return str(IPv4Network(blocks[car.formation])[car.number << 8 | 10])
    [network] = {lan.network for lan in scenario.fixed_lans.values() if lan.terminal == terminal}
    return f"{network}.10"


def leave_only(lab, medium):
    """Cut both trains' other medium, and wait until the ground has heard."""
    other, router = ("lte", "w1") if medium == "wlan" else ("wlan", "ground")
    for formation in "ab":
        lab.link(f"{medium}-{formation}", restore=True)
    lab.settle()
    for formation in "ab":
        lab.link(f"{other}-{formation}", cut="both")

    def has_moved(formation):
        uses = {row["medium"]: row["chosen_for"] for row in lab.show(f"{formation}1", "links")}
        ways = {row["to"]: row["by"] for row in lab.show("ground", "routes")}[formation]
        return not uses.get(f"{other}-{formation}") and ways == [
            f"{medium}-{formation} at {router}"
        ]

    wait_for(lambda: all(map(has_moved, "ab")), f"the trains to use only {medium}")


def assert_classes_work(lab, pairs, dscps=DSCPS):
    """UDP and TCP of each class, both ways between the terminals of each pair."""
    ways = [(a, b, address_of(lab, b)) for pair in pairs for a, b in (pair, pair[::-1])]
    for sender, _, address in ways:
        wait_for(lambda way=(sender, address): pings(lab, *way), f"{sender} to reach {address}")
    streams = {
        (name, *way): Stream(lab, *way, count=DATAGRAMS, rate=100, dscp=dscp, size=1200)
        for name, dscp in dscps.items()
        for way in ways
    }
    for (name, sender, receiver, _), stream in streams.items():
        got = stream.finish()
        expected = DATAGRAMS, 0, {address_of(lab, sender)}
        assert (got.received, got.duplicates, got.sources) == expected, (name, sender, receiver)
    for name, dscp in dscps.items():
        for way in ways:
            near, far = connect(lab, *way)
            with near, far:
                for end in (near, far):
                    end.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
                assert arrives_intact(near, far, 50_000), (name, way)


def read(lab, router, message_id):
    client(lab, router).read(message_id, data := io.BytesIO())
    return data.getvalue()


def get(lab, router, name):
    client(lab, router).get(name, data := io.BytesIO())
    return data.getvalue()


def assert_messages_work(lab, pairs):
    """One each way between the routers of each pair."""
    ways = [way for pair in pairs for way in (pair, pair[::-1])]
    sent = [client(lab, sender).send(DATA, to, within="now") for sender, to in ways]
    for (sender, to), message in zip(ways, sent, strict=True):
        assert delivered(lab, sender, message, limit_s=30).state == "delivered"
        assert [row.id for row in client(lab, to).inbox()].count(message.id) == 1
        assert read(lab, to, message.id) == DATA
