"""Every way into the fast path."""

import socket
import struct
from contextlib import suppress
from ipaddress import IPv6Address
from itertools import count

from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_LSRR, IPOption_RR
from scapy.layers.l2 import ARP, Ether

from tests import trdp
from tests.fastpath import rig
from tests.fastpath.bottleneck import feedback
from tests.fuzz.target import Target
from tests.packets import number
from trainrouterd.config.addressing import Plan
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Endpoint, LimitRule, Treatment
from trainrouterd.formation.hello import Side
from trainrouterd.formation.tables import crossing

CAR, OFFICE, GENERAL, GROUP = "10.64.1.10", "198.51.100.10", "100.64.1.10", "239.1.1.1"
PENDING, TCP_RUN, UDP_RUN = (1, 0, 0, 0, 20, 16), (1, 1, 40, 500, 20, 16), (1, 5, 28, 500, 20, 6)


def packets(source, destination):
    def ip(**fields):
        return IP(src=source, dst=destination, **fields)

    quoted = IP(src=destination, dst=source)
    options = [IPOption_LSRR(routers=[CAR, OFFICE]), IPOption_RR(routers=[CAR])]
    made = [
        ip() / UDP() / b"x",
        ip() / UDP(dport=trdp.PORT) / trdp.telegram(reply_to=source),
        ip(tos=4) / TCP(flags="S", options=[("NOP", None), ("MSS", 9000), ("WScale", 7)]),
        ip(tos=8, flags="DF") / TCP(flags="A") / bytes(1600),
        ip(options=options) / UDP() / bytes(1600),
        ip(flags="MF") / UDP() / bytes(16),
        ip(frag=3, proto=6) / bytes(9),
        ip(tos=14) / TCP(flags="A") / bytes(1100),
        *(ip(tos=12) / TCP(flags="A", ack=n, options=[("Timestamp", (1, 2))]) for n in (1, 2)),
        ip(ttl=1) / ICMP() / b"ping",
        ip() / ICMP(type=3, code=4) / quoted / TCP(),
        ip() / ICMP(type=5, gw=source) / quoted / ICMP(),
        *(ip(proto=protocol) / bytes(16) for protocol in (2, 33, 136)),
    ]
    return list(map(bytes, made))


def mended(data, at):
    """Mostly put right the length and checksum of the IP header at `at`, to get past them."""
    header = bytearray(data[at : at + 4 * (data[at] & 15)] if len(data) > at else b"")
    if len(header) < 20 or len(header) % 2 or data[-1] % 8 == 7:
        return data
    header[2:4], header[10:12] = (len(data) - at).to_bytes(2), bytes(2)
    header[10:12] = (0xFFFF - int.from_bytes(header) % 0xFFFF).to_bytes(2)
    return data[:at] + header + data[at + len(header) :]


def empty(sock):
    with suppress(BlockingIOError):
        while sock.recv(1, socket.MSG_DONTWAIT):
            pass


def _router(spaces, is_car, relayed=False):
    routers = rig.connect(spaces, relayed=relayed)
    router, policy = routers[not is_car], core.Policy
    rig.steer(*routers)
    rig.bond(router, router.ways)
    router.treat(
        *(
            Treatment(each, 3, each is policy.LEAST_LOSS, 0.02)
            for each in (policy.BEST_RATE, policy.ALL_MEDIA, policy.LEAST_LOSS, policy.BONDED)
        )
    )
    router.ways[1].link.shape(50e6)
    router.ports[0].limiter = core.Limiter([LimitRule((0, 2**32 - 1), 1e5, 100, False)])
    router.ports[0].sharer = core.Sharer(1e5, 1000, False)
    router.ports[0].capture = core.Capture()
    router.tunnel.is_narrow = is_car
    return router


def _couple(spaces, pipeline):
    """The car is at the high end of its formation. Returns a socket on each cable."""
    directory = core.Directory(number("10.64.1.1"))
    directory.add_formation(0, 1, [2, 1])
    directory.add_formation(1, 2, [1, 2])
    pipeline.set_directory(directory)
    group = [(number(GROUP), number(GROUP))]
    pipeline.multicast.set_groups(core.Groups([], group))
    cables = [spaces.socket("box", family=socket.AF_INET6) for _ in Side]
    couplings = None, crossing(Plan(), Side.HIGH, Side.HIGH)
    for port, sock, coupling in zip((pipeline.low, pipeline.high), cables, couplings, strict=True):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
        sock.bind(("::", 0))
        port.cables[0].use_socket(sock.fileno())
        port.meet(1, coupling is not None, {0: Endpoint.at(IPv6Address("fe80::1"), 9)})
        port.join(1300, coupling)
    return cables


