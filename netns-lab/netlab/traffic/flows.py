"""Traffic between a lab's hosts, measured as an application would see it."""

import json
import math
import re
import select
import socket
import struct
import threading
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from itertools import accumulate
from operator import lt
from time import monotonic
from typing import Any, Self

from netlab import timestamps
from netlab.namespaces import LabError, Namespaces, wait_for
from netlab.traffic.workloads import Plan

SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
QUIET_S = 0.5  # a stream is over when nothing has arrived for this long after its last datagram
PATIENT_S = 2.0  # or for this long, while some are missing
OFFICE, GENERAL = "198.51.100.10", "100.64.1.10"  # the second is a1-pc's, from the ground
UP, DOWN = ("a1-pc", "office", OFFICE), ("office", "a1-pc", GENERAL)
WAYS = {"up": UP, "down": DOWN}
_NUMBER = struct.Struct("!I")


@dataclass(frozen=True)
class Delivery:
    sent: int
    received: int
    duplicates: int
    out_of_order: int
    """Those that came after one that was sent later."""
    outage_ms: float
    """The longest time for which everything sent was lost."""
    seconds: float
    """From the first datagram sent to the last."""
    sources: set[str]
    delays_ms: list[float]
    intervals_s: list[float]
    """Between the arrivals of neighbouring datagrams."""
    lost_at: list[float]
    """When each that was lost was sent."""

    @property
    def lost(self) -> int:
        return self.sent - self.received


class Stream(threading.Thread):
    """Numbered UDP datagrams, at a steady rate or by a plan, in the background until `finish`."""

    def __init__(
        self,
        spaces: Namespaces,
        sender: str,
        receiver: str,
        address: str,
        *,
        count: int,
        rate: float,
        dscp: int = 0,
        size: int = 150,
        plan: Plan | None = None,
    ) -> None:
        super().__init__(daemon=True)
        self._count, self._rate, self._size, self._plan = count, rate, size, plan
        self._out, self._in = spaces.socket(sender), spaces.socket(receiver)
        self._out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        self._in.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        self._out.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 16 << 20)
        timestamps.enable(self._in)
        self._in.bind(("", 0))
        if IPv4Address(address).is_multicast:
            self._out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 64)
            join_group(self._in, address)
        self._to = address, self._in.getsockname()[1]
        self._sent_at: list[float] = []
        self._arrivals: Counter[int] = Counter()
        self._arrived_at: dict[int, float] = {}
        self._sources: set[str] = set()
        self.start()

    def wait_until_sent(self, count: int) -> Self:
        wait_for(lambda: len(self._sent_at) >= count, "the stream", 30 + count / self._rate)
        return self

    def first_arrival_after(self, time: float) -> float:
        """Wait for a datagram that was sent after that time, and say when it arrived."""

        def arrival() -> float | None:
            arrivals = list(self._arrived_at.items())
            return next((at for number, at in arrivals if self._sent_at[number] > time), None)

        return wait_for(arrival, "the stream to get through")

    def stop(self) -> None:
        self._count = 0

    def finish(self, *, now: bool = False) -> Delivery:
        """Wait for the stream's end, or end it `now`."""
        if now:
            self.stop()
        self.join()
        longest_s, since, arrived = 0.0, None, self._arrived_at
        for number, sent_at in enumerate(self._sent_at):
            if since is not None:
                longest_s = max(longest_s, sent_at - since)
            since = None if number in self._arrivals else since or sent_at
        return Delivery(
            sent=len(self._sent_at),
            received=len(self._arrivals),
            duplicates=self._arrivals.total() - len(self._arrivals),
            out_of_order=sum(map(lt, arrived, accumulate(arrived, max))),
            outage_ms=1000 * longest_s,
            seconds=self._sent_at[-1] - self._sent_at[0],
            sources=self._sources,
            delays_ms=[1000 * (time - self._sent_at[number]) for number, time in arrived.items()],
            intervals_s=[time - arrived[n - 1] for n, time in arrived.items() if n - 1 in arrived],
            lost_at=[time for number, time in enumerate(self._sent_at) if number not in arrived],
        )

    def run(self) -> None:
        with self._out, self._in:
            start = monotonic()
            while (number := len(self._sent_at)) < max(1, self._count):
                if not self._receive(start + self._time_of(number) - monotonic()):
                    self._send_from(number)
            while self._receive(QUIET_S if len(self._arrivals) == number else PATIENT_S):
                pass

    def _time_of(self, number: int) -> float:
        return self._plan.times_s[number] if self._plan else number / self._rate

    def _send_from(self, first: int) -> None:
        """That one, and all that have the same time."""
        now, number = monotonic(), first
        while number == first or (
            number < self._count and self._time_of(number) == self._time_of(first)
        ):
            size = self._plan.sizes[number] if self._plan else self._size
            self._sent_at.append(now)
            with suppress(OSError):
                self._out.sendto(_NUMBER.pack(number).ljust(size), self._to)
            number += 1

    def delays_s(self) -> list[float]:
        """After `finish`: of each that was sent. It is infinite for one that never came."""
        return [self._arrived_at.get(n, math.inf) - at for n, at in enumerate(self._sent_at)]

    def _receive(self, wait_s: float) -> bool:
        if not select.select([self._in], [], [], max(0.0, wait_s))[0]:
            return False
        data, (source, _), arrived_at = timestamps.receive(self._in, timestamps.wall_clock_lead_s())
        [number] = _NUMBER.unpack_from(data)
        self._arrivals[number] += 1
        self._arrived_at.setdefault(number, arrived_at)
        self._sources.add(source)
        return True


def finish_now(streams: Collection[Stream]) -> list[Delivery]:
    for stream in streams:
        stream.stop()
    return [stream.finish() for stream in streams]


def join_group(sock: socket.socket, group: str) -> None:
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4))


def connect(
    spaces: Namespaces, client: str, server: str, address: str
) -> tuple[socket.socket, socket.socket]:
    """Both ends of a TCP connection."""
    with spaces.socket(server, socket.SOCK_STREAM) as listener:
        listener.bind(("", 0))
        listener.listen()
        near = spaces.socket(client, socket.SOCK_STREAM)
        near.settimeout(30)
        near.connect((address, listener.getsockname()[1]))
        far, _ = listener.accept()
    far.settimeout(30)
    return near, far


def iperf(spaces: Namespaces, client: str, server: str, address: str, *options: object) -> Any:
    """iperf3's report on one test."""
    spaces.start(server, "iperf3", "iperf3", "--server", "--one-off")
    try:
        wait_for(lambda: spaces.run(server, "ss", "-Hltn", "sport", "5201"), "iperf3 to listen")
        command = "iperf3", "--client", address, "--json", "--connect-timeout", 10_000, *options
        report = json.loads(spaces.run(client, *command))
    finally:
        spaces.stop(server, "iperf3")
    if "error" in report:
        raise LabError(f"iperf3 failed: {report['error']}")
    return report


def round_trips_ms(
    spaces: Namespaces, host: str, address: str, count: int = 3, interval_s: float = 0.01
) -> list[float]:
    """The round trip of each ping that was answered."""
    output = spaces.run(host, "ping", "-n", "-c", count, "-i", interval_s, "-W", 2, address)
    return [float(time) for time in re.findall(r"time=([\d.]+)", output)]
