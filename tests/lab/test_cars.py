"""Cars that are missing or outside their block, cut cables, and who is told."""

import json
import subprocess

from netlab.namespaces import wait_for
from netlab.releases import FIRST, SECOND
from netlab.traffic.flows import OFFICE
from tests.lab.browser import browse
from tests.lab.helpers import attempt, drops, exchange, pings
from tests.lab.test_status_page import PAGE


def doctor(lab, router):
    """Its exit code, and the checks that found a fault."""
    control = lab.programs(router) / "trainrouterctl", "--socket", lab.folder / f"{router}.sock"
    done = subprocess.run([*control, "doctor", "--json"], capture_output=True, timeout=60)
    faults = {row["check"] for row in json.loads(done.stdout) if row["verdict"] == "fault"}
    return done.returncode, faults


def wait_until(lab, router, topic, **expected):
    """For the fields of formation a."""

    def has_them():
        shown = lab.show(router, topic)
        row = shown if topic == "formation" else next(r for r in shown if r["formation"] == "a")
        return expected.items() <= row.items()

    wait_for(has_them, f"{router}'s {topic} to have {expected}", 60)


def words(lab, router, command):
    return " ".join(attempt(lab, router, f"trainrouterctl {command}").split())


def test_a_cut_cable_and_missing_cars_warn_everywhere_until_they_are_forgotten(start):
    lab = start(
        formations={"a": {"cars": [1, 2, 3], "cables": 2}, "b": {"cars": [1], "cables": 2}},
        couplings=[("a:low", "b:low")],
        links={"lte": {"router": "a1"}},
        config={"all": {"http": {}}},
    )
    lab.uncouple("a", "b")
    wait_for(lambda: doctor(lab, "a3") == (0, set()), "all to be well")
    for router in ("a1", "b1"):
        wait_until(lab, router, "formation", warnings=[])

    lab.cable("a3:low2", cut="both")
    wait_until(lab, "ground", "fleet", problems=["cable down"], cars_with_cable_down=[2])
    [warning] = lab.show("a1", "formation")["warnings"]
    assert "In car 2, the cable high2" in warning and "In car 2" in words(lab, "a1", "doctor")

    lab.cable("a3:low", cut="both")
    wait_until(lab, "a3", "formation", missing_cars=[1, 2], cables_down=[])
    lab.ip("a3-pc", "link set eth0 down")
    wait_for(lambda: doctor(lab, "a3") == (1, {"cars", "links", "lan"}), "doctor to find all three")
    for router in ("a1", "a2", "a3"):
        lab.stop(router, router)
    lab.start_routers("a1")
    wait_until(lab, "a1", "formation", missing_cars=[2, 3])
    wait_until(lab, "ground", "fleet", problems=["cars missing"], missing_cars=[2, 3])
    assert "is missing cars 2 and 3" in words(lab, "a1", "show formation")
    for topic in ("fleet", "trains"):
        assert "cars 2 and 3 missing" in words(lab, "ground", f"show {topic}")
    for router in ("a1", "ground"):
        metrics = lab.run(router, "curl", "-sf", f"{PAGE}metrics")
        assert 'trainrouterd_train_missing_cars{formation="a"} 2.0' in metrics

    def look(page):
        page.wait("document.querySelector('#alerts').textContent.includes('missing cars 2 and 3')")
        lab.link("lte", cut="both")
        page.wait("document.querySelector('#alerts').textContent.includes('No link is up')")
        page.photograph("cars-missing")
        wait_for(lambda: doctor(lab, "a1") == (1, {"cars", "links"}), "doctor to find both")
        lab.link("lte", restore=True)
        page.run("Object.defineProperty(document, 'hidden', { value: true }) && 0")
        page.run("(Date.now = ((now) => () => now() + 3600e3)(Date.now)) && 0")  # a laptop's sleep
        page.wait("document.querySelector('.offline #contact')?.textContent.includes('ago')")
        page.photograph("not-updated")

    browse(lab, "a1", PAGE, look)

    assert "run this in one of them" in words(lab, "ground", "train forget --formation a")
    assert "only a missing car" in words(lab, "a1", "train forget 1")
    (lab.folder / "a2.state" / "cars.sqlite").write_text("garbage")
    lab.start_routers("a2")
    wait_until(lab, "a2", "formation", missing_cars=[3])
    assert "missing" not in words(lab, "a2", "train forget 3")
    wait_until(lab, "a1", "formation", warnings=[])
    wait_until(lab, "ground", "trains", missing_cars=[], cars_with_cable_down=[])


