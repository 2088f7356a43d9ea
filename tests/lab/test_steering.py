"""What every link does with nothing configured: it keeps the queue in the router."""

import socket

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, UP
from tests.lab.helpers import drops
from tests.lab.loads import (
    Bulk,
    datagrams,
    headers,
    small_flows_delay_ms,
    train,
)

DEEP = {"rate": "5mbit", "delay": 10, "buffer": "1 MB"}  # which holds 1.6 s
QUICK_MS = 100


def test_a_deep_buffer_stays_empty(start):
    """The flood is twice what DEEP carries, and heeds no loss."""
    lab = start(**train(lte=DEEP))
    flood = datagrams(lab, UP, 10, seconds=60).wait_until_sent(1000)
    assert small_flows_delay_ms(lab, UP) < QUICK_MS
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
