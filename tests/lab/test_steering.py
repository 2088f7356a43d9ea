"""What every link does with nothing configured: it keeps the queue in the router."""

import socket
from contextlib import contextmanager
from functools import partial
from statistics import median
from time import monotonic

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, OFFICE, UP, Stream, finish_now
from tests.lab.helpers import drops, links, pings, wait_until_chosen
from tests.lab.loads import (
    SENDERS,
    Bulk,
    datagrams,
    headers,
    small_flows_delay_ms,
    stalling,
    through_wayside,
    train,
)

DEEP = {"rate": "5mbit", "delay": 10, "buffer": "1 MB"}  # which holds 1.6 s
QUICK_MS = 100


@contextmanager
def flooded(lab, ends):
    """The flood is twice what DEEP carries, and heeds no loss."""
    wait_for(lambda: pings(lab, ends[0], ends[2]), "the last flood to drain", 10)
    flood = datagrams(lab, ends, 10, seconds=60).wait_until_sent(300)
    yield
    flood.stop()


def delay_beside_a_flood_ms(lab, ends):
    with flooded(lab, ends):
        return small_flows_delay_ms(lab, ends)


def wait_for_a_short_queue(lab, ends, dscp=0):
    """Just after a link slows, its buffer holds a window that fitted the old rate.

    That drains only if the router steers: otherwise the load keeps the buffer full.
    """
    wait_for(
        lambda: small_flows_delay_ms(lab, ends, dscp) < QUICK_MS,
        f"a short queue from {ends[0]}",
        10,
    )


def rate_mbit(lab, router):
    return links(lab, router)["lte"]["rate_out_bps"] / 1e6


def test_a_deep_buffer_stays_empty_except_while_shaping_is_off(start):
    lab = start(**train(lte=DEEP))
    assert delay_beside_a_flood_ms(lab, UP) < QUICK_MS

    def reload_until(shape, has_effect):
        """It takes effect with new keys, and their handshake may wait behind a flood."""
        assert not lab.reload("a1", media={"lte": {"shape": shape}})["needs_restart"]
        for ends in SENDERS:
            wait_for(partial(has_effect, ends), f"{shape} to hold from {ends[0]}", 20)

    reload_until(
        "2 Mbit/s", lambda ends: median(datagrams(lab, ends, 4, 0.3).finish().delays_ms) > 60
    )
    reload_until("off", lambda ends: delay_beside_a_flood_ms(lab, ends) > 3 * QUICK_MS)
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "the buffer to drain")
    reload_until("measured", lambda ends: delay_beside_a_flood_ms(lab, ends) < QUICK_MS)


def test_the_bottleneck_may_be_on_either_side_of_a_wayside_router(start):
    lab = start(**through_wayside(wlan=DEEP, fibre=DEEP))
    for narrow, wide in (("wlan", "fibre"), ("fibre", "wlan")):
        lab.link(narrow, restore=True)
        lab.link(wide, rate="50mbit")
        for ends in SENDERS:
            with flooded(lab, ends):
                wait_for_a_short_queue(lab, ends)


def test_a_metered_links_rate_is_learnt_from_traffic_as_it_rises_and_falls(start):
    config = {
        "a1": {"media": {"lte": {"metered": True}}},
        "all": {"classes": {"control": {"dscp": 46, "priority": 0}}},
    }
    lab = start(**train(config, lte=DEEP))
    with Bulk(lab, DOWN):
        lab.link("lte", rate="16mbit")
        wait_for(lambda: 10 < rate_mbit(lab, "ground") < 20, "the rate to rise")
        lab.link("lte", rate="3mbit")
        wait_for(lambda: 1.5 < rate_mbit(lab, "ground") < 5, "the rate to fall")
        wait_for_a_short_queue(lab, DOWN, dscp=46)


def test_neither_a_longer_route_nor_radio_loss_is_taken_for_congestion(start):
    lab = start(**train(lte=DEEP))
    for change in ({"delay": 60}, {"loss": 5}):
        before = datagrams(lab, UP, 3, seconds=60).wait_until_sent(150)
        lab.link("lte", restore=True, **change)
        before.wait_until_sent(450).stop()
        after = datagrams(lab, UP, 3).finish()
        assert after.received > 0.85 * after.sent, change
        assert min(after.delays_ms[-50:]) < 60 + QUICK_MS, change


def test_a_policer_is_found_and_no_longer_overrun(start):
    lab = start(**train(lte={"rate": "50mbit", "delay": 20, "police": "5mbit"}))
    flood = datagrams(lab, UP, 15, seconds=60)
    wait_for(lambda: 3 < rate_mbit(lab, "a1") < 7, "the policer's rate")

    def counts():
        ends = ("a1", "packets_sent"), ("ground", "packets_received")
        return [links(lab, router)["lte"][count] for router, count in ends]

    def most_arrive():
        sent, arrived = counts()
        wait_for(lambda: counts()[0] > sent + 1000, "more of the flood")
        now_sent, now_arrived = counts()
        return now_arrived - arrived > 0.75 * (now_sent - sent)

    # What traffic gets is known first. Only a trial then shows that the loss is a policer's.
    wait_for(most_arrive, "the router to keep to that rate")
    flood.stop()


