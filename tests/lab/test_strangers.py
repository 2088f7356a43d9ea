"""Hosts that share a medium with a router, and hold no certificate.

The host `stranger` is on the routers' WLAN, and routes everything through one of them.
"""

import json
import os
import select
import signal
import socket
from contextlib import ExitStack

from netlab.namespaces import daemon_folder, wait_for
from netlab.traffic.flows import GENERAL, OFFICE
from netlab.wiring.hosts import WIRING
from tests.lab.helpers import attempt, dig, exchange, links, pings, restart

TABLE = "inet trainrouterd_train0"
IP_TRANSPARENT = 19
STRANGER = "203.0.113.9"
NEARBY = {"a1": "203.0.113.1", "ground": "203.0.113.2", "w1": "203.0.113.3"}


def add_stranger(lab, router, link="wlan"):
    """On a subnet of its own, so that it needs no place in the lab's plan."""
    lab.create(["stranger"])
    peer = f"peer name eth0 netns {lab.full_name('stranger')}"
    lab.ip(WIRING, f"link add stranger up master ={link} type veth {peer}")
    lab.ip("stranger", f"addr add {STRANGER}/24 dev eth0", "link set eth0 up", "link set lo up")
    aim_at(lab, router, link)


def aim_at(lab, router, link="wlan"):
    lab.ip(router, f"addr replace {NEARBY[router]}/24 dev {link}")
    lab.ip("stranger", f"route replace default via {NEARBY[router]}", "neigh flush all")
    wait_for(lambda: pings(lab, "stranger", NEARBY[router]), "the router's radio address")


def arrivals(lab, sender, source, targets):
    """Which of these hosts, each given with its address, get plain UDP from that source."""
    family = socket.AF_INET6 if ":" in source else socket.AF_INET
    with ExitStack() as parts:
        near = parts.enter_context(lab.socket(sender, family=family))
        near.setsockopt(socket.IPPROTO_IP, IP_TRANSPARENT, 1)
        near.bind((source, 0))
        waiting = {parts.enter_context(lab.socket(h, family=family)): h for h in targets}
        for far in waiting:
            far.bind(("", 0))
        for _ in range(5):
            for far, host in waiting.items():
                near.sendto(b"plain", (targets[host], far.getsockname()[1]))
            for far in select.select(waiting, [], [], 0.15)[0] if waiting else ():
                del waiting[far]
        return set(targets) - set(waiting.values())


def gets_in(lab):
    return bool(arrivals(lab, "stranger", STRANGER, {"a1-pc": "10.64.1.10"}))


def verdicts(lab, router, *, alone=False):
    file = lab.folder / f"{router}.toml" if alone else ""
    rows, _ = json.JSONDecoder().raw_decode(
        attempt(lab, router, f"trainrouterctl doctor --json {file}")
    )
    return [(row["verdict"], row["message"]) for row in rows if row["check"] == "strangers"]


def worst(lab, router, **how):
    found = {verdict for verdict, _ in verdicts(lab, router, **how)}
    return next(each for each in ("fault", "warning", "ok") if each in found)


def one_radio(start, **settings):
    base = {"formations": {"a": {"cars": [1]}}, "links": {"wlan": {"router": "a1"}}}
    return start(**base | settings)


