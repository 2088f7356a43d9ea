"""cam --- [w1] ~~~ [a1] --- a1-pc. The train stands before the crossing, whose feed is on."""

import json
import re
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

from netlab.namespaces import wait_for
from tests.crossing.clips import FFMPEG, clip, size_of
from tests.lab.browser import browse
from tests.lab.fleet import each_release
from tests.lab.helpers import attempt
from tests.packets import CHECKOUT

CAMERA, UNIT = "198.18.1.21", "198.18.1.1:5004"
HTTP = "http://127.0.0.1:4783"
STRETCH = {"start": 0, "end": 400}
PASSWORD = "sesame'7 @:/#%41&+ゴマ"
SMALL, HD = "320,240", "1920,1080"
MANUAL = (CHECKOUT / "docs" / "crossings.md").read_text()
PLAYERS = dict(re.findall(r"\| `(\w+)` \| `(ffplay .*)` \|", MANUAL))


def crossing(start, **more):
    lab = start(
        formations={"a": {"cars": [1]}},
        waysides=["w1"],
        line={"length": 1000},
        terminals={"cam": {"router": "w1", "host": 21}},
        links={"radio": {"router": "a1", "to": "w1"}, "fibre": {"router": "w1"}},
        config={
            "w1": {"sensors": {"x": {"address": CAMERA, "post": 400}}, "http": {}},
            "a1": {
                "areas": [{"routers": "w1"} | STRETCH],
                "cab": {"player": "10.64.1.10"},
                "http": {},
            },
        },
        **more,
    )
    lab.move("a", 100, 1)
    return lab


def set_feed(lab, **feed):
    """The train forgets the feed before, so that nothing of it can pass for this one."""
    lab.stop("cam", "sender")
    if lab.show("w1", "feeds"):
        lab.tell("w1", "feeds", name="x", trigger=False)
        wait_for(lambda: not lab.show("a1", "feeds"), "the feed to end")
        lab.configure("w1", feeds={"x": False})
    lab.reload("w1", feeds={"x": feed | {"windows": [STRETCH]}})
    lab.tell("w1", "feeds", name="x", trigger=True)


def send(lab, name, *output):
    """A bitstream filter ends with ffmpeg's first loop, so that one must be long."""
    seconds = 120 if "-bsf:v" in output else 1
    looped = "-re", "-stream_loop", 300 // seconds, "-i", clip(name, seconds), "-c", "copy"
    lab.start("cam", "sender", *FFMPEG, *looped, *output)


def send_rtp(lab, name, *options):
    send(lab, name, *options, "-f", "rtp", f"rtp://{UNIT}")


def serve_rtsp(lab):
    paths = {
        "/h264": (clip("b-frames", 120), "rtph264pay", "TCP"),
        "/hevc": (clip("hevc", 120), "rtph265pay", "UDP"),
        "/mjpeg": (clip("mjpeg", 120), "rtpjpegpay", "TCP"),
        "/hd": (clip("hd", 60), "rtph264pay", "TCP"),
        "/vp8": (clip("vp8", 120), "rtpvp8pay", "TCP"),
    }
    settings = {"user": "admin", "password": PASSWORD, "paths": paths}
    lab.write("camera.json", json.dumps(settings, default=str))
    server = Path(__file__).with_name("rtsp_camera.py")
    lab.start("cam", "server", "/usr/bin/python3", "-I", server, lab.folder / "camera.json")


def set_rtsp(lab, path):
    set_feed(lab, rtsp=f"rtsp://{CAMERA}/{path}", credentials_file="password")


def feed_at(lab, router):
    return next(iter(lab.show(router, "feeds")), {})


def wait_for_problem(lab, router, words):
    wait_for(lambda: words in (feed_at(lab, router).get("problem") or ""), words)


def assert_shows(lab, size):
    """It is live before anybody looks, and then gives its picture."""
    wait_for(lambda: feed_at(lab, "a1").get("state") == "live", "the feed to be live")
    fetch = lab.command("a1", "curl", "-sf", f"{HTTP}/v1/feeds/x/picture")
    picture = wait_for(lambda: subprocess.run(fetch, capture_output=True).stdout, "a picture")
    assert size_of(picture) == size
    assert feed_at(lab, "w1")["problem"] is None


def start_player(lab, kind):
    """The manual's command, with no screen, and a line in its log for each picture."""
    lab.write("player.sdp", re.search(r"```sdp\n(.*?)```", MANUAL, re.DOTALL)[1])
    lab.log("player").unlink(missing_ok=True)
    headless = "env", f"--chdir={lab.folder}", "SDL_VIDEODRIVER=dummy", "SDL_AUDIODRIVER=dummy"
    lab.start("a1-pc", "player", *headless, *shlex.split(PLAYERS[kind]), "-vf", "showinfo")


def wait_until_played(lab, size):
    sign = f" s:{size.replace(',', 'x')} "
    wait_for(lambda: lab.log("player").read_text(errors="replace").count(sign) > 2, "the player")


def assert_plays(lab, kind):
    start_player(lab, kind)
    wait_until_played(lab, SMALL)
    lab.stop("a1-pc", "player")


def command_lines(lab):
    for pid in lab.pids("w1"):
        with suppress(OSError):
            yield Path(f"/proc/{pid}/cmdline").read_text()


