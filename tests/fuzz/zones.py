"""The ways into the fast path that zones add: their ports, names, rules, headers and carriers."""

import socket
import struct
from ipaddress import IPv4Network
from itertools import count

from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import ARP, Ether

from tests.fastpath import rig
from tests.fuzz.packets import CAR, GENERAL, GROUP, OFFICE, _couple, _router, empty, mended, packets
from tests.fuzz.target import Target
from tests.packets import number
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import AllowRule, ZoneLayout, span_of

CCTV, GUESTS = TAGS = 7, 8
CAMERA, GUEST, SERVER, HOST_MAC = "192.168.1.10", "172.16.3.9", "203.0.113.53", "02:00:00:00:00:0a"
NO_OFFLOAD = bytes(rig.OFFLOAD.size)


def _span(network):
    return span_of(IPv4Network(network))


def _pair():
    kernel, device = socket.socketpair(type=socket.SOCK_SEQPACKET)
    device.setblocking(False)
    return kernel, device


class Zoned:
    """A router with a zone of cameras that may talk to main both ways, and one of guests."""

    def __init__(self, spaces, is_car):
        self.router = _router(spaces, is_car)
        self.pipeline = pipeline = self.router.pipeline
        self.cables = _couple(spaces, pipeline) if is_car else []
        self.pairs, self.ports = [_pair() for _ in range(3)], []
        lans = ("192.168.1.0/24", "172.16.0.0/20")
        maps = [("192.168.0.0", "10.64.0.0", 1 << 16), ("172.16.0.0", "10.64.0.0", 1 << 12)]
        for tag, lan, (own, shared, size), (_, device) in zip(
            TAGS, lans, maps, self.pairs, strict=False
        ):
            span, has_guests = _span(lan), tag == GUESTS
            own, shared = (own, shared) if is_car else ("100.80.0.0", "100.64.0.0")
            translation = number(own), number(shared), size
            layout = ZoneLayout(
                "z", tag, span, span[0] + 1, translation, has_guests and is_car, has_guests
            )
            basics = pipeline.drops, device.fileno(), True, False, layout.gateway, 1400
            next_hop = 0 if is_car else span[0] + 10
            self.ports.append(core.TapPort(*basics, int(lan[-2:]), next_hop, layout.is_formations))
            zone = pipeline.add_zone(layout, self.ports[-1])
            zone.set_limits(3, 5, not has_guests)
            zone.set_name_servers([number(SERVER)])
            pipeline.multicast_in(zone).set_groups(core.Groups([], [_span(GROUP)]))
            self.ports[-1].capture = core.Capture(tag)
        pipeline.zone_table.is_configured = True
        cameras, main = [_span("192.168.0.0/16")], [_span("10.64.0.0/16"), _span(OFFICE)]
        pipeline.allow([AllowRule(1, 0, cameras, main), AllowRule(0, 1, main, cameras, [(6, 6)])])
        self.ports.append(core.LocalPort(pipeline.drops, self.pairs[2][1].fileno(), False, False))
        pipeline.serve_names(self.ports[2])
        for index, host in enumerate((CAMERA, GUEST)):
            arp = Ether(src=HOST_MAC, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=HOST_MAC, psrc=host)
            self.send(index, NO_OFFLOAD + bytes(arp))

    def send(self, index, data):
        self.pairs[index][0].send(data)
        self.pipeline.poll(self.ports[index])
        self.tidy(data)

    def tidy(self, data):
        if not len(data) % 32:
            self.pipeline.tick()
            self.pipeline.pace()
        for kernel in (self.router.kernel, *(kernel for kernel, _ in self.pairs)):
            empty(kernel)


def _talk(source, destination):
    ip, back = IP(src=source, dst=destination), IP(src=destination, dst=source)
    names = [ip / kind(**{port: 53}) for kind in (UDP, TCP) for port in ("sport", "dport")]
    errors = [ip / ICMP(type=3) / bytes(back / quoted)[:28] for quoted in (UDP(), TCP(), ICMP())]
    return packets(source, destination) + list(map(bytes, [*names, *errors, ip / ICMP(type=0)]))