def test_a_classs_dscp_is_copied_outside_both_ways_unless_the_medium_says_not(start):
    classes = {"control": {"dscp": 46}, "video": {"dscp": 34, "mode": "bond"}}
    lab = start(**train({"all": {"classes": classes}}, lte={}))

    def outer(ends, receiver, dscp):
        with (
            headers(lab, receiver, "lte") as seen,
            lab.socket(ends[0]) as near,
            lab.socket(ends[1]) as far,
        ):
            far.bind(("", 0))
            far.settimeout(10)
            near.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            near.sendto(bytes(600), (ends[2], far.getsockname()[1]))
            far.recv(600)
        return {tos >> 2 for length, tos in seen if 600 < length < 800}

    def marks():
        ways = (UP, "ground"), (DOWN, "a1")
        return [[outer(*way, dscp) for dscp in (46, 34, 10)] for way in ways]

    assert marks() == [[{46}, {34}, {0}]] * 2
    lab.reload("a1", media={"lte": {"copy_dscp": False}})
    wait_for(lambda: marks() == [[{0}] * 3] * 2, "the marks to go")


def test_tcp_with_ecn_is_marked_in_place_of_being_dropped(start):
    lab = start(**train(lte={"rate": "10mbit", "delay": 5, "buffer": "1 MB"}))
    for terminal in ("a1-pc", "office"):
        lab.sysctl(terminal, "net.ipv4.tcp_ecn=1")

    def marked():
        return int(lab.run("office", "nstat", "-asz", "IpExtInCEPkts").split()[2])

    with Bulk(lab, UP) as bulk:
        wait_for(lambda: bulk.bring(100_000) or marked(), "a mark")
    assert drops(lab, "a1")["waited_too_long"] == 0


@pytest.mark.parametrize(("way", "other"), [("up", True), ("both", False)])
def test_a_stall_of_a_second_is_no_outage_and_no_log_line(start, tmp_path, way, other):
    media = {"lte": stalling(tmp_path, way)} | (
        {"slow": {"rate": "2mbit", "buffer": "1 MB"}} if other else {}
    )
    lab = start(**train(**media))
    for router in SENDERS.values():
        wait_until_chosen(lab, router, "lte", "rate")
    streams = [Stream(lab, *ends, count=10**6, rate=50) for ends in SENDERS]
    with Bulk(lab, UP) as bulk:
        bulk.bring(1_000_000)
        logs = [lab.log(router).read_text() for router in SENDERS.values()]
        states, over_at = set(), lab.replay() + 2

        def watch():
            states.update(links(lab, router)["lte"]["state"] for router in SENDERS.values())
            return monotonic() > over_at

        wait_for(watch, "the stall to pass")
        bulk.bring(100_000)
    assert "down" not in states
    assert [lab.log(router).read_text() for router in SENDERS.values()] == logs
    for delivery in finish_now(streams):
        assert (delivery.lost, delivery.duplicates) == (0, 0)


@pytest.mark.punctual
@pytest.mark.parametrize(("seconds", "state"), [(1, None), (1, "stalled"), (3, "down")])
def test_a_section_that_ends_while_the_other_link_stalls_loses_nothing(
    start, tmp_path, seconds, state
):
    """With no state, the WLAN ends at once, so the train cannot tell the ground of the stall."""
    section = {"name": "yard", "router": "w1", "medium": "wlan", "start": 0, "end": 500}
    lte = stalling(tmp_path, "both", seconds=seconds)
    plan = through_wayside({"a1": {"sections": [section]}}, wlan={}, lte=lte)
    lab = start(**plan, line={"length": "1km"})
    lab.move("a", 510)
    wait_for(lambda: links(lab, "a1").get("wlan", {}).get("state") == "up", "the WLAN")
    wait_until_chosen(lab, "a1", "lte", "rate")
    streams = [Stream(lab, *ends, count=10**6, rate=50).wait_until_sent(25) for ends in SENDERS]
    lab.replay()
    if state:
        wait_until_chosen(lab, "a1", "wlan", "rate")
        wait_for(lambda: links(lab, "a1")["lte"]["state"] == state, f"the LTE to be {state}")
    lab.link("wlan", cut="both")
    streams[0].wait_until_sent(100 + 50 * seconds)
    for delivery in finish_now(streams):
        assert (delivery.lost, delivery.duplicates) == (0, 0)


@pytest.mark.punctual
def test_a_lossy_link_is_covered_by_one_that_stalls(start, tmp_path):
    """Without spare copies, about 35 are lost each way. With them, the queue may still drop one."""
    lab = start(**through_wayside(wlan={}, lte=stalling(tmp_path, "both", seconds=2)))
    lab.link("wlan", loss=20)
    streams = [Stream(lab, *ends, count=10**6, rate=100) for ends in SENDERS]
    streams[0].wait_until_sent(100)
    stalled_at = lab.replay()
    wait_for(lambda: links(lab, "a1")["lte"]["state"] == "stalled", "the stall")
    wait_for(lambda: links(lab, "a1")["lte"]["state"] == "up", "its end")
    for delivery in finish_now(streams):
        assert sum(at > stalled_at for at in delivery.lost_at) <= 3
