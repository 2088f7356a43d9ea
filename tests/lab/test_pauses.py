"""A router that is frozen, and then runs again."""

import os
import signal
from contextlib import contextmanager
from time import monotonic

from netlab.namespaces import wait_for
from netlab.traffic.flows import OFFICE, Stream, finish_now
from tests.lab.helpers import drops, links, pings

EF = 46
LIFETIME_MS = 1000
CLASSES = {"control": {"dscp": EF, "mode": "duplicate", "lifetime": f"{LIFETIME_MS}ms"}}


@contextmanager
def frozen(lab, router):
    os.kill(pid := lab.pid(router, router), signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_thawed_lead_leaves_the_new_one_alone_and_delivers_nothing_stale(start):
    lab = start(
        formations={"a": {"cars": [1, 2, 3]}},
        links={f"lte{car}": {"router": f"a{car}"} for car in (1, 3)},
        config={"all": {"classes": CLASSES}},
    )
    wait_for(lambda: lab.lead_of("a2") == "a1", "the lower car to lead")
    wait_for(lambda: pings(lab, "office", "100.64.2.10"), "the train")
    ways = [
        ("a1-pc", "office", OFFICE),
        ("a2-pc", "office", OFFICE),
        ("a2-pc", "a1-pc", "10.64.1.10"),
        ("a1-pc", "a2-pc", "10.64.2.10"),
        ("office", "a1-pc", "100.64.1.10"),
    ]
    running = [Stream(lab, *way, count=10**6, rate=50, dscp=EF) for way in ways]
    with frozen(lab, "a1"):
        since = monotonic()
        wait_for(lambda: links(lab, "a3").get("lte3", {}).get("state") == "up", "car 3 to lead")
        wait_for(lambda: monotonic() > since + 4 * LIFETIME_MS / 1000, "the packets to go stale")
        stood_by = lab.log("a3").read_text().count("another car leads")
    wait_for(lambda: links(lab, "a3").get("a.1.lte1", {}).get("state") == "up", "car 1 to lend")
    wait_for(lambda: pings(lab, "office", "100.64.1.10"), "car 1's terminal")

    assert lab.log("a3").read_text().count("another car leads") == stood_by
    assert drops(lab, "a1")["expired"]
    for delivery in finish_now(running):
        assert delivery.duplicates == 0
        assert max(delivery.delays_ms) < 3 * LIFETIME_MS  # what was kept has waited over 4

    with frozen(lab, "a1"), frozen(lab, "a2"), frozen(lab, "a3"):  # so that nobody takes over
        since = monotonic()
        wait_for(lambda: monotonic() > since + 0.5, "a pause")
    for car in "123":
        wait_for(lambda car=car: pings(lab, "office", f"100.64.{car}.10"), f"car {car}")