def _ports(spaces, is_car):
    """The first byte says which port."""
    zoned, seeds = Zoned(spaces, is_car), []
    for index, (source, gateway) in enumerate([(CAMERA, "192.168.1.1"), (GUEST, "172.16.0.1")]):
        ether = Ether(
            src=HOST_MAC, dst=(b"\2\x74" + socket.inet_aton(gateway)).hex(":"), type=0x0800
        )
        ends = gateway, CAR, OFFICE, "192.168.2.10", "10.65.1.10", "100.80.1.10", GROUP
        head = bytes([index]) + NO_OFFLOAD + bytes(ether)
        seeds += [head + packet for end in ends for packet in _talk(source, end)]
    for zone, client in enumerate((CAMERA, GUEST), start=1):
        slot = (number(client) ^ number(client) >> 16) & 0xFFFF
        for server in (0, 1):
            stand_in = socket.inet_ntoa((240 << 24 | server << 21 | zone << 16 | slot).to_bytes(4))
            seeds += [b"\2" + packet for packet in _talk("240.0.0.1", stand_in)]

    def feed(data):
        index = sum(data[:1]) % 3
        zoned.send(index, mended(data[1:], 0 if index == 2 else rig.OFFLOAD.size + 14))

    return Target(seeds, feed)


def ports_on_board(spaces):
    return _ports(spaces, is_car=True)


def ports_on_ground(spaces):
    return _ports(spaces, is_car=False)


def _carrier(source, destination, body):
    return bytes(IP(src=source, dst=destination, proto=253, flags="DF") / body)


def carriers(spaces):
    zoned, seeds = Zoned(spaces, is_car=True), []
    ends = [("10.64.2.10", CAR), ("10.65.2.10", CAR), (SERVER, "10.64.3.9"), ("10.64.2.10", GROUP)]
    for tags in ((CCTV, CCTV), (GUESTS, GUESTS), (0, CCTV), (CCTV, 0), (9, 9)):
        for sent_as in (b"\x40\x7f", b"\x41\x01"):
            for packet in (packet for end in ends for packet in _talk(*end)[::2]):
                body = struct.pack("!BBII", 0xF1, 3, *tags) + sent_as + packet
                seeds.append(
                    struct.pack("!BBHI", 1, 2, 9, 1) + _carrier("10.64.0.0", "10.127.0.0", body)
                )

    def feed(data):
        high = len(data) % 4 == 1
        to = "fe80::1", zoned.cables[high].getsockname()[1]
        zoned.cables[not high].sendto(mended(mended(data, 40), 8), to)
        zoned.pipeline.poll((zoned.pipeline.high if high else zoned.pipeline.low).cables[0])
        zoned.tidy(data)

    return Target(seeds, feed)


def _sealed(spaces, is_car):
    zoned, counter = Zoned(spaces, is_car), count(1)
    router, ids = zoned.router, (rig.GROUND, rig.CAR) if is_car else (rig.CAR, rig.GROUND)
    ends = [(SERVER, GENERAL)] if is_car else [(GENERAL, end) for end in (OFFICE, CAMERA, GENERAL)]
    bodies = [
        struct.pack("!BBI", 0xF1, 3, t) + p for t in (*TAGS, 9) for e in ends for p in _talk(*e)
    ]
    bodies += [_carrier(GENERAL, "0.0.0.0", body) for body in bodies]
    head = bytes(4) + struct.pack("!BBBBIIQ", 0x81, 1, 9, 0, *ids, 1)

    def feed(text):
        serial = next(counter)
        text = text[:20] + serial.to_bytes(4) + text[24:]
        is_bare = text[24:25] == b"\xf1"
        text = mended(text, 30) if is_bare else mended(mended(text, 50), 24)
        router.air[0].sendto(router.sealed(text, serial), router.sockets[0].getsockname())
        router.pipeline.poll(router.ports[0])
        zoned.tidy(text)

    return Target([head + body for body in bodies], feed)


def from_ground(spaces):
    return _sealed(spaces, is_car=True)


def from_train(spaces):
    return _sealed(spaces, is_car=False)


TARGETS = {ports_on_board: 30, ports_on_ground: 20, carriers: 30, from_ground: 15, from_train: 20}
