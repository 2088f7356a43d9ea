"""Three cameras --- [w1] ~~~ [a1], whose cab page is open. The crossing is at 0k400m."""

import os
import signal
import time

from netlab.namespaces import wait_for
from tests.lab import clock_camera
from tests.lab.browser import browse
from tests.lab.helpers import attempt

CAB = "http://127.0.0.1:4783/cab"
KINDS = {"mpegts": 21, "rtp": 22, "jpeg": 23}  # each is a feed's name too, with its camera's host
STALE_S = 2  # a busy machine cannot decode and draw within the usual 0.8 s
OLD_S = STALE_S + 1  # nor does its camera send at once what it drew
OUTAGE_S = 4
STRETCH = {"start": 0, "end": 400}


def crossing(start, kinds=KINDS, **more):
    usual = {"windows": [STRETCH], "stale_after": f"{STALE_S}s"}
    feeds = {kind: usual | {"format": kind, "udp": 5000 + host} for kind, host in kinds.items()}
    sensors = {k: {"address": f"198.18.1.{n}", "post": 400} for k, n in kinds.items()}
    lab = start(
        formations={"a": {"cars": [1]}},
        waysides=["w1"],
        line={"length": 1000},
        terminals={kind: {"router": "w1", "host": host} for kind, host in kinds.items()},
        links={"radio": {"router": "a1", "to": "w1", "delay": 1}, "fibre": {"router": "w1"}},
        config={
            "w1": {"sensors": sensors, "feeds": feeds},
            "a1": {"areas": [{"routers": "w1", "start": 0, "end": 1000}], "http": {}},
        },
        **more,
    )
    lab.move("a", 100, 1)
    return lab


def set_clock_apart(lab, router):
    lab.stop(router, router)
    daemon = lab.programs(router) / "trainrouterd", "--config", lab.folder / f"{router}.toml"
    lab.start(router, router, "unshare", "--time", "--monotonic", 987_654, *daemon)
    wait_for(lambda: "Formation" in attempt(lab, router, "trainrouterctl show nearby"), "a report")


def film(lab, kinds):
    for kind in kinds:
        lab.start(kind, kind, *clock_camera.command(kind, f"198.18.1.1:{5000 + KINDS[kind]}"))
        lab.tell("w1", "feeds", name=kind, trigger=True)


def assert_only_fresh(page, kinds, what):
    """Wait until each feed has been shown for a while. None has been old since the last call."""
    page.run("void Object.values(window.seen ?? {}).forEach((each) => (each[0] = 0))")
    shown = f"{list(kinds)}.every((kind) => window.seen?.[kind]?.[0] > 10)"
    wait_for(lambda: page.run(shown), f"pictures {what}", 120)
    oldest_s = {kind: age_s for kind, (_, age_s) in page.run("window.seen").items()}
    print(what, oldest_s)
    assert max(oldest_s.values()) < OLD_S, what


def freeze(lab, hosts):
    for each in (signal.SIGSTOP, signal.SIGCONT):
        for host in hosts:
            os.kill(lab.pid(host, host), each)
        time.sleep(OUTAGE_S * (each == signal.SIGSTOP))


def slow_down(lab, page):
    """Late pictures go on arriving."""
    lab.link("radio", delay=1000 * OUTAGE_S)
    time.sleep(OUTAGE_S + 1)
    page.photograph("cab-slow")
    lab.link("radio", delay=1)


def wait_for_message(page, text):
    wait_for(lambda: page.texts("#message") == [text], f"the page to say {text}")


def test_no_old_picture_is_uncovered_and_no_silence_looks_like_a_clear_line(start):
    lab = crossing(start)
    set_clock_apart(lab, "w1")

    def look(page):
        wait_for_message(page, "Nothing is reported ahead")
        page.run(clock_camera.WATCH)
        film(lab, KINDS)
        assert_only_fresh(page, KINDS, "at first")
        page.photograph("cab-clock")
        freeze(lab, KINDS)
        assert_only_fresh(page, KINDS, "after a camera's gap")
        slow_down(lab, page)
        assert_only_fresh(page, KINDS, "on a slow link")

        for kind in ("rtp", "jpeg"):
            lab.tell("w1", "feeds", name=kind, trigger=False)
            lab.stop(kind, kind)
        wait_for_message(page, "Warning: mpegts")
        lab.link("radio", cut="both")
        wait_for_message(page, "Warning: mpegts — No contact (w1)")
        page.photograph("cab-no-contact")
        shown = attempt(lab, "a1", "trainrouterctl show cab")
        assert shown.startswith("No contact with w1.")
        lab.kill("a1")
        wait_for_message(page, "Warning: mpegts — No answer from the router")
        lab.configure("a1", position={"udp": 9})  # where no fixes come
        lab.start_routers("a1")
        wait_for_message(page, "Warning: mpegts — Position unknown")
        page.photograph("cab-no-position")
        lab.tell("a1", "position", post=410, speed_kmh=1, direction="down", force=True)
        wait_for_message(page, "No contact (w1)")

    browse(lab, "a1", CAB, look)
