"""A router that is frozen, and then runs again."""

import os
import signal
from contextlib import contextmanager
from time import monotonic

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, UP, Stream, finish_now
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


def test_a_thawed_lead_delivers_nothing_that_went_stale_in_the_kernel(start):
    lab = start(
        formations={"a": {"cars": [1, 2]}},
        links={f"lte{car}": {"router": f"a{car}"} for car in (1, 2)},
        config={"all": {"classes": CLASSES}},
    )
    wait_for(lambda: lab.lead_of("a2") == "a1", "the lower car to lead")
    ways = [UP, DOWN, ("a2-pc", "a1-pc", "10.64.1.10"), ("a1-pc", "a2-pc", "10.64.2.10")]
    running = [Stream(lab, *way, count=10**6, rate=50, dscp=EF) for way in ways]
    with frozen(lab, "a1"):
        since = monotonic()
        wait_for(lambda: links(lab, "a2").get("lte2", {}).get("state") == "up", "car 2 to lead")
        wait_for(lambda: monotonic() > since + 4 * LIFETIME_MS / 1000, "the packets to go stale")
    wait_for(lambda: pings(lab, "office", "100.64.1.10"), "car 1's terminal")

    assert drops(lab, "a1")["expired"]
    for delivery in finish_now(running):
        assert delivery.duplicates == 0
        assert max(delivery.delays_ms) < 3 * LIFETIME_MS  # what was kept has waited over 4
