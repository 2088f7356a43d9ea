"""Delays frames between two TAPs, for kernels without netem: relay.py TAP TAP DELAY_MS JITTER_MS.

Jitter is spread evenly either side of the delay. Frames keep their order, as on a real radio.
"""

import os
import random
import select
import sys
from collections import deque
from contextlib import suppress
from time import monotonic

import pytun

MAX_HELD = 20_000


def relay(one: int, other: int, delay_s: float, jitter_s: float) -> None:
    held: dict[int, deque[tuple[float, bytes]]] = {one: deque(), other: deque()}
    while True:
        due = [queue[0][0] for queue in held.values() if queue]
        ready, _, _ = select.select(held, [], [], max(0, min(due) - monotonic()) if due else None)
        for fd in ready:
            frame, queue = os.read(fd, 65536), held[other if fd == one else one]
            if len(queue) < MAX_HELD:
                queue.append((monotonic() + delay_s + random.uniform(-jitter_s, jitter_s), frame))
        for fd, queue in held.items():
            while queue and queue[0][0] <= monotonic():
                with suppress(OSError):  # the TAP is not up yet
                    os.write(fd, queue.popleft()[1])


if __name__ == "__main__":
    taps = [pytun.TunTapDevice(name, pytun.IFF_TAP | pytun.IFF_NO_PI) for name in sys.argv[1:3]]
    relay(taps[0].fileno(), taps[1].fileno(), float(sys.argv[3]) / 1000, float(sys.argv[4]) / 1000)
