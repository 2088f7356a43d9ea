"""a --> x1 at 0k400m, x2 at 0k800m <-- b. The scenario `crossings` has the picture."""

import json
import os
import signal
import subprocess
from functools import partial

import pytest

from netlab.experiments import crossings
from netlab.namespaces import wait_for
from tests.lab.browser import browse
from tests.lab.helpers import attempt, checked_lab

CAB = "http://127.0.0.1:4783/cab"
NO_CAMERAS = {"cam1": {"run": None}, "cam2": {"run": None}}
UNIT = "198.18.1.1", 5004
VEILED = "getComputedStyle(document.querySelector('.veil')).opacity == '1'"
TEST_CARD = "ffmpeg -nostdin -loglevel error -re -f lavfi -i testsrc=size=320x240:rate=10 -t 120"


def on_board(lab):
    return {feed["name"]: feed for feed in lab.show("a1", "feeds")}


def with_feed(start, run=None, **feed):
    """x1 as given, and train a standing before it."""
    lab = start(
        "crossings",
        terminals=NO_CAMERAS | {"cam1": {"run": run}},
        config={"w1": {"feeds": {"x1": feed}, "http": {}}},
    )
    lab.move("a", 100, 1)
    wait_for(lambda: lab.show("w1", "nearby"), "the train's report")
    return lab


@pytest.mark.punctual
@pytest.mark.parametrize("mode", ["unicast", "multicast"])
def test_each_train_decodes_its_next_crossing_and_nothing_from_behind(mode):
    with checked_lab(crossings.crossings(mode)) as lab:
        trains = crossings.drive(lab, speed_kmh=250)
        places = [row["post_m"] for row in lab.show("w1", "nearby")]
        assert not lab.show("a1", "feeds") and not lab.show("b1", "feeds")
    for train, order in (("a", ["x1", "x2"]), ("b", ["x2", "x1"])):
        stretches = trains[train]["stretches"]
        assert [stretch["crossing"] for stretch in stretches] == order
        for stretch in stretches:
            assert stretch["frames"] > 25 and stretch["errors"] == stretch["gaps"] == 0, stretch
        assert [[change["from"], change["to"]] for change in trains[train]["changes"]] == [order]
    assert len(places) == (2 if mode == "unicast" else 0)


def test_the_cab_page_shows_the_nearest_first_and_a_stalled_picture_never_looks_live(start):
    title = "<img src=x>踏切"
    lab = start("crossings", config={"w2": {"sensors": {"x2": {"title": title}}}})
    lab.move("a", 100, 1)
    for name, unit in crossings.UNITS.items():
        attempt(lab, unit, f"trainrouterctl trigger {name} on")

    def look(page):
        page.wait("document.querySelectorAll('article').length == 2")
        page.wait(f"!({VEILED}) && document.querySelector('canvas').width == 320")
        assert page.texts(".title") == ["第1踏切", title] and not page.texts("img")
        assert [290 < int(text.split()[0]) % 400 <= 300 for text in page.texts(".distance")] == [
            1,
            1,
        ]
        picture = page.run("document.querySelector('canvas').toDataURL()")
        wait_for(
            lambda: page.run("document.querySelector('canvas').toDataURL()") != picture, "life"
        )
        page.photograph("cab")
        lab.stop("cam1", "cam1")
        page.wait(VEILED)
        assert page.texts(".veil")[0].startswith("STALE")
        page.photograph("cab-stale")
        lab.kill("a1")
        page.wait("document.body.className == 'offline'")
        assert page.run(VEILED)

    browse(lab, "a1", CAB, look)


def test_a_value_is_sent_once_it_has_held_and_the_cab_sounds_a_warning(start):
    lab = with_feed(start, format="number", above=10, hold="1s", warn_above=20, unit="m/s")
    with lab.socket("cam1") as sensor, lab.socket("w1-pc") as stranger:
        stranger.sendto(b"99", UNIT)
        sensor.sendto(b"12,5", UNIT)
        sensor.sendto(b"12.5\r\n", UNIT)
        wait_for(lambda: on_board(lab).get("x1", {}).get("value") == 12.5, "the value")
        assert lab.show("w1", "feeds")[0]["refused"] == 2
        assert not on_board(lab)["x1"]["warning"]

        os.kill(lab.pid("w1", "w1"), signal.SIGSTOP)
        for _ in range(10_000):  # more than the socket's buffer holds
            stranger.sendto(bytes(1400), UNIT)
        sensor.sendto(b"13\n" * 400 + b"14", UNIT)
        os.kill(lab.pid("w1", "w1"), signal.SIGCONT)
        wait_for(lambda: on_board(lab).get("x1", {}).get("value") == 14, "the sensor to be heard")
        assert lab.show("w1", "feeds")[0]["refused"] > 400
        sensor.sendto(b"12.5", UNIT)

        def look(page):
            page.run("void (OscillatorNode.prototype.start = () => (window.sounded = true))")
            page.wait("document.querySelector('.value')?.textContent == '12.5 m/s'")
            assert not page.run("window.sounded")
            body = json.dumps({"name": "x1", "value": 25})
            lab.run("w1", "curl", "--fail", "--data", body, "http://127.0.0.1:4783/v1/feeds")
            page.wait("window.sounded && document.body.className == 'warning'")
            assert page.texts("#message") == ["警報: 第1踏切"]
            page.photograph("cab-warning")

        browse(lab, "a1", CAB + "#lang=ja", look)
        sensor.sendto(b"3", UNIT)
        wait_for(lambda: not on_board(lab), "the feed to end")


def test_a_serial_sensor_is_sent_while_a_watched_file_says_so(start, tmp_path):
    near, far = os.openpty()
    with os.fdopen(near, "wb", buffering=0) as wire, os.fdopen(far, "rb"):
        detector = tmp_path / "value"
        lab = with_feed(start, format="number", serial=os.ttyname(far), trigger_file=str(detector))
        wait_for(lambda: wire.write(b"7.25\n") and lab.show("w1", "feeds")[0]["value"], "a value")
        assert "No such file" in lab.show("w1", "feeds")[0]["problem"] and not on_board(lab)
        detector.write_text("1\n")
        wait_for(lambda: on_board(lab).get("x1", {}).get("value") == 7.25, "the value")
        detector.write_text("0\n")
        wait_for(lambda: not on_board(lab), "the feed to end")
        lab.kill("a1")
        wait_for(lambda: "a" not in [t["formation"] for t in lab.show("w1", "nearby")], "silence")


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        ("jpeg", "-f mjpeg udp://198.18.1.1:5004"),
        (
            "rtp",
            "-pix_fmt yuv420p -c:v libx264 -preset ultrafast -tune zerolatency -g 5"
            " -bsf:v dump_extra -f rtp rtp://198.18.1.1:5004",
        ),
    ],
    ids=["jpeg", "rtp"],
)
def test_other_kinds_of_video_give_the_cab_a_picture(start, kind, output):
    lab = with_feed(start, f"{TEST_CARD} {output}", format=kind)
    lab.tell("w1", "feeds", name="x1", trigger=True)
    fetch = lab.command("a1", "curl", "-sf", "http://127.0.0.1:4783/v1/feeds/x1/picture")
    run = partial(subprocess.run, capture_output=True)
    picture = wait_for(lambda: run(fetch).stdout, "a picture")
    probe = "ffprobe -v error -show_entries stream=width,height -of csv=p=0 -"
    assert run(probe.split(), input=picture).stdout.strip() == b"320,240"
