"""Reads serial ports, and cuts what they give into lines."""

import asyncio
import os
from collections.abc import AsyncGenerator
from pathlib import Path

MAX_LINE_BYTES = 1 << 16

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


async def from_serial(path: Path, baud: int) -> Chunks:
    import serial

    try:
        port = serial.Serial(str(path), baud, timeout=0)
    except ValueError as error:  # the device does not take that rate
        raise OSError(str(error)) from None
    with port:
        while True:
            yield await read(port.fileno())


async def read(fd: int) -> bytes:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(fd, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(fd)
    return os.read(fd, 4096)
