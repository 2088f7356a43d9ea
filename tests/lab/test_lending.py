"""The radios of a formation, and of those coupled to it, as one set."""

import io

from netlab.experiments.messages import client, delivered
from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, UP, Stream
from tests.lab.fleet import DATA, each_release
from tests.lab.helpers import (
    attempt,
    dig,
    links,
    pings,
    wait_for_name,
)
from tests.lab.loads import Bulk, assert_tcp_is_spread, wait_for_bond

DUPLICATED, RESENT = 46, 26
CLASSES = {
    "control": {"dscp": DUPLICATED, "mode": "duplicate"},
    "monitoring": {"dscp": RESENT, "resend": True, "lifetime": "30s"},
    "rest": {"mode": "bond"},
}
ONLY_LENDS = {"ritp": {"lead": False}}


def both_ends(config=None, **conditions):
    """Settings for `start`: cars 1 to 3, and a radio at each end."""
    return {
        "formations": {"a": {"cars": [1, 2, 3]}},
        "links": {f"lte{car}": {"router": f"a{car}"} | conditions for car in (1, 3)},
        "config": {"all": {"classes": CLASSES}} | (config or {}),
    }


def wait_for_links(lab, router, **states):
    """A borrowed medium's dots are written as underscores."""

    def found():
        return {name.replace(".", "_"): row["state"] for name, row in links(lab, router).items()}

    wait_for(lambda: found() == states, f"{router}'s links to be {states}")


def test_the_radios_of_two_cars_are_one_set(start):
    lab = start(**both_ends({"a3": ONLY_LENDS}, rate="10mbit"))
    lab.stop("a3", "a3")
    for suffix in ("crt", "key"):
        (lab.folder / f"a3.{suffix}").unlink()
    lab.start_routers("a3")
    lab.settle()
    assert {name: row["car"] for name, row in links(lab, "a1").items()} == {
        "lte1": 1,
        "a.3.lte3": 3,
    }
    assert "a 3" in attempt(lab, "a1", "trainrouterctl show links")

    wait_for_bond(lab, "a1", "lte1", "a.3.lte3")
    assert_tcp_is_spread(lab, UP, "a1", "lte1", "a.3.lte3")
    assert_tcp_is_spread(lab, DOWN, "ground", "lte1", "a.3.lte3")

    lab.link("lte1", cut="both")
    wait_for_links(lab, "a1", lte1="down", a_3_lte3="up")
    message = client(lab, "a1").send(bytes(100_000), to="ground", within="now")
    assert set(delivered(lab, "a1", message).media) == {"a.3.lte3"}

    lab.unplug("lte3")
    missing = "in car 3 of formation a, there is no interface named lte3"
    wait_for(lambda: links(lab, "a1")["a.3.lte3"]["problem"] == missing, "the modem to be missed")
    lab.plug("lte3")
    wait_for(lambda: pings(lab, "office", DOWN[2]), "the modem's return")


def test_another_car_leads_when_the_ground_refuses_the_first(start):
    lab = start(**both_ends())
    lead = wait_for(lambda: lab.lead_of("a2"), "a lead")
    [other] = {"a1", "a3"} - {lead}
    stream = Stream(lab, "office", "a2-pc", "100.64.2.10", count=10**6, rate=100, dscp=RESENT)
    lab.run(
        "ground",
        lab.programs("ground") / "trainrouterctl",
        "cert",
        "revoke",
        "--ca",
        lab.folder,
        lab.folder / f"{lead}.crt",
    )
    lab.reload("ground")
    wait_for(lambda: lab.lead_of("a2") == other, "the other car")
    lab.settle()
    assert stream.finish(now=True).duplicates == 0


def test_a_formation_that_borrows_keeps_its_names(start):
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1], "number": "7M"}},
        couplings=[("a:high", "b:high")],
        links={"lte": {"router": "a1"}, "own": {"router": "b1", "cut": "both"}},
        config={
            "a1": {"media": {"lte": {"lend": True}}},
            "b1": {"hosts": {"pc": "10.64.1.10"}},
            "ground": {"dns": {"zone": "trains.test"}},
        },
    )
    wait_for_name(lab, "pc.7M.trains.test", "100.65.1.10")
    assert dig(lab, "office", "pc.b.trains.test") == "100.65.1.10"
    wait_for(lambda: pings(lab, "office", "100.65.1.10"), "the borrower")


@each_release
def test_a_released_car_passes_a_lent_link_on_and_a_released_ground_takes_it(start, release):
    settings = both_ends({"all": {}, "a3": ONLY_LENDS})
    lab = start(**settings, releases={"a2": release, "ground": release})
    lab.link("lte1", cut="both")
    wait_for_links(lab, "a1", lte1="down", a_3_lte3="up")
    for ends in (UP, DOWN):
        with Bulk(lab, ends) as bulk:
            bulk.bring(1_000_000)


def test_a_car_that_stands_by_sends_messages_and_gets_feeds(start):
    stretch = {"start": "0k000m", "end": "0k400m"}
    unit = {
        "sensors": {"wind": {"address": "198.18.1.10", "post": "0k400m"}},
        "feeds": {"wind": {"format": "number", "udp": 5004, "above": 10, "windows": [stretch]}},
    }
    settings = both_ends({"w1": unit, "cars": {"areas": [{"routers": "w1"} | stretch]}})
    settings["links"]["fibre"] = {"router": "w1"}
    lab = start(**settings, waysides=["w1"], line={"length": "1km"})
    wait_for(lambda: lab.lead_of("a2") == "a1", "the lower car to lead")
    message = client(lab, "a3").send(DATA, to="ground")
    assert delivered(lab, "a3", message).state == "delivered"
    [arrived] = client(lab, "ground").inbox()
    client(lab, "ground").read(arrived.id, copy := io.BytesIO())
    assert (arrived.sender, copy.getvalue()) == ("a", DATA)

    def readings():
        with lab.socket("w1-pc") as sensor:
            sensor.sendto(b"12.5\n", ("198.18.1.1", 5004))
        return [[feed["value"] for feed in lab.show(car, "feeds")] for car in ("a1", "a3")]

    lab.move("a", 100, 5)
    wait_for(lambda: readings() == [[12.5], [12.5]], "the feed in both cabs")