def test_nothing_gets_in_by_a_cars_radio_or_the_grounds(start):
    lab = one_radio(
        start,
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1]}},
        couplings=[("a:high", "b:low")],
        config={"cars": {"hosts": {"pc": "10.64.1.10"}, "dns": {"zone": "trains.test"}}},
    )
    add_stranger(lab, "a1")
    beyond = {"a2-pc": "10.64.2.10", "b1-pc": "10.65.1.10", "office": OFFICE, "a1": "10.64.1.1"}
    assert arrivals(lab, "a1-pc", "10.64.1.10", beyond) == set(beyond)
    for source in ("10.64.1.99", STRANGER):
        assert arrivals(lab, "stranger", source, beyond | {"a1-pc": "10.64.1.10"}) == set()
    assert "10.64.1.10" not in attempt(
        lab, "stranger", "dig +tries=1 +time=1 @10.64.1.1 pc.trains.test"
    )
    assert dig(lab, "a1-pc", "pc.trains.test") == "10.64.1.10"
    # The radio's own address stays open, but not to one who poses as a terminal.
    assert exchange(lab, "stranger", "a1", NEARBY["a1"], b"ssh") == STRANGER
    assert arrivals(lab, "stranger", "10.64.1.99", {"a1": NEARBY["a1"]}) == set()
    assert arrivals(lab, "a1-pc", "10.64.1.10", {"stranger": STRANGER}) == set()

    for router in ("a1", "a1-pc", "stranger"):
        interface = "lan" if router == "a1" else "eth0"
        address = {"a1": "fd01::1", "a1-pc": "fd01::10", "stranger": "fd02::9"}[router]
        lab.ip(router, f"addr add {address}/64 dev {interface} nodad")
    lab.ip("a1", "addr add fd02::1/64 dev wlan nodad")
    lab.ip("stranger", "route add fd01::/64 via fd02::1")
    lab.sysctl("a1", "net.ipv6.conf.all.forwarding=1")
    wait_for(lambda: pings(lab, "stranger", "fd02::1"), "IPv6")
    wait_for(lambda: worst(lab, "a1") == "ok", "the guard to follow the new addresses")
    assert arrivals(lab, "stranger", "fd02::9", {"a1-pc": "fd01::10", "a1": "fd01::1"}) == set()

    aim_at(lab, "ground")
    beyond = {"a1-pc": GENERAL, "office": OFFICE, "ground": "198.51.100.1"}
    for source in ("198.51.100.99", STRANGER):
        assert arrivals(lab, "stranger", source, beyond) == set()
    assert (worst(lab, "a1"), worst(lab, "a2"), worst(lab, "ground")) == ("ok", "ok", "ok")

    # Nor by an inter-car cable.
    lab.ip("a2", f"addr add {STRANGER}/32 dev low", "route add 10.64.1.10 dev low")
    mac = json.loads(lab.run("a1", "ip", "-json", "link", "show", "high"))[0]["address"]
    lab.ip("a2", f"neigh replace 10.64.1.10 lladdr {mac} dev low")
    assert arrivals(lab, "a2", STRANGER, {"a1-pc": "10.64.1.10"}) == set()


def test_a_tap_car_and_a_wayside_router_that_listens_everywhere(start):
    lab = one_radio(
        start,
        formations={"a": {"cars": [1], "tap": [1]}},
        waysides=["w1"],
        links={"wlan": {"router": "a1", "to": ["w1"]}, "fibre": {"router": "w1"}},
        config={"w1": {"media": {"wlan": {"interface": False}}}},
    )
    add_stranger(lab, "a1")
    lab.sysctl("a1", "net.ipv4.ip_forward=1")
    assert arrivals(lab, "stranger", STRANGER, {"a1": "10.64.1.2", "a1-pc": "10.64.1.10"}) == set()
    aim_at(lab, "w1")
    beyond = {"a1-pc": GENERAL, "office": OFFICE, "w1": "198.18.1.1"}
    assert arrivals(lab, "w1-pc", "198.18.1.10", beyond) == set(beyond)
    for source in ("198.18.1.99", STRANGER):
        assert arrivals(lab, "stranger", source, beyond | {"w1-pc": "198.18.1.10"}) == set()
    assert lab.reload("w1", guard={"lan": "wlan"})["needs_restart"] == []
    assert arrivals(lab, "stranger", STRANGER, {"w1-pc": "198.18.1.10"}) == {"w1-pc"}


def test_a_train_may_call_the_grounds_lan_address_and_that_may_be_its_only_one(start):
    lab = one_radio(start)
    radio = lab.state.scenario.link_address("wlan", "ground")
    lab.ip("a1", f"route add 198.51.100.1 via {radio}")
    lab.configure("a1", media={"wlan": {"connect": {"ground": "198.51.100.1"}}})
    restart(lab, "a1")

    lab.ip("ground", "addr del 198.51.100.1/24 dev lan")
    lab.ip("ground", "addr add 198.51.100.1/24 dev wlan")
    add_stranger(lab, "ground")
    lab.ip("stranger", "addr add 198.51.100.20/24 dev eth0")
    lab.ip("stranger", f"route add {GENERAL} via 198.51.100.1")
    assert exchange(lab, "a1-pc", "stranger", "198.51.100.20", b"office") == GENERAL
    [message] = [message for verdict, message in verdicts(lab, "ground") if verdict != "ok"]
    assert message.startswith("wlan is both the LAN and a medium")


