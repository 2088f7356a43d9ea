"""Debian's ModemManager and NetworkManager, with emulated modems. No real modem takes part."""

import csv
import os
import signal
import time
from contextlib import ExitStack, closing

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import OFFICE
from tests.lab import at_modem
from tests.lab.browser import browse
from tests.lab.helpers import assert_whole, attempt, links, pings, streams
from tests.lab.modem_box import USER, ModemBox
from tests.packets import CHECKOUT

HUNG_S = 5


@pytest.fixture
def boxed(start):
    with ExitStack() as boxes:

        def up(*names, connect=True, **settings):
            lab = start(
                formations={"a": {"cars": [1]}},
                line={"length": 20_000},
                links={name: {"router": "a1"} for name in names},
                config={"a1": {"media": {names[0]: settings}, "http": {}}},
            )
            box = boxes.enter_context(closing(ModemBox(lab, "a1", *names)))
            if connect:
                box.start_manager()
                for name in names:
                    box.connect(name)
                wait_for(lambda: all(modem(lab, name)["rsrp_dbm"] for name in names), "a signal")
            return lab, box

        yield up


def modem(lab, medium="lte"):
    return next(row for row in lab.show("a1", "modems") if row["medium"] == medium)


def wait_for_reason(lab, medium, reason):
    wait_for(lambda: reason in (links(lab, "a1")[medium]["problem"] or ""), reason, 60)


def test_the_signal_is_shown_everywhere_and_nothing_depends_on_it(boxed):
    lab, box = boxed("lte")
    heard = {"operator": "Home Net", "technology": "LTE", "cell": "1A2B3C", "roaming": False}
    heard |= {"rsrp_dbm": -95, "rsrq_db": -11}
    wait_for(lambda: heard.items() <= modem(lab).items(), "all of it")
    assert "RSRP -95 dBm, RSRQ -11 dB" in attempt(lab, "a1", "trainrouterctl show modems")
    metrics = lab.run("a1", "curl", "--fail", "http://127.0.0.1:4783/metrics")
    assert 'trainrouterd_modem_rsrp_dbm{medium="lte"} -95.0' in metrics

    lab.move("a", 1000, 300)
    wait_for(lambda: any(heard.items() <= r.items() for r in lab.show("a1", "media")), "a row")
    rows = csv.DictReader(attempt(lab, "a1", "trainrouterctl show media --csv").splitlines())
    assert "-95.0" in {row["rsrp_dbm"] for row in rows}
    wait_for(lambda: any(heard.items() <= r.items() for r in lab.show("ground", "coverage")), "map")
    assert "Home Net" in attempt(lab, "ground", "trainrouterctl show coverage")

    def look(page):
        page.wait("document.querySelector('#modems').textContent.includes('<b>Abroad</b>')")
        page.photograph("modems-en")
        page.run("document.querySelector('#language').click()")
        page.wait("document.querySelector('#modems')?.textContent.includes('ローミング中')")
        page.photograph("modems-ja")

    box.modems["lte"].register(at_modem.ROAMING)
    browse(lab, "a1", "http://127.0.0.1:4783/", look)

    running = streams(lab, rate=100)
    os.kill(lab.pid("a1", "manager"), signal.SIGSTOP)
    wait_for(lambda: modem(lab)["unknown_because"] == "ModemManager does not answer", "the hang")
    assert modem(lab)["rsrp_dbm"] is None
    for label in ("manager", "polkit", "bus"):
        lab.stop("a1", label, signal.SIGKILL)
    box.start_bus()
    box.start_manager()
    box.connect("lte")
    wait_for(lambda: modem(lab)["state"] == "connected", "the modem to be found again")
    assert_whole(running)


def test_it_says_why_a_medium_is_down(boxed):
    lab, box = boxed("nosim", "pin", "lte", connect=False)
    box.modems["nosim"].sim, box.modems["pin"].sim = None, "SIM PIN"
    box.start_manager()
    box.connect("lte")
    for name in box.modems:
        lab.link(name, cut="both")
    wait_for(lambda: modem(lab)["state"] == "connected", "the modem")
    wait_for_reason(lab, "lte", "no answer from 192.0.2.")
    box.modems["lte"].register(at_modem.DENIED)
    wait_for_reason(lab, "lte", "denied by the network")
    box.modems["lte"].register(at_modem.SEARCHING)
    wait_for_reason(lab, "lte", "no coverage")
    wait_for_reason(lab, "pin", "PIN needed")
    wait_for_reason(lab, "nosim", "no SIM")
    assert "pin: PIN needed" in attempt(lab, "a1", "trainrouterctl doctor")


