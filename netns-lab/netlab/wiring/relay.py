"""Carries a link's frames between TAPs, for kernels without netem, and for coverage by position.

Jitter is spread evenly either side of the delay. Frames keep their order, unless `reorder` is set.
Load is other users' UDP, which fills the same queues as ours, each way.
"""

import math
import os
import random
import select
import struct
from contextlib import suppress
from time import monotonic

import pytun

from netlab.conditions import Conditions
from netlab.engine.core import Carrier, Channel, Trace
from netlab.lab import Lab
from netlab.wiring import coverage, driving, radio
from trainrouterd.config import values

LOOK_S = 0.02
LOAD_TICK_S = 0.001
ARP = b"\x08\x06"
ETHER_TYPE = slice(12, 14)
LOAD_FRAME = (
    bytes.fromhex("02000000aa01 02000000aa02 0800")  # between two nodes that are not ours
    + struct.pack("!BBH4xBBH", 0x45, 0, 1428, 64, 17, 0xEF5F)
    + bytes([192, 0, 2, 252, 192, 0, 2, 253])
    + struct.pack("!4H1400x", 9, 9, 1408, 0)
)


class Relay:
    def __init__(self, lab: Lab, name: str) -> None:
        self._lab, self._name = lab, name
        self._scenario = scenario = lab.state.scenario
        self._link = link = scenario.links[name]
        self._random = random.Random(f"{scenario.seed} {name}")
        flags = pytun.IFF_TAP | pytun.IFF_NO_PI
        self._taps = [pytun.TunTapDevice(tap, flags) for tap in radio.taps(name, link)]
        self._near, *self._far = (tap.fileno() for tap in self._taps)
        self._ways = {self._near: "down"} | dict.fromkeys(self._far, "up")
        carrier = Carrier(ETHER_TYPE.stop)
        self._toward = {fd: Channel(self._random, way, carrier) for fd, way in self._ways.items()}
        self._reception = coverage.Reception(link, scenario.line.length if scenario.line else 0)
        self._stamp = 0
        self._loaded_until = monotonic()

    def _follow(self, conditions: Conditions, now: float) -> None:
        self._conditions, load = conditions, conditions.load
        self._load_gap_s = 8 * len(LOAD_FRAME) / values.bit_rate(load) if load else 0
        for fd, channel in self._toward.items():
            way = self._ways[fd]
            rate = conditions.rate_bps(way) if conditions.batch else None  # otherwise tbf sets it
            channel.impair(conditions)
            channel.play(Trace.of_rates([rate]) if rate else None, 0, now)
            channel.limit(size=conditions.queue_bytes(way) if rate else math.inf)

    def _look(self, now: float) -> None:
        """Follow `lab link` and `lab move`."""
        if (stamp := (self._lab.folder / "state.json").stat().st_mtime_ns) != self._stamp:
            self._stamp = stamp
            self._follow(self._lab.state.conditions[self._name], now)
        post_m = driving.post_of(self._lab.journey_of, self._scenario, self._link.router, now)
        losses = self._reception.losses(post_m, now)
        self._passing = {
            fd: 1 - losses[router]
            for fd, router in zip(self._far, self._link.far_ends, strict=True)
        }

    def run(self) -> None:
        look_at = 0.0
        while True:
            if (now := monotonic()) >= look_at:
                self._look(now)
                look_at = now + LOOK_S
            self._send_load(now)
            for fd, channel in self._toward.items():
                for frame in channel.receive(now):
                    self._write(fd, frame)
            due = [look_at, *(channel.next_due() for channel in self._toward.values())]
            due += [now + LOAD_TICK_S] * bool(self._load_gap_s)
            for fd in select.select(self._toward, [], [], max(0, min(due) - monotonic()))[0]:
                self._take(fd, os.read(fd, 65536))

    def _take(self, fd: int, frame: bytes) -> None:
        for far in self._far if fd == self._near else [fd]:
            channel = self._toward[far if fd == self._near else self._near]
            if frame[ETHER_TYPE] == ARP:
                channel.enqueue(frame, monotonic())
            elif (passing := self._passing[far]) and self._random.random() < passing:
                channel.send(frame, monotonic())

    def _send_load(self, now: float) -> None:
        self._loaded_until = max(self._loaded_until, now - 10 * LOOK_S)
        while self._load_gap_s and self._loaded_until < now:
            self._loaded_until += self._load_gap_s
            for fd in (self._near, *(fd for fd in self._far if self._passing[fd])):
                if self._conditions.batch:
                    self._toward[fd].enqueue(LOAD_FRAME, now)
                else:
                    self._write(fd, LOAD_FRAME)

    @staticmethod
    def _write(fd: int, frame: bytes) -> None:
        with suppress(OSError):  # the TAP is not up yet
            os.write(fd, frame)
