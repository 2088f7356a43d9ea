"""Netlink's framing, for use on our own loop. pyroute2 cannot run there."""

import logging
import os
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from time import monotonic

from trainrouterd.system import descriptors
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.readers import Reader

log = logging.getLogger(__name__)

ROUTE, NETFILTER = 0, 12
REQUEST, ACK, DUMP, CREATE, APPEND = 0x1, 0x4, 0x300, 0x400, 0x800
ERROR, DONE = 2, 3
NESTED = 0x8000
SOL_NETLINK, NETLINK_NO_ENOBUFS = 270, 5
SO_SNDBUFFORCE = 32
ANSWER_S = 2.0
RETRY_S = 0.5
MAX_EVENTS = 1000  # in one turn of the loop

_HEADER = struct.Struct("IHH8x")
_ATTRIBUTE = struct.Struct("HH")
_CODE = struct.Struct("i")


def message(kind: int, flags: int, body: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, REQUEST | flags) + body


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _records(header: struct.Struct, data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + header.size <= len(data):
        length, kind, *_ = header.unpack_from(data, at)
        if not header.size <= length <= len(data) - at:
            raise OSError("a netlink message is cut short")
        yield kind & ~NESTED, data[at + header.size : at + length]
        at += length + -length % 4


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    return _records(_ATTRIBUTE, data)


def ask(protocol: int, request: bytes) -> list[bytes]:
    """The bodies of the answers. The request is a dump, or has one message that asks for an ACK."""
    answers = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        kernel.settimeout(ANSWER_S)
        with suppress(PermissionError):
            kernel.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, len(request) + 4096)
        kernel.send(request)
        while True:
            for kind, body in _records(_HEADER, kernel.recv(1 << 16)):
                if kind not in (ERROR, DONE):
                    answers.append(body)
                elif code := -_CODE.unpack_from(body)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers


@contextmanager
def watched(protocol: int, groups: int, on_change: Callable[[], None]) -> Iterator[None]:
    """Call back after any events in these groups. The caller looks up what it needs.

    So an overflow loses nothing: events are dropped only while others wait to be read.
    """

    def drain() -> None:
        with suppress(OSError):
            for _ in range(MAX_EVENTS):
                events.recv(1)
        try:
            with descriptors.spared():
                on_change()
        except OSError as error:
            if not descriptors.have_run_out(error):
                raise
            log.warning("cannot follow a change to the network yet: %s", error.strerror)
            retry.set(monotonic() + RETRY_S)

    kind, retry = socket.SOCK_RAW | socket.SOCK_NONBLOCK, Alarm(drain)
    with socket.socket(socket.AF_NETLINK, kind, protocol) as events:
        events.setsockopt(SOL_NETLINK, NETLINK_NO_ENOBUFS, 1)
        events.bind((0, groups))
        with closing(Reader(events.fileno(), drain)):
            try:
                yield
            finally:
                retry.cancel()
