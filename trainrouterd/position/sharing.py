"""Gives the position to on-board systems: NMEA, broadcast on a zone's LAN once a second.

It leaves by a packet socket. The kernel does not route zones, and must not loop our own sentences
back to `position.udp`, where an estimate would pass for a fix.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from functools import reduce
from ipaddress import IPv4Address
from operator import xor

from trainrouterd.position.fixes import KNOT_MPS, RECKONED_QUALITY
from trainrouterd.position.tracker import Position
from trainrouterd.system.edges import edge
from trainrouterd.system.streams import reason_of

log = logging.getLogger(__name__)

ETH_P_IP, EVERYONE = 0x0800, b"\xff" * 6

Lan = tuple[str, IPv4Address]
"""An interface, and the router's address there."""


def _angle(degrees: float, digits: int, signs: str) -> str:
    whole, rest = divmod(round(abs(degrees) * 60e5), 60 * 10**5)
    return f"{whole:0{digits}}{rest / 1e5:08.5f},{signs[degrees < 0]}"


def sentences(position: Position | None, time: datetime) -> bytes:
    """RMC and GGA. They are void while the position is unknown, and say when it is estimated."""
    clock, date = f"{time:%H%M%S}.{time.microsecond // 10_000:02}", f"{time:%d%m%y}"
    bodies = f"GPRMC,{clock},V,,,,,,,{date},,,N", f"GPGGA,{clock},,,,,0,,,,,,,,"
    if position:
        latitude, longitude = position.degrees
        place = f"{_angle(latitude, 2, 'NS')},{_angle(longitude, 3, 'EW')}"
        knots = "" if position.speed_mps is None else f"{position.speed_mps / KNOT_MPS:.2f}"
        course = "" if position.course_deg is None else f"{position.course_deg:.1f}"
        mode, quality = ("E", RECKONED_QUALITY) if position.estimated else ("A", 1)
        bodies = (
            f"GPRMC,{clock},A,{place},{knots},{course},{date},,,{mode}",
            f"GPGGA,{clock},{place},{quality},,,,,,,,",
        )
    return "".join(f"${each}*{reduce(xor, each.encode()):02X}\r\n" for each in bodies).encode()


def _packet(source: IPv4Address, port: int, data: bytes) -> bytes:
    header = struct.pack("!BxH4xBB2x4s4s", 0x45, 28 + len(data), 1, 17, source.packed, EVERYONE)
    checksum = -int.from_bytes(header) % 0xFFFF
    udp = struct.pack("!HHH2x", port, port, 8 + len(data))
    return header[:10] + checksum.to_bytes(2) + header[12:] + udp + data


@edge
async def keep_sharing(
    lans: Callable[[], Iterable[Lan]],
    port: int,
    now: Callable[[], tuple[Position | None, datetime]],
) -> None:
    problems: dict[str, str | None] = {}
    while True:
        await asyncio.sleep(1 - now()[1].microsecond / 1e6 + 0.002)
        data, found = sentences(*now()), []
        with suppress(OSError):  # descriptors have run out, for now
            found = list(lans())
        for interface, source in found:
            problem = None
            try:
                with socket.socket(
                    socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
                ) as lan:
                    lan.sendto(_packet(source, port, data), (interface, ETH_P_IP, 0, 0, EVERYONE))
            except OSError as error:
                if (problem := reason_of(error)) != problems.get(interface):
                    log.warning("cannot send the position on %s: %s", interface, problem)
            problems[interface] = problem
