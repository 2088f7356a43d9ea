"""Trains with several links, traffic that fills them, and which link carried it."""

import random
import select
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from statistics import median

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, SO_RCVBUFFORCE, UP, Stream
from netlab.traffic.transfers import open_connection
from netlab.wiring.configs import merged
from tests.lab.helpers import links

BOND = {"all": {"classes": {"rest": {"mode": "bond"}}}}
SENDERS = {UP: "a1", DOWN: "ground"}
PATTERN = random.Random(1).randbytes(100_003)  # a prime, so a piece out of place shows
PATTERN_TWICE = PATTERN * 2
CHUNK = 1 << 16
ETH_P_IP = 0x0800


def train(config=None, **media):
    """Settings for `start`: car a1, with links of these conditions to the ground."""
    return {
        "formations": {"a": {"cars": [1]}},
        "links": {name: {"router": "a1"} | conditions for name, conditions in media.items()},
        "config": config or {},
    }


def bonded(config=None, **media):
    return train(merged(BOND, config or {}), **media)


class Bulk(threading.Thread):
    """One TCP connection that sends all it can during a `with`, and must arrive intact."""

    def __init__(self, lab, ends, congestion="cubic", *, dscp=0):
        super().__init__(daemon=True)
        self._stack, self._wanted, self._fault = ExitStack(), True, None
        self.near, self._far = open_connection(self._stack, lab, ends, congestion)
        for end in (self.near, self._far):
            end.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            end.setblocking(False)
        self.received = 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._wanted = False
        self.join()
        self._stack.close()
        assert not self._fault

    def run(self):
        sent, twice = 0, memoryview(PATTERN_TWICE)
        try:
            while self._wanted:
                readable, writable, _ = select.select([self._far], [self.near], [], 0.05)
                if readable:
                    data = self._far.recv(CHUNK)
                    assert data, "it was closed"
                    assert PATTERN_TWICE.startswith(data, self.received % len(PATTERN)), "damaged"
                    self.received += len(data)
                if writable:
                    with suppress(BlockingIOError):
                        sent += self.near.send(twice[sent % len(PATTERN) :][:CHUNK])
        except (OSError, AssertionError) as fault:
            self._fault = fault

    def bring(self, size):
        """Wait until this many more bytes have arrived."""
        goal = self.received + size
        wait_for(lambda: self._fault or self.received >= goal, f"{size:,} more bytes of TCP")
        assert not self._fault


@contextmanager
def shares(lab, router, count="bytes_sent"):
    """Gives a dict, which afterwards holds each medium's share of what that router has sent."""
    before, result = links(lab, router), {}
    yield result
    sent = {name: row[count] - before[name][count] for name, row in links(lab, router).items()}
    result |= {name: each / sum(sent.values()) for name, each in sent.items()}


def through_wayside(config=None, **media):
    """As `train`, but wlan leads to the wayside router w1, which has a fibre to the ground."""
    plan = {"waysides": ["w1"], "links": {"wlan": {"to": "w1"}, "fibre": {"router": "w1"}}}
    return merged(train(config, **media), plan)


@contextmanager
def headers(lab, host, interface):
    """Gives a list, which afterwards holds the length and TOS of each IPv4 packet that came in."""
    seen = []
    with lab.socket(host, socket.SOCK_DGRAM, socket.AF_PACKET) as tap:
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        tap.bind((interface, ETH_P_IP))
        yield seen
        with suppress(BlockingIOError):
            while header := tap.recv(4, socket.MSG_DONTWAIT):
                seen.append((int.from_bytes(header[2:]), header[1]))


def datagrams(lab, ends, rate_mbit, seconds=1):
    """A bulk flow of UDP."""
    rate = rate_mbit * 100
    return Stream(lab, *ends, count=round(rate * seconds), rate=rate, size=1200)


def small_flows_delay_ms(lab, ends, dscp=0):
    """The median, one way, over half a second."""
    stream = Stream(lab, *ends, count=10**6, rate=100, dscp=dscp)
    return median(stream.wait_until_sent(50).finish(now=True).delays_ms)


def wait_for_bond(lab, router, *media):
    def members():
        return {name for name, link in links(lab, router).items() if "bond" in link["chosen_for"]}

    wait_for(lambda: members() == set(media), f"{router} to bond {media}")


def assert_tcp_is_spread(lab, ends, router, *media):
    """One connection takes each of these media from that router, and no other.

    After a stall of the machine, the first release sends spare copies of bulk for a second.
    """

    def is_spread():
        with shares(lab, router) as share:
            bulk.bring(600_000)
        print(share)
        return {name for name, each in share.items() if each > 0.05} == set(media)

    with Bulk(lab, ends) as bulk:
        bulk.bring(100_000)
        wait_for(is_spread, f"a connection to take {media}", 5)
