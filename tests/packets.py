"""Addresses and packets for tests."""

from ipaddress import IPv4Address
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP

CHECKOUT = Path(__file__).parent.parent
SHARED_DATA = CHECKOUT.parent / "shared" / "data"
needs_shared_data = pytest.mark.skipif(
    not SHARED_DATA.is_dir(), reason="the outside test data in ../shared/data is absent"
)


def number(address):
    return int(IPv4Address(address))


def udp(source, destination, payload=b"x", sport=1000, dport=2000, **fields):
    return IP(src=source, dst=destination, **fields) / UDP(sport=sport, dport=dport) / payload
