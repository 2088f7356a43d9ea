"""A car's pipeline and the ground's, with the test as their kernel and as the air between them."""

import os
import select
import socket
import struct
from functools import partial
from ipaddress import IPv4Network, IPv6Address

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tests.packets import number
from trainrouterd.config.addressing import Plan
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import ClassRule, Endpoint, Way, span_of
from trainrouterd.ritp.choice.risk import DOUBTED
from trainrouterd.ritp.choice.selection import BONDS, BY_COST
from trainrouterd.ritp.routing.blocks import translations

CAR, GROUND, WAYSIDE = 1, 2, 8
EVERYTHING = 0, 2**32 - 1
BLOCK = IPv4Network("100.64.0.0/22")
OFFLOAD = struct.Struct(
    "=BBHHHH"
)  # flags, kind, header length, segment size, checksum start, offset
NO_OFFLOAD = (0, 0, 0, 0, 0, 0)
UNBONDED = [policy for policy in core.Policy if policy not in BONDS]


def drain(sock, wait_s=0.0):
    found, ready = [], select.poll()
    ready.register(sock, select.POLLIN)
    while ready.poll(0 if found else wait_s * 1000):
        found.append(sock.recv(70_000))
    return found


class Forwarder:
    """A pipeline with two media. `media` has each one's descriptor, and where it sends to."""

    def __init__(self, tun_fd, media, address, own_id, offloading):
        self.offloading, self._peers = offloading, [peer for _, peer in media]
        local = core.LocalPort(core.Drops(), tun_fd, offloading, offloading)
        self.pipeline = core.Pipeline(local, number(address))
        self.ritp = self.pipeline.ritp = core.Ritp(self.pipeline, own_id, 1400, own_id == CAR)
        self.tunnel = core.Tunnel(0 if own_id == CAR else CAR, epoch=7, to_train=own_id != CAR)
        self.ports, self.sessions, self.ways, self.secrets = [], [], [], []
        self.own_id = own_id
        for fd, _ in media:
            self.ports.append(port := core.MediumPort(local_drops := self.pipeline.drops))
            port.fd, port.segmenting = fd, offloading
            self.pipeline.add_port(port)
        self.drops = lambda: {name: n for name, n in local_drops.read().items() if n}

    def key(self, medium, peer_id, block, send_secret, receive_secret, peer_medium):
        link = core.Link(self.pipeline, peer_id, medium, block and span_of(block))
        session = link.session = core.Session(
            number=medium + 1,
            peer_number=peer_medium + 1,
            send_secret=send_secret,
            receive_secret=receive_secret,
            port=self.ports[medium],
            link=link,
            peer=self._peers[medium],
            roams=True,
        )
        self.pipeline.sessions.add(session)
        self.sessions.append(session)
        self.secrets.append(receive_secret)
        self.ways.append(Way(link))

    def treat(self, *treatments):
        """Class n is for DSCP n."""
        rules = [ClassRule(n, dscp=[(n, n)]) for n in range(len(treatments))]
        self.ritp.classifier = core.Classifier(list(treatments), rules)


class Router(Forwarder):
    """With real sockets, and the real clock."""

    def __init__(self, open_socket, address, own_id, offloading):
        self.kernel, self._tun = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._tun.setblocking(False)
        self.sockets = [open_socket() for _ in range(2)]
        self.air = [open_socket() for _ in range(2)]
        media = [
            (sock.fileno(), Endpoint.at(IPv6Address("::1"), air.getsockname()[1]))
            for sock, air in zip(self.sockets, self.air, strict=True)
        ]
        super().__init__(self._tun.fileno(), media, address, own_id, offloading)

    def pace(self, until):
        """Serve the fast path's timer until a condition holds."""
        while not until():
            assert select.select([self.pipeline.pacer.fd], [], [], 10)[0]
            self.pipeline.pace()

    def send(self, *packets, offload=NO_OFFLOAD):
        for packet in packets:
            self.kernel.send(OFFLOAD.pack(*offload) * self.offloading + bytes(packet))
        self.pipeline.poll(self.pipeline.local)

    def on_air(self, medium=0):
        return drain(self.air[medium], wait_s=0.05)

    def hear(self, datagrams, medium=0, sender=None):
        sock = self.sockets[medium]
        for datagram in datagrams:
            (sender or self.air[medium]).sendto(datagram, sock.getsockname())
        while select.select([sock], [], [], 0.02)[0]:
            self.pipeline.poll(self.ports[medium])

    def sealed(self, text, counter):
        """As the peer on medium 0 would send it."""
        key, salt = self.secrets[0][:32], int.from_bytes(self.secrets[0][32:])
        header = b"\1\2\0\0\0\1" + counter.to_bytes(6)
        return header + AESGCM(key).encrypt(
            (int.from_bytes(header) ^ salt).to_bytes(12), text, None
        )

    def delivered(self):
        """(offload header, packet) for each write to the local port."""
        size = OFFLOAD.size * self.offloading
        return [
            (OFFLOAD.unpack(data[:size]) if size else NO_OFFLOAD, data[size:])
            for data in drain(self.kernel)
        ]

    def packets(self):
        return [packet for _, packet in self.delivered()]

    def close(self):
        for sock in (self.kernel, self._tun, *self.sockets, *self.air):
            sock.close()


