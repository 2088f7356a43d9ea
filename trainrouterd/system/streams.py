"""Reads serial ports, and cuts what they give into lines."""

import asyncio
import os
from collections.abc import AsyncGenerator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from trainrouterd.system.readers import Reader

if TYPE_CHECKING:
    from serial import Serial

MAX_LINE_BYTES = 1 << 16
READ_BYTES = 4096

Chunks = AsyncGenerator[bytes, None]


class Lines:
    def __init__(self) -> None:
        self._rest = b""

    def add(self, chunk: bytes) -> list[bytes]:
        data = self._rest[-MAX_LINE_BYTES:] + chunk
        *lines, self._rest = data.replace(b"\r", b"\n").split(b"\n")
        return [line for line in lines if line]


def reason_of(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


def open_serial(path: Path, baud: int) -> "Serial":
    import serial

    try:
        return serial.Serial(str(path), baud, timeout=0)
    except ValueError as error:  # the device does not take that rate
        raise OSError(str(error)) from None


async def from_serial(path: Path, baud: int) -> Chunks:
    with open_serial(path, baud) as port:
        while True:
            yield await read(port.fileno())


def read_value(path: Path) -> bytes:
    """A small file such as a GPIO's. It never waits, even if the file is a pipe."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        return file.read(64) or b""


async def read(fd: int) -> bytes:
    ready = asyncio.Event()
    with closing(Reader(fd, ready.set)):
        await ready.wait()
    return os.read(fd, READ_BYTES)
