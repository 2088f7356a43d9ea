"""Tells systemd how the daemon is doing, if systemd started it."""

import asyncio
import os
import socket
from contextlib import suppress
from functools import cache


@cache
def _socket() -> socket.socket:
    """It is kept, so that the watchdog is fed even when descriptors have run out."""
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


def notify(state: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        address = "\0" + path[1:] if path.startswith("@") else path
        with suppress(OSError):
            _socket().sendto(state.encode(), address)


async def keep_watchdog() -> None:
    """It runs on the loop that moves the packets, so it stops if they do."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    while period_us.isdigit() and int(period_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period_us) / 3e6)