def test_roaming_has_its_own_cost_and_quota_or_is_refused(boxed):
    plans = {"quota": "1 GB/month", "roaming_quota": "100 MB/month", "roaming_cost": 5}
    lab, box = boxed("lte", "other", **plans)
    lab.reload("a1", media={"other": {"cost": 1}})

    def cheapest():
        return [name for name, link in links(lab, "a1").items() if "cost" in link["chosen_for"]]

    def used():
        return [row["used_bytes"] for row in lab.show("a1", "quotas")]

    wait_for(lambda: cheapest() == ["lte"], "the home price")
    assert used()[1] == 0
    box.modems["lte"].register(at_modem.ROAMING)
    wait_for(lambda: cheapest() == ["other"], "the roaming price")
    at_home = used()[0]
    wait_for(lambda: used()[1], "the roaming count")
    assert used()[0] == at_home

    lab.reload("a1", media={"other": {"roaming": False}})
    box.modems["other"].register(at_modem.ROAMING)
    wait_for_reason(lab, "other", "it is roaming")
    wait_for(lambda: "other" not in links(lab, "ground"), "the ground to let go")

    def sent():
        return lab.run("a1", "nft", "list counter inet bill other").partition("packets")[2]

    counting = "chain out { type filter hook output priority 0; oifname other udp dport 4780"
    lab.run(
        "a1", "nft", f"table inet bill {{ counter other {{}}; {counting} counter name other; }}; }}"
    )
    before = sent()
    lab.stop("a1", "a1")
    lab.start_routers("a1")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic")
    wait_for_reason(lab, "other", "it is roaming")
    assert sent() == before
    box.modems["other"].register(at_modem.HOME)
    wait_for(lambda: links(lab, "a1")["other"]["state"] == "up", "the medium to return")


def serve_names(lab):
    options = "--keep-in-foreground", "--conf-file=/dev/null", "--no-resolv", "--pid-file="
    lab.start("ground", "carrier", "dnsmasq", *options, "--interface=lte", "--bind-interfaces")


def test_a_hung_modem_is_reconnected_reset_and_given_to_the_command(boxed, tmp_path):
    command = ["touch", str(cycled := tmp_path / "cycled")]
    lab, box = boxed("lte", "other", hung_after=f"{HUNG_S}s", hung_command=command)
    box.events.clear()
    lab.link("lte", cut="both")
    wait_for(cycled.exists, "the command", 90)
    assert box.events == [("lte", event) for event in ("disconnected", "connected", "reset")]
    assert modem(lab)["remedies"] == 3
    lab.link("lte", restore=True)
    wait_for(lambda: links(lab, "a1")["lte"]["state"] == "up", "the link")


def test_it_is_left_alone_in_a_tunnel_and_while_the_ground_is_down(boxed):
    lab, box = boxed("lte", connect=False, hung_after=f"{HUNG_S}s")
    serve_names(lab)
    box.start_manager()
    box.connect("lte")
    wait_for(lambda: modem(lab)["rsrp_dbm"], "a signal")
    box.events.clear()
    lab.kill("ground")
    time.sleep(2 * HUNG_S)
    box.modems["lte"].rsrp_dbm = None
    wait_for(lambda: modem(lab)["rsrp_dbm"] is None, "the signal to go", 90)
    lab.link("lte", cut="both")
    time.sleep(2 * HUNG_S)
    assert (box.events, modem(lab)["remedies"]) == ([], 0)

    box.modems["lte"].rsrp_dbm = -90
    wait_for(lambda: ("lte", "disconnected") in box.events, "the carrier's silence to tell", 90)


def test_the_service_may_make_its_own_calls_and_no_others(boxed):
    _, box = boxed("lte")
    path, name = "/org/freedesktop/ModemManager1", "org.freedesktop.ModemManager1"

    def call(where, method, *arguments, user=USER):
        words = "dbus-send", "--system", "--print-reply", f"--dest={name}", path + where
        return box.attempt(*words, method, *arguments, user=user)

    for allowed in (
        ("", "org.freedesktop.DBus.ObjectManager.GetManagedObjects"),
        ("/Bearer/0", "org.freedesktop.DBus.Properties.GetAll", f"string:{name}.Bearer"),
        ("/Modem/0", f"{name}.Modem.Signal.Setup", "uint32:2"),
        ("/Modem/0", f"{name}.Modem.Location.GetLocation"),
        ("/Bearer/0", f"{name}.Bearer.Disconnect"),
        ("/Bearer/0", f"{name}.Bearer.Connect"),
        ("/Modem/0", f"{name}.Modem.Reset"),
    ):
        assert call(*allowed).startswith("method return"), allowed
    for other in (
        ("/Modem/0", f"{name}.Modem.FactoryReset", "string:0"),
        ("/Modem/0", f"{name}.Modem.Enable", "boolean:false"),
        ("/SIM/0", f"{name}.Sim.SendPin", "string:0000"),
    ):
        assert "AccessDenied" in call(*other), other
    assert "Unauthorized" in call("/Modem/0", f"{name}.Modem.Reset", user=65534)


def test_the_example_brings_two_modems_online(boxed):
    lab, box = boxed("lte1", "lte2", connect=False, hung_after=f"{HUNG_S}s")
    for name in box.modems:
        lab.ip("a1", f"addr flush dev {name}")
    wait_for(lambda: not pings(lab, "a1-pc", OFFICE), "the links to go")
    box.start_manager()
    box.start_network_manager(*(CHECKOUT / "config/neighbours").glob("*.nmconnection"))

    def are_online():
        routes = lab.run("a1", "ip", "route", "show", "default")
        states = {link["state"] for link in links(lab, "a1").values()}
        return states == {"up"} and "metric 701" in routes and "metric 702" in routes

    wait_for(are_online, "both modems", 90)

    def mend(medium, event):
        if event == "disconnected":
            lab.link(medium, restore=True)

    box.on_event = mend
    lab.link("lte1", cut="both")
    wait_for(lambda: modem(lab, "lte1")["remedies"], "a reconnection")
    wait_for(lambda: box.events.count(("lte1", "connected")) > 1 and are_online(), "its return", 90)
