"""The process that carries the packets of every link with a trace.

A TUN does not say when a packet was sent, so we take a stamped copy from a packet socket, and throw
the TUN's away. A packet then queues as of its true time, however late we run. It also means that we
need not wake for an arrival, but only when something is due at the other end.
"""

import ctypes
import json
import math
import os
import pickle
import select
import socket
import struct
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import pytun

from netlab import timestamps
from netlab.conditions import WAYS
from netlab.engine.core import Channel
from netlab.lab import Lab
from netlab.wiring import modems
from netlab.wiring.played import TICK_S, Played, use_of
from trainrouterd.system.udp import SO_RCVBUFFORCE

LONGEST_SLEEP_S = 0.05
NICENESS = -10
BACKLOG_PACKETS, BACKLOG_BYTES = 20_000, 32 << 20
ETH_P_ALL, SO_ATTACH_FILTER = 3, 26
_INSTRUCTION = struct.Struct("HBBi")
_OUTGOING_ONLY = (
    (0x20, 0, 0, -0x1000 + 4),  # load the packet's type
    (0x15, 0, 1, socket.PACKET_OUTGOING),  # if it is not this, skip one
    (0x06, 0, 0, 65535),  # keep
    (0x06, 0, 0, 0),  # ignore
)


class Modem:
    """Made in its router's namespace."""

    def __init__(self, name: str) -> None:
        self._tun = pytun.TunTapDevice(name, pytun.IFF_TUN | pytun.IFF_NO_PI)
        self.fd: int = self._tun.fileno()
        os.set_blocking(self.fd, False)
        # Before it is up, or a router solicitation would take a place in the link's queue.
        Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("1")
        self._tun.up()
        self._copies = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*i) for i in _OUTGOING_ONLY))
        program = struct.pack("HP", len(_OUTGOING_ONLY), ctypes.addressof(code))
        self._copies.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
        self._copies.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BACKLOG_BYTES)
        timestamps.enable(self._copies)
        self._copies.bind((name, ETH_P_ALL))

    def fileno(self) -> int:
        return self._copies.fileno()

    def sent(self, lead_s: float) -> list[tuple[bytes, object, float]]:
        packets = []
        with suppress(OSError):  # there are no more, or the device is down or gone
            for _ in range(BACKLOG_PACKETS):
                packets.append(timestamps.receive(self._copies, lead_s))
        with suppress(OSError):
            for _ in range(BACKLOG_PACKETS):
                os.read(self.fd, 65535)
        return packets


class Way(NamedTuple):
    channel: Channel
    far: Modem

    def take(self, packets: list[tuple[bytes, object, float]]) -> None:
        latest = monotonic()  # in case the wall clock has stepped
        for packet, _, sent_at in packets:
            self.channel.send(packet, min(sent_at, latest))

    def deliver(self, now: float) -> None:
        for packet in self.channel.receive(now):
            try:  # noqa: SIM105, for speed
                os.write(self.far.fd, packet)
            except OSError:  # the device is down or gone
                pass


class Player:
    def __init__(self, lab: Lab) -> None:
        self._lab, scenario = lab, lab.state.scenario
        self._played = Played(scenario, pickle.loads((lab.folder / modems.TRACES).read_bytes()))
        self._fed_by: dict[Modem, Way] = {}
        for name, channels in self._played.channels.items():
            hosts = scenario.links[name].router, *scenario.links[name].to
            ends = [lab.inside(host, partial(Modem, name)) for host in hosts]
            for host in hosts:
                lab.ip(host, f"link set dev {name} txqueuelen {BACKLOG_PACKETS}")
            for way, near, far in zip(WAYS, ends, ends[::-1], strict=True):
                self._fed_by[near] = Way(channels[way], far)
        self._played.replay(lab.state.conditions, monotonic())

    def run(self) -> None:
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, NICENESS)
        requests, draft = socket.socket(socket.AF_UNIX), self._lab.folder / f"{modems.SOCKET}.new"
        requests.bind(str(draft))
        requests.listen()
        draft.rename(self._lab.folder / modems.SOCKET)
        while True:
            now = self._carry()
            # With a delay, nothing that is sent from now on can be due before that has passed.
            due, watched = now + LONGEST_SLEEP_S, [requests.fileno()]
            for modem, way in self._fed_by.items():
                due = min(due, way.channel.next_due())
                if (delay_s := way.channel.least_delay_s) >= TICK_S:
                    due = min(due, now + delay_s)
                else:
                    watched.append(modem.fileno())
            began = self._played.began
            due = began + math.ceil((due - began) / TICK_S - 1e-3) * TICK_S
            if watched[0] in select.select(watched, [], [], max(0, due - monotonic()))[0]:
                with suppress(OSError), requests.accept()[0] as line:
                    line.settimeout(1)
                    line.sendall(json.dumps(self._answer(line.recv(64).decode())).encode())

    def _carry(self) -> float:
        """Returns a time by which all that was sent is taken, and all that was due passed on."""
        now, lead_s = monotonic(), timestamps.wall_clock_lead_s()
        for modem in select.select(self._fed_by, [], [], 0)[0]:
            self._fed_by[modem].take(modem.sent(lead_s))
        for way in self._fed_by.values():
            way.deliver(now)
        return now

    def _answer(self, request: str) -> object:
        now = self._carry()
        if request == "use":
            return use_of(self._played.channels)
        change = self._played.replay if request == "replay" else self._played.follow
        change(self._lab.state.conditions, now)
        return self._played.began