def _opener(spaces):
    def open_socket():
        sock = spaces.socket("box", family=socket.AF_INET6)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sock.bind(("::1", 0))
        return sock

    return open_socket


def ground_tunnel():
    tunnel = core.Tunnel(GROUND, 0)
    tunnel.service = 1
    return tunnel


def route(router, to_train, to_ground):
    by_address = core.Routes([(span_of(BLOCK), to_train), (EVERYTHING, to_ground)])
    by_id = core.Routes([((CAR, CAR), to_train), ((GROUND, GROUND), to_ground)])
    router.ritp.set_routes(by_address, by_id)


def _link(caller, medium, listener, its_medium, admitted):
    up, down = os.urandom(core.SECRET_LENGTH), os.urandom(core.SECRET_LENGTH)
    caller.key(medium, listener.own_id, None, up, down, its_medium)
    listener.key(its_medium, caller.own_id, admitted, down, up, medium)


def connect(spaces, **options):
    return build(partial(Router, _opener(spaces)), **options)


def build(new_router, car_offloads=True, ground_offloads=True, admitted=BLOCK, relayed=False):
    """If it is `relayed`, medium 1 leads through a wayside router, which is given third."""
    car = new_router("10.64.1.1", CAR, car_offloads)
    ground = new_router("198.51.100.1", GROUND, ground_offloads)
    directory = core.Directory(number("10.64.1.1"))
    directory.add_formation(0, 1, [1])
    car.pipeline.set_directory(directory)
    car.ritp.set_block(*translations(Plan(), BLOCK))
    car.ritp.set_routes(*[core.Routes([(EVERYTHING, car.tunnel)])] * 2)
    route(ground, ground.tunnel, ground_tunnel())
    _link(car, 0, ground, 0, admitted)
    others = [_relay(new_router, car, ground)] if relayed else []
    if not relayed:
        _link(car, 1, ground, 1, admitted)
    for router in (car, ground):
        for policy in UNBONDED:
            router.tunnel.choose(policy, offered(policy, router.ways))
    return car, ground, *others


def offered(policy, ways):
    """The first is the best, and the cheapest."""
    is_ranked, by_cost = policy not in (core.Policy.ALL_MEDIA, *BONDS), policy in BY_COST
    return [way._replace(rank=n * is_ranked, cost=n * by_cost) for n, way in enumerate(ways)]


def doubted(ways):
    """The first carries the traffic, but is at risk."""
    first, *others = offered(core.Policy.BEST_RATE, ways)
    return [first._replace(risk=DOUBTED), *others]


def _relay(new_router, car, ground):
    wayside, to_ground = new_router("198.18.1.1", WAYSIDE, False), ground_tunnel()
    _link(car, 1, wayside, 0, BLOCK)
    _link(wayside, 1, ground, 1, None)
    route(wayside, wayside.tunnel, to_ground)
    for policy in UNBONDED:
        wayside.tunnel.choose(policy, wayside.ways[:1])
        to_ground.choose(policy, wayside.ways[1:])
    return wayside


def steer(*routers):
    """Turn on what two new routers agree on."""
    for router in routers:
        router.tunnel.heeds_silence = True
        if len(routers) < 3:  # or its links are to different routers
            router.ways[0].link.join(router.ways[1].link)
        for way in router.ways:
            way.link.is_steered = way.link.session.has_feedback = True


def bond(router, ways):
    if router.own_id == CAR:
        router.tunnel.destination = GROUND
    for policy in BONDS:
        router.tunnel.choose(policy, ways)
