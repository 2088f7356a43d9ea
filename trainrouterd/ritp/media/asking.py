"""Asks a host something by UDP over a medium, from a socket of its own, and counts the bytes."""

import asyncio
import socket
from contextlib import suppress

from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.ritp.media.tcp.connection import address_of, new_socket

MAX_ANSWER_BYTES = 512


async def ask(
    medium: OwnMedium, remote: Endpoint, question: bytes, wait_s: float, times: int = 1
) -> bytes:
    """The first answer, or nothing."""
    loop = asyncio.get_running_loop()
    with suppress(OSError), new_socket(medium.settings.interface, socket.SOCK_DGRAM) as udp:
        udp.connect(address_of(remote))
        for _ in range(times):
            udp.send(question)
            medium.quota.count(question, remote)
            with suppress(TimeoutError):
                answer = await asyncio.wait_for(loop.sock_recv(udp, MAX_ANSWER_BYTES), wait_s)
                medium.quota.count(answer, remote)
                return answer
    return b""