def test_terminals_leave_by_a_modem_only_if_it_is_an_exit(start):
    lab = one_radio(start)
    add_stranger(lab, "a1")
    nat = "table ip nat { chain out { type nat hook postrouting priority 100; %s; }; }"
    lab.run("a1", "nft", nat % f"oifname wlan ip daddr {STRANGER} snat to {NEARBY['a1']}")
    assert not pings(lab, "a1-pc", STRANGER)
    assert lab.reload("a1", guard={"exits": "wlan"})["applied"] == ["guard.exits: changed"]
    assert exchange(lab, "a1-pc", "stranger", STRANGER, b"web") == NEARBY["a1"]
    assert not gets_in(lab)

    lab.ip("a1", "link add spare up type veth peer name far", "route add default dev spare")
    assert any("default route by spare" in message for _, message in verdicts(lab, "a1"))


def test_it_outlasts_a_flush_a_replug_and_a_kill_but_not_a_stop(start):
    lab = one_radio(start)
    add_stranger(lab, "a1")
    daemon = lab.pid("a1", "a1")
    for harm in ("flush ruleset", f"flush table {TABLE}", f"insert rule {TABLE} forward accept"):
        os.kill(daemon, signal.SIGSTOP)
        lab.run("a1", "nft", harm)
        assert gets_in(lab) and worst(lab, "a1", alone=True) == "fault"
        os.kill(daemon, signal.SIGCONT)
        wait_for(lambda: worst(lab, "a1") == "ok", "the repair")
        assert not gets_in(lab)
    saved = lab.run("a1", "nft", "list ruleset")
    lab.run("a1", "nft", "--file", "-", stdin=f"flush ruleset\n{saved}")
    lab.run("a1", "nft", f"add table {TABLE} {{ flags dormant; }}")
    wait_for(lambda: not gets_in(lab), "the repair")

    lab.kill("a1")
    lab.unplug("wlan")
    lab.plug("wlan")
    aim_at(lab, "a1")
    assert not gets_in(lab) and worst(lab, "a1", alone=True) == "ok"
    lab.start_routers("a1")
    lab.stop("a1", "a1")
    assert worst(lab, "a1", alone=True) == "warning"
    assert lab.run("a1", "nft", "list ruleset") == "" and gets_in(lab)

    restart(lab, "a1", "env", "TRAINROUTERD_KEEP_GUARD=1")
    lab.stop("a1", "a1")
    assert not gets_in(lab)
    lab.configure("a1", guard={"enabled": False})
    lab.start_routers("a1")
    assert gets_in(lab) and worst(lab, "a1") == "warning"


def test_it_does_not_start_if_the_kernel_refuses_the_rules(start):
    lab = one_radio(start)
    lab.stop("a1", "a1")
    patch = "from trainrouterd.system import nftables; nftables.FAMILY = 99"
    code = f"{patch}\nfrom trainrouterd.cli.daemon import main; main()"
    said = attempt(lab, "a1", f"{daemon_folder()}/python -c '{code}' --config {lab.folder}/a1.toml")
    assert "guard.enabled" in said and "nftables" in said and "Traceback" not in said
    assert "train0" not in lab.run("a1", "ip", "link")


def test_a_modem_returns_after_a_storm_of_link_events(start):
    lab = one_radio(start)
    daemon = lab.pid("a1", "a1")
    os.kill(daemon, signal.SIGSTOP)
    lab.ip("a1", *(f"link set low mtu {mtu}" for mtu in range(1600, 2600)))
    os.kill(daemon, signal.SIGCONT)
    assert links(lab, "a1")
    lab.unplug("wlan")
    lab.plug("wlan")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic to return")


def test_a_socket_that_is_aborted_is_replaced_on_its_interface(start):
    lab = one_radio(start)
    assert "%wlan:" in lab.run("a1", "ss", "--kill", "--udp", "--all", "--numeric", "dev = wlan")
    wait_for(lambda: "%wlan:" in lab.run("a1", "ss", "--udp", "--all", "--numeric"), "a socket")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic to return")


def test_doctor_sees_a_socket_that_was_left_on_a_vanished_modem(start):
    lab = one_radio(start)
    deaf = (
        "from trainrouterd.daemon.router import Router; Router._follow_interfaces = lambda _: None"
    )
    restart(lab, "a1", patch=deaf)
    assert "no socket" not in attempt(lab, "a1", "trainrouterctl doctor")
    lab.unplug("wlan")
    lab.plug("wlan")
    assert "no socket on wlan" in attempt(lab, "a1", "trainrouterctl doctor")
