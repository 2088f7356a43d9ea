"""Bulk TCP, plain or multipath, counted each second as the receiver reads it."""

import select
import socket
import struct
from contextlib import ExitStack, suppress
from time import monotonic

from netlab.namespaces import LabError, Namespaces

SOL_MPTCP, MPTCP_INFO = 284, 1
CHUNK_BYTES = 1 << 18
LIMIT_S = 60

Connection = tuple[socket.socket, socket.socket]


def open_connection(
    stack: ExitStack,
    spaces: Namespaces,
    ends: tuple[str, str, str],
    congestion: str,
    protocol: int = socket.IPPROTO_TCP,
    *,
    source: str = "",
    dscp: int = 0,
) -> Connection:
    """The client's socket and the server's. Closing them throws away what is unsent."""
    *hosts, address = ends
    try:
        near, listener = (
            stack.enter_context(spaces.socket(host, socket.SOCK_STREAM, proto=protocol))
            for host in hosts
        )
        for end in (near, listener):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if dscp:
                end.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            end.settimeout(LIMIT_S)
        if source:
            near.bind((source, 0))
        listener.bind(("", 0))
        listener.listen()  # it stays open, or further subflows could not join
        near.connect((address, listener.getsockname()[1]))
        far = stack.enter_context(listener.accept()[0])
        far.settimeout(LIMIT_S)
        for one, other in ((near, far), (far, near)):  # MPTCP adds subflows only after some data
            one.sendall(b"?")
            other.recv(1)
    except OSError as error:
        raise LabError(f"cannot connect to {address} with {congestion}: {error}") from None
    return near, far


def subflows(end: socket.socket) -> int:
    try:
        return 1 + end.getsockopt(SOL_MPTCP, MPTCP_INFO, 1)[0]
    except OSError:  # it has fallen back to plain TCP
        return 1


def transfer(connections: list[Connection], began: float, seconds: int) -> list[list[int]]:
    """Send from the first end of each. Returns the bytes that each brought in each second."""
    counts = {receiver: [0] * seconds for _, receiver in connections}
    senders, chunk = [sender for sender, _ in connections], bytearray(CHUNK_BYTES)
    for end in (*senders, *counts):
        end.setblocking(False)
    try:
        while (left_s := began + seconds - monotonic()) > 0:
            readable, writable, _ = select.select(counts, senders, [], left_s)
            second = min(seconds - 1, int(monotonic() - began))
            with suppress(BlockingIOError):
                for receiver in readable:
                    counts[receiver][second] += receiver.recv_into(chunk)
                for sender in writable:
                    sender.send(chunk)
    except OSError as error:
        raise LabError(f"TCP broke after {monotonic() - began:.0f} s: {error}") from None
    return list(counts.values())