def test_an_rtsp_camera_is_fetched_in_any_codec_and_again_after_it_restarts(start):
    lab = crossing(start)
    set_rtsp(lab, "h264")
    wait_for_problem(lab, "w1", "password: cannot read it")
    lab.write("password", "admin:sesame")
    wait_for_problem(lab, "w1", "refuses the connection")
    serve_rtsp(lab)
    wait_for_problem(lab, "w1", "refuses the user or password")
    lab.write("password", f"admin:{PASSWORD}\r\n")
    assert_shows(lab, SMALL)
    assert_plays(lab, "mpegts")

    told = [attempt(lab, router, "trainrouterctl show feeds") for router in ("w1", "a1")]
    told += command_lines(lab)
    assert any("ffmpeg" in text for text in told) and not any("sesame" in text for text in told)

    lab.stop("cam", "server")
    wait_for_problem(lab, "w1", "the camera")
    wait_for(lambda: feed_at(lab, "w1")["age_s"] > 1, "the last frame to age")
    wait_for(lambda: feed_at(lab, "a1")["state"] == "stale", "the feed to go stale")
    serve_rtsp(lab)
    assert_shows(lab, SMALL)

    for path, size, kind in [
        ("hevc", SMALL, "mpegts"),
        ("mjpeg", SMALL, "jpeg"),
        ("hd", HD, "mpegts"),
    ]:
        set_rtsp(lab, path)
        assert_shows(lab, size)
        assert feed_at(lab, "a1")["format"] == kind
    for path, problem in [("vp8", "the camera sends vp8"), ("none", "no such stream")]:
        set_rtsp(lab, path)
        wait_for_problem(lab, "w1", problem)
    assert "sesame" not in lab.log("w1").read_text()


def test_rtp_and_multicast_give_pictures_and_the_manuals_players_show_them(start):
    lab = crossing(start)
    set_feed(lab, format="rtp", udp=5004, sdp_file="camera.sdp")
    send_rtp(lab, "h264", "-sdp_file", lab.folder / "camera.sdp")
    assert_shows(lab, SMALL)
    assert_plays(lab, "rtp")

    lab.reload("a1", cab={"player_format": "jpeg"})
    start_player(lab, "jpeg")
    set_feed(lab, format="rtp", udp=5004)
    send_rtp(lab, "hevc", "-bsf:v", "hevc_mp4toannexb")
    assert_shows(lab, SMALL)
    wait_until_played(lab, SMALL)

    # A busy machine decodes HD too slowly for it to be live by the usual limit.
    set_feed(lab, format="mpegts", udp="239.1.1.1:5004", stale_after="10s")
    send(lab, "hd", "-f", "mpegts", f"udp://239.1.1.1:5004?localaddr={CAMERA}")
    assert_shows(lab, HD)
    wait_until_played(lab, HD)
    lab.stop("a1-pc", "player")

    set_feed(lab, format="rtp", udp="232.1.1.1:5004")
    send(lab, "mjpeg", "-f", "rtp", f"rtp://232.1.1.1:5004?localaddr={CAMERA}")
    assert_shows(lab, SMALL)


def test_what_cannot_be_decoded_is_never_live_and_says_why(start):
    def is_refused(words):
        feed = feed_at(lab, "a1")
        assert feed.get("state") != "live"
        return feed.get("state") == "broken" and words in (feed["problem"] or "")

    def look(page):
        page.wait("document.querySelector('.veil')?.textContent.includes('sdp_file')")
        assert page.run("getComputedStyle(document.querySelector('.veil')).opacity") == "1"
        page.photograph("cab-undecodable")

    lab = crossing(start)
    set_feed(lab, format="mpegts", udp=5004)
    send(lab, "mjpeg", "-f", "mpegts", f"udp://{UNIT}")
    wait_for(lambda: is_refused("decode"), "MJPEG in MPEG-TS to be refused")
    set_feed(lab, format="rtp", udp=5004)
    send_rtp(lab, "h264")
    wait_for(lambda: is_refused("no parameter sets"), "H.264 with no SDP to be refused")
    browse(lab, "a1", f"{HTTP}/cab", look)


def test_a_number_comes_from_a_file_and_goes_stale_when_the_file_holds_none(start):
    lab = crossing(start)
    lab.write("in_voltage0_raw", "1400\n")
    set_feed(
        lab, format="number", file="in_voltage0_raw", offset=-400, scale=0.0025, stale_after="1s"
    )
    wait_for(lambda: feed_at(lab, "a1").get("value") == 2.5, "the value")
    lab.write("in_voltage0_raw", "1,400\n")
    wait_for_problem(lab, "w1", "it must hold one number")
    wait_for(lambda: feed_at(lab, "a1")["state"] == "stale", "the value to go stale")
    assert feed_at(lab, "a1")["value"] == 2.5
    lab.write("in_voltage0_raw", "0\n")
    wait_for(lambda: feed_at(lab, "a1")["value"] == -1, "the next value")


@each_release
def test_video_passes_between_an_old_and_a_new_router(start, release):
    lab = crossing(start, releases={"a1": release})
    lab.write("password", f"admin:{PASSWORD}")
    serve_rtsp(lab)
    set_rtsp(lab, "hevc")
    assert_shows(lab, SMALL)
    set_feed(lab, format="rtp", udp=5004, sdp_file="camera.sdp")
    send_rtp(lab, "h264", "-sdp_file", lab.folder / "camera.sdp")
    assert_shows(lab, SMALL)

    set_feed(lab, format="rtp", udp=5004)
    lab.upgrade("w1", release)
    lab.upgrade("a1")
    lab.move("a", 100, 1)
    lab.tell("w1", "feeds", name="x", trigger=True)
    send_rtp(lab, "hevc", "-bsf:v", "hevc_mp4toannexb")
    assert_shows(lab, SMALL)
    wait_for(lambda: lab.show("a1", "cab")["state"] == "in contact", "contact with the old router")
    lab.tell("w1", "feeds", name="x", trigger=False)
    wait_for(lambda: not lab.show("a1", "feeds"), "the warning to be withdrawn")