def tun(spaces):
    car = _router(spaces, is_car=True)
    car.cables = _couple(spaces, car.pipeline)
    ends = [(CAR, each) for each in (OFFICE, "10.65.1.10", "10.64.2.10", "10.66.1.1")]
    offloads = [rig.OFFLOAD.pack(*each) for each in (rig.NO_OFFLOAD, PENDING, TCP_RUN, UDP_RUN)]

    def feed(data):
        car.kernel.send(mended(data, rig.OFFLOAD.size))
        car.pipeline.poll(car.pipeline.local)
        car.pipeline.pace()
        empty(car.kernel)

    return Target([o + p for o in offloads for end in ends for p in packets(*end)], feed)


def _tap_car(spaces):
    kernel, device = socket.socketpair(type=socket.SOCK_SEQPACKET)
    device.setblocking(False)
    local = core.TapPort(core.Drops(), device.fileno(), True, True, number("10.64.1.1"), 1000)
    pipeline = core.Pipeline(local, number("10.64.1.1"))
    return pipeline, (kernel, device), _couple(spaces, pipeline)


def tap(spaces):
    pipeline, *sockets = _tap_car(spaces)
    ether = Ether(src="02:00:00:00:00:0a", dst="02:74:0a:40:01:01", type=0x0800)
    frames = [
        bytes(ether) + p for to in ("10.65.1.10", "10.64.1.1", GROUP) for p in packets(CAR, to)
    ]
    to_group = bytes(Ether(src=ether.src, dst="01:00:5e:01:01:01", type=0x0800))
    frames += [to_group + p for p in packets(CAR, GROUP)]
    arp = ARP(hwsrc=ether.src, psrc=CAR, pdst="10.64.1.1")
    frames += [bytes(Ether(src=ether.src, dst=ether.dst) / arp)] * 5
    offloads = [rig.OFFLOAD.pack(*each) for each in (rig.NO_OFFLOAD, (1, 1, 54, 500, 34, 16))]

    def feed(data):
        kernel = sockets[0][0]
        kernel.send(data if data[22:24] == b"\x08\x06" else mended(data, rig.OFFLOAD.size + 14))
        pipeline.poll(pipeline.local)
        empty(kernel)

    return Target([o + frame for o in offloads for frame in frames], feed)


def cable(spaces):
    pipeline, local, cables = _tap_car(spaces)
    seeds = [
        struct.pack("!BBHI", 1, kind, 9, tag) + packet
        for kind in (2, 3)
        for tag, to in ((1, CAR), (1, "10.64.2.10"), (2, "10.65.1.10"), (0, GROUP))
        for packet in packets("10.65.2.10", to)
    ]
    # Numbered packets, in place of those plain ones; then their parts, a poll and the rest
    seeds += [bytes([1, each[1] + 2, 0x30]) + each[3:8] + bytes(4) + each[8:] for each in seeds]
    whole = packets("10.65.2.10", CAR)[2]
    for index in range(2):
        part = whole[820 * index :][:820]
        seeds += [struct.pack("!BBHIIBB", 1, 6, 9, 1, 0, index, 2) + part] * 20
    seeds += [struct.pack("!BBHII", 1, 8, 0x1000, 0, 0), b"\1\x0a\3"] * 10
    seeds += [b"\1\x09" + feedback(300, 1, lost, 0) for lost in ([], [298], range(100, 300))] * 20
    serials, own = count(), packets(CAR, "10.65.1.10")
    to_gateway = bytes(Ether(src="02:00:00:00:00:0a", dst="02:74:0a:40:01:01", type=0x0800))
    neighbour = spaces.socket("box", family=socket.AF_INET6)
    neighbour.bind(("::", 0))
    pipeline.high.meet(
        1, True, {0: Endpoint.at(IPv6Address("fe80::1"), neighbour.getsockname()[1])}
    )
    sent = [0]
    arp = Ether(src="02:00:00:00:00:0a", dst="ff:ff:ff:ff:ff:ff") / ARP(
        hwsrc="02:00:00:00:00:0a", psrc=CAR, pdst="10.64.1.1"
    )
    local[0].send(bytes(rig.OFFLOAD.size) + bytes(arp))
    pipeline.poll(pipeline.local)

    def feed(data):
        high = len(data) % 4 != 1
        port = cables[high].getsockname()[1]
        serial, kind = next(serials), data[1:2]
        if kind in (b"\4", b"\5", b"\6", b"\x08") and serial % 16:
            data = data[:8] + (serial >> 8 if kind == b"\6" else serial).to_bytes(4) + data[12:]
        elif kind == b"\x09":  # so that there is something to give feedback on
            for packet in own[serial % 3 :: 3]:
                local[0].send(bytes(rig.OFFLOAD.size) + to_gateway + packet)
            pipeline.poll(pipeline.local)
            with suppress(BlockingIOError):
                while head := neighbour.recv(12, socket.MSG_DONTWAIT):
                    sent[0] = int.from_bytes(head[8:]) if head[1] < 9 else sent[0]
            data = data.replace((300).to_bytes(4), sent[0].to_bytes(4))
        data = data if kind > b"\5" else mended(data, 8 if kind < b"\4" else 12)
        cables[not high].sendto(data, ("fe80::1", port))
        pipeline.poll((pipeline.high if high else pipeline.low).cables[0])
        if not len(data) % 64:
            pipeline.tick()
        if len(data) % 8 == 2:
            (pipeline.multicast.join if len(data) % 3 else pipeline.multicast.leave)(
                number(GROUP), 0
            )
        empty(local[0])

    return Target(seeds, feed)


