"""Reads a UDP socket that anyone may send to, so that a flood costs only its sender's datagrams."""

import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from trainrouterd.system.readers import Reader
from trainrouterd.system.turns import Backlog

BATCH = 64
MAX_WAITING = 512
LANES = 7  # for each address, by port, so that one program seldom crowds out the host's others


@contextmanager
def backlog_of(udp: socket.socket, most_bytes: int) -> Iterator[Backlog[tuple[bytes, Any]]]:
    """Each datagram with its sender. A longer one is cut short."""

    def read() -> None:
        with suppress(OSError):
            for _ in range(BATCH):
                data, sender = udp.recvfrom(most_bytes)
                backlog.put((sender[0], sender[1] % LANES), (data, sender))

    backlog = Backlog[tuple[bytes, Any]](MAX_WAITING)
    with closing(Reader(udp.fileno(), read)):
        yield backlog
