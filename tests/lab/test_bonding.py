"""One class over several links at once."""

import json

from netlab.namespaces import wait_for
from netlab.traffic.flows import GENERAL, OFFICE, UP
from tests.lab.fleet import address_of
from tests.lab.helpers import attempt, links, pings
from tests.lab.loads import (
    SENDERS,
    assert_tcp_is_spread,
    bonded,
    datagrams,
    shares,
    train,
    wait_for_bond,
)

LTE = {
    "lte1": {"rate": "8mbit", "delay": 10},
    "lte2": {"rate": "5mbit", "delay": 25},
    "lte3": {"rate": "3mbit", "delay": 40},
}


def wait_until_both_bond(lab, *media):
    for router in SENDERS.values():
        wait_for_bond(lab, router, *media)


def assert_once_and_in_order(*streams):
    """A flow's first few datagrams go as a small flow's, which are not put in order."""
    for delivery in [stream.finish() for stream in streams]:
        assert (delivery.lost, delivery.duplicates) == (0, 0)
        assert delivery.out_of_order <= 7


def test_bulk_takes_every_link_and_arrives_once_and_in_order(start):
    lab = start(**bonded(**LTE))
    wait_until_both_bond(lab, *LTE)
    for ends, router in SENDERS.items():
        assert_tcp_is_spread(lab, ends, router, *LTE)
        with shares(lab, router) as share:
            assert_once_and_in_order(datagrams(lab, ends, 9))
        assert share["lte1"] < 0.9

    for router, addresses in (("a1", f"10.64.1.10 {OFFICE}"), ("ground", f"{OFFICE} {GENERAL}")):
        explain = f"trainrouterctl explain {addresses}"
        assert "rest is the first that matches: bonded" in attempt(lab, router, explain)
        assert json.loads(attempt(lab, router, f"{explain} --json"))["ports"] == list(LTE)
        assert attempt(lab, router, "trainrouterctl show links").count("bond") == len(LTE)
        assert lab.show(router, "classes")[0]["use"] == "bond"


def test_the_files_that_init_writes_bond_once_a_second_modem_is_added(start):
    lab = start(**train(lte=LTE["lte1"], lte2=LTE["lte2"]))
    address = lab.state.scenario.link_address
    modems = {
        name: {"interface": name, "connect": address(name, "ground")} for name in links(lab, "a1")
    }
    edits = {"a1": {"formation": {"low": "low", "high": "high"}, "media": modems}, "ground": {}}
    for router, role in (("ground", "ground"), ("a1", "radio-car")):
        lab.stop(router, router)
        lab.write(f"{router}.toml", attempt(lab, router, f"trainrouterctl init {role}"))
        own = {"control_socket": f"{router}.sock", "state_dir": f"{router}.fresh"}
        lab.configure(router, **own, **edits[router])
    lab.start_routers("ground", "a1")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic")
    wait_until_both_bond(lab, "lte", "lte2")
    assert_tcp_is_spread(lab, UP, "a1", "lte", "lte2")
    assert_tcp_is_spread(
        lab, ("office", "a1-pc", address_of(lab, "a1-pc")), "ground", "lte", "lte2"
    )
