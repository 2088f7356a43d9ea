"""Streams the packets that pass a router's ports, as pcapng. A slow reader misses some."""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from trainrouterd.api.subscription import line
from trainrouterd.config import zone_plan
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import UserError
from trainrouterd.fastpath.core import Capture, Port

FETCH_S = 0.02
SECTION, INTERFACE, STATISTICS = 0x0A0D0D0A, 1, 5
BYTE_ORDER = 0x1A2B3C4D
IPV4 = 228  # libpcap refuses a file with two interfaces of the more usual type, RAW
NAME, DROPPED = 2, 7


def _block(kind: int, body: bytes, option: int = 0, value: bytes = b"") -> bytes:
    if option:
        body += struct.pack("=HH", option, len(value)) + value + bytes(-len(value) % 4 + 4)
    size = struct.pack("=I", 12 + len(body))
    return struct.pack("=I", kind) + size + body + size


class Captures:
    def __init__(self, ports: Mapping[str, Port], names: list[str], zones: list[str]) -> None:
        self._ports, self._names, self._zones = ports, names, zones

    async def serve(
        self,
        request: dict[str, Any],
        write: Callable[[bytes], Awaitable[None]],
        is_wanted: Callable[[], bool],
    ) -> None:
        asked = request.get("ports")
        names = (
            list(dict.fromkeys(map(str, asked)))
            if asked and isinstance(asked, list)
            else self._names
        )
        for name in names:
            if name not in self._names:
                raise UserError(f"there is no port {name!r}; {suggestion(name, self._names)}")
            if self._ports[name].capture:
                raise UserError(f"{name} is being captured already")
        zone = request.get("zone")
        if zone is not None and zone not in self._zones:
            raise UserError(f"there is no zone {zone!r}; {suggestion(str(zone), self._zones)}")
        capture, missed = Capture(None if zone is None else zone_plan.tag(zone)), 0
        head = _block(SECTION, struct.pack("=IHHq", BYTE_ORDER, 1, 0, -1))
        try:
            for number, name in enumerate(names):
                self._ports[name].capture, self._ports[name].capture_interface = capture, number
                head += _block(INTERFACE, struct.pack("=HxxI", IPV4, 65535), NAME, name.encode())
            await write(line({"result": names, "zone": zone}) + head)
            while is_wanted():
                await asyncio.sleep(FETCH_S)
                if blocks := capture.take():
                    await write(blocks)
                if capture.missed > missed:
                    missed = capture.missed
                    await write(_block(STATISTICS, bytes(12), DROPPED, struct.pack("=Q", missed)))
        finally:
            for name in names:
                self._ports[name].capture = None
