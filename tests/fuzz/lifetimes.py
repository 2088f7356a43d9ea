"""Makes and frees the fast path's objects between its calls, to find pointers that outlive them.

An input is a program: each byte is a step, and the link that the step is about.
"""

import gc
import os
from contextlib import suppress
from itertools import count

from tests.fastpath import rig
from tests.fastpath.rig import EVERYTHING
from tests.fuzz.packets import CAR, GENERAL, OFFICE, empty
from tests.fuzz.target import Target
from tests.packets import udp
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Carriage, Treatment, Way, span_of
from trainrouterd.ritp.choice.selection import BONDS

LINKS = 2
TREATMENTS = [Treatment(policy, 4, bool(policy % 2), 0.002) for policy in rig.UNBONDED]
TREATMENTS += [Treatment(policy) for policy in BONDS]


class Program:
    """Nothing here holds an object for longer than the daemon would."""

    def __init__(self, spaces):
        self.routers = rig.connect(spaces)
        rig.steer(*self.routers)
        self._numbers = count(10)
        self._peers = [[each.peer_endpoint for each in router.sessions] for router in self.routers]
        self._packets = [
            [
                bytes(udp(*ends, bytes(size), dport=port, tos=n << 2))
                for n in range(len(TREATMENTS))
                for size, port in ((1300, 443), (9, n))
            ]
            for ends in ((CAR, OFFICE), (OFFICE, GENERAL))
        ]
        for router in self.routers:
            router.treat(*TREATMENTS)
            router.sessions.clear()

    def send_packets(self, at):
        self.routers[at].send(*self._packets[at])

    def send_note(self, at):
        carriage = Carriage(Treatment(core.Policy.ALL_MEDIA))
        to = (rig.GROUND, rig.CAR)[at]
        self.routers[at].pipeline.send_notes(to, carriage, [bytes([1, not at, 0, 0, 0, 0])])

    def carry(self, at):
        for sender, receiver in (self.routers, self.routers[::-1]):
            for datagram in rig.drain(sender.air[at]):
                receiver.air[at].sendto(datagram, receiver.sockets[at].getsockname())
            receiver.pipeline.poll(receiver.ports[at])
            empty(receiver.kernel)

    def pace(self, at):
        self.routers[at].pipeline.pace()

    def watch(self, at):
        for router in self.routers:
            if session := router.ways[at].link.session:
                session.watching_traffic = session.watching_gaps = True
                session.on_news = lambda: self.close(not at)

    def shape(self, at):
        for router in self.routers:
            router.ways[at].link.shape(1e6)

    def close(self, at):
        for router in self.routers:
            if session := router.ways[at].link.session:
                router.pipeline.sessions.remove(session)
                router.ways[at].link.session = None

    def rekey(self, at):
        self.close(at)
        number, secrets = next(self._numbers), [os.urandom(core.SECRET_LENGTH) for _ in range(2)]
        for side, router in enumerate(self.routers):
            if router.pipeline.sessions.is_free(number):
                router.ways[at].link.session = session = core.Session(
                    number=number,
                    peer_number=number,
                    send_secret=secrets[side],
                    receive_secret=secrets[not side],
                    port=router.ports[at],
                    link=router.ways[at].link,
                    peer=self._peers[side][at],
                    roams=False,
                )
                session.has_feedback = bool(number % 8)
                router.pipeline.sessions.add(session)

    def relink(self, at):
        self._relink(at, (rig.GROUND, None), (rig.CAR, span_of(rig.BLOCK)))

    def relay(self, at):
        """Each end takes the other for a new wayside router, so a bond has a new relayed way."""
        self._relink(at, *[(next(self._numbers) << 8, None)] * 2)

    def _relink(self, at, *peers):
        self.close(at)
        for router, (peer, block) in zip(self.routers, peers, strict=True):
            router.ways[at] = Way(link := core.Link(router.pipeline, peer, at, block))
            link.is_steered = True
            with suppress(ValueError):
                link.join(router.ways[not at].link)
        self.rekey(at)

    def bond(self, at):
        for router in self.routers:
            router.tunnel.choose(list(BONDS)[at], router.ways)

    def unbond(self, at):
        for router in self.routers:
            router.tunnel.choose(list(BONDS)[at], [])

    def move_home(self, at):
        self.routers[0].tunnel.destination = (rig.GROUND, 0)[at]
        self.bond(at)

    def choose(self, at):
        for router in self.routers:
            for policy in core.Policy:
                router.tunnel.choose(policy, rig.doubted(router.ways[:: 1 - 2 * at]))

    def reroute(self, at):
        router = self.routers[at]
        router.tunnel = core.Tunnel((rig.GROUND, rig.CAR)[at], 99 * next(self._numbers), bool(at))
        router.tunnel.heeds_silence = True
        if at:
            rig.route(router, router.tunnel, rig.ground_tunnel())
        else:
            router.ritp.set_routes(*[core.Routes([(EVERYTHING, router.tunnel)])] * 2)
        self.choose(0)

    def collect(self, at):
        gc.collect(0)


def lifetimes(spaces):
    program = Program(spaces)
    steps = [getattr(program, name) for name in vars(Program) if name[0] != "_"]

    def feed(data):
        for byte in data[:12]:
            steps[byte // LINKS % len(steps)](byte % LINKS)

    every = bytes(range(LINKS * len(steps)))
    return Target(
        [
            bytes([0, 1, 4, 5]) + every[start::step]
            for step in (1, 2, 3)
            for start in range(len(every) - 8)
        ],
        feed,
    )


# Each with its inputs in a thousand
TARGETS = {lifetimes: 5}
