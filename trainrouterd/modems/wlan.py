"""Asks nl80211 which access point a WLAN card has joined, and how well it hears it."""

import socket
import struct
import sys
from pathlib import Path

from trainrouterd.ritp.media.signal import Signal, decibels, label
from trainrouterd.system import netlink

GENERIC, CONTROLLER, GET_FAMILY, FAMILY_ID, FAMILY_NAME = 16, 16, 3, 1, 2
GET_INTERFACE, GET_STATION = 5, 17
IFINDEX, MAC, STATION_INFO, SSID = 3, 6, 21, 52
SIGNAL, MEAN_SIGNAL = 7, 13

_HEADER = struct.Struct("BB2x")  # a command, and its version


def is_wlan(interface: str) -> bool:
    return Path("/sys/class/net", interface, "phy80211").exists()


def _ask(family: int, flags: int, command: int, kind: int, value: bytes) -> list[bytes]:
    body = _HEADER.pack(command, 1) + netlink.attribute(kind, value)
    return netlink.ask(GENERIC, netlink.message(family, flags, body))


def _fields(answer: bytes) -> dict[int, bytes]:
    return dict(netlink.attributes(answer[_HEADER.size :]))


def look(interface: str) -> Signal | None:
    """None if it has joined nothing. A driver may be slow, so call it on a thread."""
    [found] = _ask(CONTROLLER, netlink.ACK, GET_FAMILY, FAMILY_NAME, b"nl80211\0")
    family = int.from_bytes(_fields(found)[FAMILY_ID], sys.byteorder)
    index = socket.if_nametoindex(interface).to_bytes(4, sys.byteorder)
    [card] = _ask(family, netlink.ACK, GET_INTERFACE, IFINDEX, index)
    return read(card, _ask(family, netlink.DUMP, GET_STATION, IFINDEX, index))


def read(card: bytes, peers: list[bytes]) -> Signal | None:
    """Raises `OSError` for an answer that is cut short."""
    for peer in map(_fields, peers[:1]):
        figures = dict(netlink.attributes(peer.get(STATION_INFO, b"")))
        level = (figures.get(MEAN_SIGNAL, b"").strip(b"\0") or figures.get(SIGNAL, b""))[:1]
        return Signal(
            operator=label(_fields(card).get(SSID, b"").decode(errors="replace")),
            technology="WLAN",
            cell=label(peer.get(MAC, b"").hex(":")),
            rssi_dbm=decibels(int.from_bytes(level, signed=True) or None),
        )
    return None
