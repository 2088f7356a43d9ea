"""Cutting what the kernel hands over, and joining what it is handed."""

import random

import pytest
from scapy.layers.inet import IP, TCP, UDP, in4_pseudoheader
from scapy.utils import checksum

from tests.fastpath.rig import NO_OFFLOAD
from tests.packets import udp

PC, GENERAL, OFFICE = "10.64.1.10", "100.64.1.10", "198.51.100.10"
DATA = random.Random(1).randbytes(10_001)
STAMP = [("Timestamp", (1, 2))]
TCP_KIND, UDP_KIND = 1, 5


def segment(source, start, end, flags="A", **fields):
    header = IP(src=source, dst=OFFICE, id=(0xFFFE + start // 1000) & 0xFFFF, flags="DF")
    tcp = TCP(seq=(0xFFFFF000 + start) % 2**32, flags=flags, options=STAMP, **fields)
    return header / tcp / DATA[start:end]


def pending(packet):
    """As the kernel leaves it for a network card."""
    packet = IP(bytes(packet))
    total = checksum(in4_pseudoheader(packet.proto, packet, len(packet.payload)))
    packet.payload.chksum = ~total & 0xFFFF
    return bytes(packet)


def test_tcp_is_cut_as_a_network_card_would(rig):
    car, ground = rig(ground_offloads=False)
    car.send(pending(segment(PC, 0, None, "FPAC")), offload=(1, TCP_KIND, 52, 1000, 20, 16))
    ground.hear(car.on_air())
    flags = ["AC", *["A"] * 9, "FPA"]
    expected = [segment(GENERAL, 1000 * n, 1000 * n + 1000, flag) for n, flag in enumerate(flags)]
    assert ground.packets() == list(map(bytes, expected))


def test_udp_is_cut_too(rig):
    car, ground = rig(ground_offloads=False)
    car.send(pending(udp(PC, OFFICE, DATA[:2500], id=7)), offload=(1, UDP_KIND, 28, 1000, 20, 6))
    ground.hear(car.on_air())
    parts = DATA[:1000], DATA[1000:2000], DATA[2000:2500]
    assert ground.packets() == [
        bytes(udp(GENERAL, OFFICE, d, id=7 + n)) for n, d in enumerate(parts)
    ]


def test_a_partial_checksum_further_in_is_finished(rig):
    car, ground = rig()
    inner = udp("192.0.2.1", "192.0.2.2", b"inside")
    car.send(IP(src=PC, dst=OFFICE) / UDP(chksum=0) / pending(inner), offload=(1, 0, 0, 0, 48, 6))
    ground.hear(car.on_air())
    expected = IP(src=GENERAL, dst=OFFICE) / UDP(chksum=0) / bytes(inner)
    assert ground.delivered() == [(NO_OFFLOAD, bytes(expected))]


def test_tcp_is_joined(rig):
    car, ground = rig(car_offloads=False)
    car.send(segment(PC, 0, 1000), segment(PC, 1000, 2000), segment(PC, 2000, 2300, "PA"))
    ground.hear(car.on_air())
    joined = pending(segment(GENERAL, 0, 2300, "PA"))
    assert ground.delivered() == [((1, TCP_KIND, 52, 1000, 20, 16), joined)]


def test_udp_is_joined(rig):
    car, ground = rig(car_offloads=False)
    car.send(*(udp(PC, OFFICE, DATA[n * 100 : n * 100 + 100], id=n) for n in range(3)))
    ground.hear(car.on_air())
    joined = pending(udp(GENERAL, OFFICE, DATA[:300], id=0))
    assert ground.delivered() == [((1, UDP_KIND, 28, 100, 20, 6), joined)]


def changed(packet, layer, **fields):
    for name, value in fields.items():
        setattr(packet[layer], name, value)
    return packet


@pytest.mark.parametrize(
    "second",
    [
        segment(PC, 1001, 2001),
        segment(PC, 1000, 2001),
        segment(PC, 1000, 1000),
        segment(PC, 1000, 2000, "FA"),
        segment(PC, 1000, 2000, ack=5),
        segment(PC, 1000, 2000, window=5),
        segment(PC, 1000, 2000, sport=5),
        segment(PC, 1000, 2000, chksum=5),
        changed(segment(PC, 1000, 2000), TCP, options=[("Timestamp", (1, 3))]),
        changed(segment(PC, 1000, 2000), IP, tos=3),
        changed(segment(PC, 1000, 2000), IP, ttl=5),
    ],
)
def test_what_would_not_come_apart_again_stays_apart(rig, second):
    car, ground = rig(car_offloads=False)
    car.send(segment(PC, 0, 1000), second)
    ground.hear(car.on_air())
    assert [offload for offload, _ in ground.delivered()] == [NO_OFFLOAD] * 2


@pytest.mark.parametrize("checksums", [(5, None), (None, 5), (0, 0)])
def test_a_wrong_or_absent_udp_checksum_is_not_made_right(rig, checksums):
    car, ground = rig(car_offloads=False)
    header = IP(src=PC, dst=OFFICE, flags="DF")
    car.send(*(header / UDP(chksum=value) / b"data" for value in checksums))
    ground.hear(car.on_air())
    assert [offload for offload, _ in ground.delivered()] == [NO_OFFLOAD] * 2
