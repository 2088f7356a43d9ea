import random
import struct
import time
from ipaddress import IPv4Network

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from scapy.layers.inet import ICMP, IP, TCP, IPerror, defragment

from tests.fastpath.rig import CAR, GROUND, doubted
from tests.packets import number, udp
from trainrouterd.fastpath.core import Drops, Limiter, Policy
from trainrouterd.fastpath.reasons import MEANINGS
from trainrouterd.fastpath.tables import LimitRule

PC, GENERAL, OFFICE = "10.64.1.10", "100.64.1.10", "198.51.100.10"


def test_a_packet_is_translated_and_sealed_with_80_bytes_of_overhead(rig):
    car, ground = rig()
    packet = udp(PC, OFFICE, b"the doors are closed")
    car.send(packet)
    [datagram] = car.on_air()
    assert b"doors" not in datagram
    assert 20 + 8 + len(datagram) - len(packet) == 80
    ground.hear([datagram])
    assert ground.packets() == [bytes(udp(GENERAL, OFFICE, b"the doors are closed"))]

    ground.send(udp(OFFICE, GENERAL))
    car.hear(ground.on_air())
    assert car.packets() == [bytes(udp(OFFICE, PC))]


@pytest.mark.parametrize("size", [1, 100, 1372])
def test_another_aes_gcm_opens_what_we_seal(rig, size):
    car, ground = rig()
    car.send(udp("10.64.1.10", "198.51.100.10", payload := bytes([size % 256]) * size))
    [sealed], secret = car.on_air(), ground.secrets[0]
    nonce = bytes(a ^ b for a, b in zip(sealed[:12], secret[32:], strict=True))
    assert AESGCM(secret[:32]).decrypt(nonce, sealed[12:], None).endswith(payload)


def test_the_first_copy_is_kept_and_both_links_are_credited(rig):
    car, ground = rig(ground_offloads=False)
    car.tunnel.choose(Policy.BEST_RATE, doubted(car.ways))
    car.send(*(udp(PC, OFFICE, bytes([n])) for n in range(10)))
    fast, slow = car.on_air(0), car.on_air(1)
    ground.hear(fast[:3] + fast[4:], medium=0)
    ground.hear(slow, medium=1)
    assert [packet[-1] for packet in ground.packets()] == [0, 1, 2, 4, 5, 6, 7, 8, 9, 3]
    assert ground.drops() == {"duplicate": 9}
    assert [session.received for session in ground.sessions] == [9, 10]


def test_no_changed_cut_or_replayed_datagram_gets_through(rig):
    car, ground = rig()
    car.send(udp(PC, OFFICE))
    [datagram] = car.on_air()
    flipped = [
        datagram[:n] + bytes([datagram[n] ^ 4]) + datagram[n + 1 :] for n in range(len(datagram))
    ]
    cut = [datagram[:n] for n in range(len(datagram))]
    ground.hear(flipped + cut)
    ground.hear([datagram], medium=1)
    assert not ground.packets()
    assert sum(ground.drops().values()) == len(flipped + cut) + 1

    ground.hear([datagram, datagram])
    assert len(ground.packets()) == 1
    assert ground.drops()["replayed"] == 1


def test_only_a_fresh_authentic_datagram_moves_the_peer(rig):
    car, ground = rig()
    car.send(*[udp(PC, OFFICE)] * 3)
    first, second, third = car.on_air()
    ground.hear([second])
    home, elsewhere = ground.sessions[0].peer_endpoint, ground.air[1]
    ground.hear([first, second, third[:-1] + bytes([third[-1] ^ 1])], sender=elsewhere)
    assert ground.sessions[0].peer_endpoint == home
    ground.hear([third], sender=elsewhere)
    assert ground.sessions[0].peer_endpoint.port == elsewhere.getsockname()[1]


@pytest.mark.parametrize("source", ["10.64.2.10", "10.65.1.10", OFFICE])
def test_a_terminal_cannot_borrow_a_source(rig, source):
    car, _ = rig()
    car.send(udp(source, OFFICE))
    assert (car.on_air(), car.drops()) == ([], {"spoofed_source": 1})


@pytest.mark.parametrize("source", [PC, "10.65.1.10", "100.64.2.10"])
def test_the_ground_cannot_pose_as_the_train(rig, source):
    car, ground = rig()
    ground.send(udp(source, GENERAL))
    car.hear(ground.on_air())
    assert (car.packets(), car.drops()) == ([], {"spoofed_source": 1})


