"""Each release beside the checkout. `fleet.py` has the picture."""

import json
import subprocess
from pathlib import Path

import pytest

from netlab import releases
from netlab.experiments.messages import client, delivered
from netlab.namespaces import daemon_folder, run, wait_for
from netlab.traffic.flows import DOWN, OFFICE, UP, Stream, connect
from tests.lab.fleet import (
    DATA,
    DATAGRAMS,
    address_of,
    assert_classes_work,
    assert_messages_work,
    each_release,
    first_release,
    fleet,
    get,
    leave_only,
)
from tests.lab.helpers import (
    arrives_intact,
    attempt,
    dig,
    drops,
    exchange,
    lab_command,
    lab_name,
    links,
    wait_for_name,
    wait_until_chosen,
)
from tests.lab.loads import BOND, assert_tcp_is_spread, through_wayside

RADIO_CARS = "a1", "b1"
TO_THE_OFFICE = [("a2-pc", "office"), ("b2-pc", "office")]
API = "http://127.0.0.1:4783/v1"
TEST_CARD = "ffmpeg -nostdin -loglevel error -f lavfi -i testsrc=size=640x480 -frames:v 1 -f mjpeg"
GROUP = "239.195.0.1"
STRETCH = {"start": "0k000m", "end": "0k400m"}
AREAS = [{"routers": "w1"} | STRETCH, {"routers": "w1", "group": GROUP} | STRETCH]
FEEDS = {
    "cars": {"areas": AREAS, "http": {}},
    "w1": {
        "http": {},
        "sensors": {
            "wind": {"address": "198.18.1.10", "title": "風速", "post": "0k400m"},
            "cam": {"address": "198.18.1.21", "kind": "camera", "post": "0k400m"},
        },
        "feeds": {
            "wind": {"format": "number", "udp": 5004, "above": 10, "windows": [STRETCH]},
            "cam": {"format": "jpeg", "group": GROUP},
        },
    },
}


def runs_from(lab, router):
    """The fast path that its daemon has loaded."""
    maps = Path(f"/proc/{lab.pid(router, router)}/maps").read_text().splitlines()
    return next(Path(line.split(maxsplit=5)[5]) for line in maps if "/fastpath/core." in line)


def is_old(lab, router):
    return runs_from(lab, router).is_relative_to(releases.BUILDS.resolve())


@each_release
@pytest.mark.parametrize("wayside", ["old", "new"])
@pytest.mark.parametrize("ground", ["old", "new"])
def test_old_and_new_cars_work_with(start, release, ground, wayside):
    """One train's radio car is old and its other car new, and the other train is the reverse."""
    old = ["a1", "b2", *["ground"] * (ground == "old"), *["w1"] * (wayside == "old")]
    lab = start(**fleet(release, old, config=FEEDS))
    assert {router for router in lab.state.scenario.routers if is_old(lab, router)} == set(old)

    assert_classes_work(lab, TO_THE_OFFICE)
    for router in (*RADIO_CARS, "ground"):
        assert drops(lab, router)["duplicate"] >= DATAGRAMS, "both media carry a copy"
        resent = next(row for row in lab.show(router, "classes") if row["name"] == "resent")
        assert resent["confirmed"] >= DATAGRAMS and not resent["unconfirmed"]
    assert_cars_reach_each_other(lab)
    assert_feeds_work(lab)

    for medium, numbers in (("wlan", ("1M", "2M")), ("lte", ("3M", "4M"))):
        leave_only(lab, medium)
        assert_classes_work(lab, TO_THE_OFFICE)
        assert_names_work(lab, *numbers)
        assert_messages_work(lab, [(car, to) for car in RADIO_CARS for to in ("ground", "w1")])
        assert_items_work(lab, medium)
    for router in lab.state.scenario.routers:
        counts = drops(lab, router)
        assert not any(counts[why] for why in ("malformed", "unknown_version", "forged")), router


def assert_cars_reach_each_other(lab):
    assert exchange(lab, "a1-pc", "a2-pc", "10.64.2.10", DATA[:5000]) == "10.64.1.10"
    assert exchange(lab, "a1-pc", "b1-pc", "10.65.1.10", DATA[:5000]) == "10.65.1.10"
    near, far = connect(lab, "b1-pc", "a1-pc", "10.65.1.10")
    with near, far:
        assert arrives_intact(near, far, 500_000) and arrives_intact(far, near, 500_000)
    assert dig(lab, "a2-pc", "pc2.b") == dig(lab, "b2-pc", "pc2.a") == "10.65.2.10"


def assert_names_work(lab, *numbers):
    """A number goes from a car with no radio to the ground, and another comes back."""
    for formation, number in zip("ab", numbers, strict=True):
        lab.number(f"{formation}2", number)
        address = address_of(lab, f"{formation}2-pc")
        wait_for_name(lab, f"pc2.{number}.trains.test", address)
        assert dig(lab, "office", f"pc2.{formation}.trains.test") == address
        lab.number("ground", f"9{number}", formation)
        expected = f"{formation}2", f"9{number}"
        wait_for(lambda e=expected: lab.show(e[0], "trains")[0]["number"] == e[1], "the number")
        assert dig(lab, f"{formation}2-pc", "ns.trains.test") == "198.51.100.1"