def _texts(ids, bodies):
    def text(flags, body, in_class=1, way=b""):
        return bytes(4) + way + struct.pack("!BBBBIIQ", flags, in_class, 9, 0, *ids, 1) + body

    texts = [text(flags, body) for flags in (0x81, 0x84, 0x8A) for body in bodies]
    texts += [text(0xA1, bytes(8) + bodies[0]), text(0x90, bytes(18)), text(1, b"")]
    texts += [text(0xC1, b"\1\1" + bytes(9))]
    # The last part of a message, and the first of two
    texts += [bytes(4) + b"\x0a\1\2\7", bytes(4) + b"\x0a\0\2".ljust(1200, b"\x81")] * 3
    # Bonded packets, ordered or not, and a relayed way's poll
    ways = b"", b"\x0c\1\0\0\0\1"
    texts += [
        text(f, body, 0x81, way) for f in (0x81, 0x82) for way in ways for body in bodies[::3]
    ]
    texts += [text(0x92, b"", 0x80, ways[1]), bytes(4) + b"\x0e"] * 3
    for missing in ([], [298], range(100, 300)):
        reports = b"".join(feedback(300, 1, missing, subject) for subject in (1, 2))
        texts += [bytes(4) + b"\x0d" + reports, text(0x92, b"\xff" + reports)] * 4
    return texts


def _renumbered(text, serial, sent):
    """Mostly bring its numbers up to date, a little out of order, to get past the windows."""
    number = (serial ^ 3).to_bytes(4)
    if text[4:5] == b"\x0c" and len(text) > 10:
        inner = _renumbered(text[6:], serial, sent) if text[10] >= 0x80 else text[6:]
        return text[:6] + (number if serial % 8 else inner[:4]) + inner[4:]
    if len(text) > 24 and text[4] & 0xF0 == 0x80:
        return mended(text[:20] + number + text[24:], 24)
    newest = sent - serial % 3 if text[4:5] == b"\x0d" else serial // 16
    return text.replace((300).to_bytes(4), max(0, newest).to_bytes(4))


def _sealed(spaces, is_car):
    """What a router that holds good keys could send, while we send to it too."""
    router, counter = _router(spaces, is_car, relayed=True), count(1)
    ids = (rig.GROUND, rig.CAR) if is_car else (rig.CAR, rig.GROUND)
    bodies = (
        packets(OFFICE, GENERAL) if is_car else packets(GENERAL, OFFICE) + packets(GENERAL, GENERAL)
    )
    own = packets(CAR, OFFICE) if is_car else packets(OFFICE, GENERAL)

    def feed(text):
        serial = next(counter)
        text = _renumbered(text, serial, router.sessions[0].sent)
        sealed = router.sealed(text, serial)
        datagram = sealed if serial % 16 else sealed[:12] * (serial % 3 > 0) + text
        router.air[0].sendto(datagram, router.sockets[0].getsockname())
        router.pipeline.poll(router.ports[0])
        if not serial % 2:
            router.send(own[serial // 2 % len(own)])
        empty(router.kernel)

    return Target(_texts(ids, bodies), feed)


def from_ground(spaces):
    return _sealed(spaces, is_car=True)


def from_train(spaces):
    return _sealed(spaces, is_car=False)


def tcp_records(spaces):
    """In two reads, so that a record is carried from one to the next."""
    router, counter = _router(spaces, is_car=False), count(1)
    port, remote = router.ports[0], Endpoint.at(IPv6Address("::1"), 9)
    port.tcp_sockets = core.TcpSockets(is_listening=True)
    texts = _texts((rig.CAR, rig.GROUND), packets(GENERAL, OFFICE))[:4]
    datagrams = [b"\1\1abcd?", *(router.sealed(text, next(counter)) for text in texts)]

    def feed(data):
        near, far = socket.socketpair()
        with near, far:
            port.tcp_sockets.add(tcp := core.TcpSocket(far.fileno(), remote))
            for part in (data[: len(data) // 3], data[len(data) // 3 : 60_000]):
                near.send(part)
                router.pipeline.poll_tcp(port, tcp)
            port.tcp_sockets.remove(tcp)
        assert tcp.payload_bytes + 5 * tcp.received <= len(data) or tcp.sent
        empty(router.kernel)

    records = [b"\x17\3\3" + len(each).to_bytes(2) + each for each in datagrams]
    return Target([*records, b"".join(records)], feed)


# Each with its inputs in a thousand
TARGETS = {tcp_records: 10, tun: 135, tap: 100, cable: 120, from_ground: 110, from_train: 130}