def test_a_train_cannot_leave_its_block(rig):
    car, ground = rig(admitted=IPv4Network("100.64.4.0/22"))
    car.send(udp(PC, OFFICE))
    ground.hear(car.on_air())
    assert (ground.packets(), ground.drops()) == ([], {"spoofed_source": 1})


def test_too_big_is_refused_or_fragmented(rig):
    car, ground = rig()
    payload = random.Random(1).randbytes(1472)
    car.send(udp(PC, OFFICE, payload, flags="DF"))
    [error] = map(IP, car.packets())
    assert (error.src, error.dst, error[ICMP].nexthopmtu) == ("10.64.1.1", PC, 1400)
    assert (error[IPerror].src, error[IPerror].dst) == (PC, OFFICE)

    car.send(udp(PC, OFFICE, payload))
    ground.hear(car.on_air())
    pieces = ground.packets()
    assert [len(piece) for piece in pieces] == [1396, 124]
    [whole] = defragment([IP(piece) for piece in pieces])
    assert bytes(whole)[20:] == bytes(udp(GENERAL, OFFICE, payload))[20:]


@pytest.mark.parametrize("padding", [[], [("NOP", None)]])
@pytest.mark.parametrize(("offered", "allowed"), [(1460, 1360), (1200, 1200)])
def test_the_segment_size_is_clamped(rig, padding, offered, allowed):
    car, ground = rig()
    car.send(IP(src=PC, dst=OFFICE) / TCP(flags="S", options=[*padding, ("MSS", offered)]))
    ground.hear(car.on_air())
    expected = IP(src=GENERAL, dst=OFFICE) / TCP(flags="S", options=[*padding, ("MSS", allowed)])
    assert ground.packets() == [bytes(expected)]


def test_a_limit_on_one_medium_leaves_the_other_copy(rig):
    car, _ = rig()
    car.tunnel.choose(Policy.BEST_RATE, doubted(car.ways))
    car.ports[1].limiter = Limiter([LimitRule((number(PC), number(PC)), 0.001, 2, False)])
    car.send(*[udp(PC, OFFICE)] * 5)
    assert (len(car.on_air(0)), len(car.on_air(1)), car.drops()) == (5, 2, {"over_limit": 3})


def test_with_no_medium_the_sender_is_told_but_never_about_an_error(rig):
    car, _ = rig()
    car.tunnel.choose(Policy.BEST_RATE, [])
    car.send(udp(PC, OFFICE), IP(src=PC, dst=OFFICE) / ICMP(type=3) / udp(OFFICE, PC))
    [error] = map(IP, car.packets())
    assert (error[ICMP].type, error[ICMP].code, car.drops()) == (3, 0, {"no_medium": 2})


def test_junk_on_the_local_port_is_counted(rig):
    car, _ = rig()
    good = bytes(udp(PC, OFFICE))
    car.send(
        b"", good[:19], good[:-1], b"\x44" + good[1:], good[:8] + b"\1" + good[9:], b"\x60" * 48
    )
    car.send(good, offload=(1, 0, 0, 0, 20, 4000))
    car.send(IP(src=PC, dst=OFFICE) / ICMP(), offload=(1, 1, 0, 8, 20, 2))
    assert (car.on_air(), car.drops()) == ([], {"malformed": 7, "not_ipv4": 1})


def test_every_reason_is_explained():
    assert MEANINGS.keys() == {*Drops().read(), "local_queue_full", "socket_buffer_full"}


@pytest.mark.parametrize(("round_trip_s", "drops"), [(0.1, {}), (60, {"before_start": 1})])
def test_a_repeat_is_older_than_it_says_by_its_time_on_the_link(rig, round_trip_s, drops):
    car, _ = rig()
    car.ways[0].link.in_flight.expect(round_trip_s, 0)
    car.ritp.origins.known_since_ns = time.monotonic_ns() - 10 * 10**9
    age_of_1_ms = 1 << 56
    header = struct.pack("!BBBBIIQ", 0x81, 0, 9, 0, GROUND, CAR, age_of_1_ms | 1)
    car.hear([car.sealed(bytes(4) + header + bytes(udp(OFFICE, GENERAL, b"again")), 1)])
    assert (car.drops(), len(car.packets())) == (drops, int(not drops))