def assert_items_work(lab, name):
    """Each train publishes one, which the other fetches."""
    for car, other in (RADIO_CARS, RADIO_CARS[::-1]):
        item, data = f"{car[0]}/{name}", DATA + car.encode()
        message = client(lab, car).publish(item, data, "1h", to="ground")
        assert delivered(lab, car, message, limit_s=30).state == "delivered"
        assert get(lab, other, item) == data


def assert_feeds_work(lab):
    """A number by unicast, and a picture by multicast."""
    run([*TEST_CARD.split(), str(picture := lab.folder / "picture")])
    lab.tell("w1", "feeds", name="cam", trigger=True)

    def have_come(car):
        lab.tell(car, "position", post=100, direction="down", speed_kmh=0, force=True)
        sensor.sendto(b"12.5\n", ("198.18.1.1", 5004))
        data = "--data-binary", f"@{picture}"
        lab.run("w1", "curl", "--fail", *data, f"{API}/feeds/cam/picture")
        feeds = {feed["name"]: feed for feed in lab.show(car, "feeds")}
        # A car gives out no picture of unknown age, so its first ones may not count.
        has_picture = feeds.get("cam", {}).get("age_s") is not None and feeds["cam"]["frames"]
        return has_picture and feeds.get("wind", {}).get("value") and feeds

    with lab.socket("w1-pc") as sensor:
        for car in RADIO_CARS:
            wind = wait_for(lambda car=car: have_come(car), f"{car}'s feeds")["wind"]
            assert (wind["title"], wind["value"], wind["distance_m"]) == ("風速", 12.5, 300)
            fetch = lab.command(car, "curl", "-sf", f"{API}/feeds/cam/picture")
            assert subprocess.run(fetch, capture_output=True).stdout == picture.read_bytes()
    lab.tell("w1", "feeds", name="cam", trigger=False)


@first_release
def test_an_old_and_a_new_radio_car_take_over_from_each_other(start, release):
    lab = start(
        formations={"a": {"cars": [1, 2]}},
        links={"lte1": {"router": "a1"}, "lte2": {"router": "a2"}},
        releases={"a1": release},
    )

    def connected():
        return [row["peer"] for row in lab.show("ground", "links") if row["state"] == "up"]

    wait_for(lambda: sum(bool(links(lab, car)) for car in ("a1", "a2")) == 1, "one radio car")
    first, second = "12" if links(lab, "a1") else "21"
    near, far = connect(lab, "office", "a2-pc", "100.64.2.10")
    with near, far:
        for cut, other in ((first, second), (second, first)):
            lab.link(f"lte{other}", restore=True)
            lab.link(f"lte{cut}", cut="both")
            assert arrives_intact(near, far, 100_000) and arrives_intact(far, near, 100_000)
            wait_for(lambda other=other: connected() == [f"a{other}"], "the other radio car")
            for terminal in ("a1-pc", "a2-pc"):
                got = Stream(lab, terminal, "office", OFFICE, count=20, rate=200).finish()
                assert (got.lost, got.duplicates) == (0, 0)


@first_release
@pytest.mark.parametrize("old", ["a1", "w1", "ground"])
def test_a_bond_falls_back_to_switching_toward(start, release, old):
    config = {router: BOND["all"] for router in ("a1", "w1", "ground") if router != old}
    media = {"wlan": {"rate": "20mbit"}, "lte": {"rate": "5mbit"}}
    lab = start(**through_wayside(config, **media), releases={old: release})
    wait_until_chosen(lab, "a1", "wlan", "rate")
    assert_tcp_is_spread(lab, UP, "a1", "wlan")
    assert_tcp_is_spread(lab, DOWN, "ground", "fibre")
    if old != "a1":
        explained = attempt(lab, "a1", f"trainrouterctl explain 10.64.1.10 {OFFICE}")
        assert "no bond leads there, so it is switched by rate" in explained
    for router in lab.state.scenario.routers:
        counts = drops(lab, router)
        assert not any(counts[why] for why in ("malformed", "unknown_version", "forged")), router


@first_release
def test_the_lab_runs_a_release_and_upgrades_it(release, tmp_path):
    name, scenario = lab_name(), tmp_path / "old.toml"

    def lab(*words):
        done = lab_command(name, *words)
        return done.stdout + done.stderr

    def control():
        return Path(lab("exec", "a1", "--", "sh", "-c", "command -v trainrouterctl").strip())

    try:
        for releases_key, error in (
            (f'a9 = "{release}"', "releases.a9: name one of a1"),
            ('a1 = "--help"', "cannot find the release '--help'"),
        ):
            scenario.write_text(f"formations.a.cars = [1]\nreleases.{releases_key}\n")
            assert error in lab("up", scenario)
        scenario.write_text(f'formations.a.cars = [1]\nreleases.a1 = "{release}"\n')
        assert "is up" in lab("up", scenario)
        assert "cannot find the release" in lab("upgrade", "a1", "--to", "no-such-tag")
        assert f"a1 runs {release}" in lab("status")
        assert control().parent == releases.built(release).programs.resolve()
        assert lab("upgrade", "a1") == ""
        status = json.loads(lab("status", "--json"))
        assert status["daemons"]["a1"] and not status["releases"]
        assert control().parent == daemon_folder().resolve()
    finally:
        lab("down")