def test_they_do_so_through_older_cars_and_to_an_older_ground(start):
    lab = start(
        formations={"a": {"cars": [1, 2, 3, 4, 5], "cables": 2}},
        links={"lte": {"router": "a1"}},
        releases={"a2": FIRST, "a3": SECOND, "ground": SECOND},
        config={"a2": {"formation": {"low": "low", "high": "high"}}},
    )
    wait_until(lab, "a5", "formation", cars_outside_block=[4, 5])
    lab.cable("a5:low", cut="both")
    wait_for(lambda: "In car 4, the cable high " in words(lab, "a1", "show formation"), "the cable")
    lab.kill("a5")

    def problems():
        return set(lab.show("ground", "fleet")[0]["problems"])

    wait_for(lambda: problems() >= {"cars missing", "cars outside block"}, "the ground to hear")
    assert [drops(lab, router)["bad_control"] for router in ("a1", "a2", "a3")] == [0] * 3

    lab.stop("a1", "a1")
    lab.upgrade("ground")
    lab.upgrade("a1", SECOND)
    wait_until(lab, "ground", "trains", cars=[1, 2, 3, 4], cars_outside_block=[4])
    wait_until(lab, "a4", "trains", reachable=True, block=None)
    lab.kill("a4")
    wait_until(lab, "ground", "fleet", missing_cars=[4])
    assert "missing" not in words(lab, "ground", "train forget --formation a")


def test_a_car_outside_its_block_is_named_and_the_block_can_grow(start):
    lab = start(
        formations={"a": {"cars": [1, 4]}, "b": {"cars": [1, 9]}},
        waysides=["w1"],
        line={"length": "5km"},
        links={
            "lte": {"router": "a1"},
            "lte-b": {"router": "b1"},
            "wlan-b": {"router": "b1", "to": "w1"},
            "fibre": {"router": "w1"},
        },
        releases={"w1": FIRST},
        config={
            "w1": {"blocks": {"b": False}},
            "ground": {
                "http": {},
                "blocks": {"b": False},
                "pool": {"networks": "100.64.0.0/18", "prefix": 22},
            },
        },
    )
    lab.move("a", 1200)
    lab.move("b", 3400)
    said = "car 4 cannot reach the ground: the block 100.64.0.0/22 ends at car 3"
    for router in ("a4", "ground"):
        wait_for(lambda r=router: doctor(lab, r) == (1, {"block"}), f"{router}'s doctor")
        check = f"check {lab.folder}/{router}.toml"
        wait_for(lambda r=router, c=check: said in words(lab, r, c), f"{router}'s check")
    assert said in words(lab, "a4", "show formation") and not pings(lab, "a4-pc", OFFICE)

    def look(page):
        page.wait("document.querySelectorAll('#lines .mark').length == 2")
        assert "cars outside block (car no. 9)" in page.texts("#fleet .bad")
        lab.link("lte", cut="both")
        page.wait("document.querySelector('#fleet .idle')?.textContent.includes('1k200m (')")
        page.photograph("outside-block")
        lab.link("lte", restore=True)

    browse(lab, "ground", PAGE, look)

    lab.reload("ground", pool={"prefix": 20})
    wait_for(lambda: pings(lab, "b9-pc", OFFICE), "the lease to grow", 60)
    assert not lab.reload("ground", blocks={"a": "100.64.0.0/21"})["needs_restart"]
    wait_for(lambda: pings(lab, "a4-pc", OFFICE), "the pinned block to grow", 60)
    assert exchange(lab, "a4-pc", "office", OFFICE, b"hello") == "100.64.4.10"
    assert exchange(lab, "b9-pc", "office", OFFICE, b"hello") == "100.64.25.10"
    wait_for(lambda: pings(lab, "b9-pc", "198.18.1.10"), "the wayside to follow")
    for router in ("a4", "ground"):
        wait_for(lambda r=router: doctor(lab, r) == (0, set()), f"{router} to be well")
