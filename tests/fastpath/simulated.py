"""Bare pipelines on the simulator's kernel, for tests of what the fast path's timers do."""

from functools import partial
from ipaddress import IPv4Address
from random import Random

from netlab.engine import core as engine
from tests.fastpath.rig import EVERYTHING, Forwarder, build
from trainrouterd.fastpath.core import use_kernel
from trainrouterd.fastpath.tables import Endpoint

ADDRESS, PORT = IPv4Address("192.0.2.1"), 4780  # of every socket; its interface tells it apart
HEADERS = 28  # IPv4's and UDP's
STEP_S, DELAY_S, PATIENCE_S = 0.001, 0.001, 20


class Sink(engine.Node):
    def __init__(self, receive):
        self._receive = receive

    def take(self, packet):
        self._receive(packet)


class Machine:
    """During a `with`, the fast path has this one's clock and descriptors."""

    def __init__(self):
        self.clock = engine.Clock()
        self.box = engine.Box(self.clock, Random(1), 0, lambda: None)

    def __enter__(self):
        self.box.run_here()
        use_kernel(engine.kernel_capsule())
        return self

    def __exit__(self, *_):
        self.box.clear_away()
        self.clock.clear()
        use_kernel(None)
        engine.run_nowhere()

    def tun(self, deliver):
        lan = engine.Lan()
        lan.routes = [(*EVERYTHING, Sink(deliver))]
        return engine.Tun(self.box, lan)

    def socket(self, carry, is_cable=False):
        """Returns its descriptor, and its interface. Both sides deal in whole IP packets."""
        interface = engine.Interface(self.box, int(ADDRESS), 1600, is_cable)
        interface.reaches[0] = Sink(carry)
        (sock := engine.Socket(self.box)).bind(interface, PORT)
        return sock.fd, interface

    def run(self, seconds):
        self.clock.run_until(self.clock.now + seconds)

    def run_until(self, condition):
        give_up_at = self.clock.now + PATIENCE_S
        while not condition():
            assert self.clock.now < give_up_at
            self.run(STEP_S)


class Router(Forwarder):
    def __init__(self, machine, carry, *identity):
        self.delivered, self.timer_turns = [], 0
        self._tun = machine.tun(self.delivered.append)
        sockets = [machine.socket(partial(carry, self, medium)) for medium in range(2)]
        self.interfaces = [interface for _, interface in sockets]
        media = [(fd, Endpoint.at(ADDRESS, PORT)) for fd, _ in sockets]
        super().__init__(self._tun.fd, media, *identity)
        for port in (self.pipeline.local, *self.ports):
            machine.box.watch(port.fd, partial(self.pipeline.poll, port))
        machine.box.watch(self.pipeline.pacer.fd, self._pace)

    def _pace(self):
        self.timer_turns += 1
        self.pipeline.pace()

    def send(self, *packets):
        for packet in packets:
            self._tun.take(bytes(packet))
        self.pipeline.poll(self.pipeline.local)


class Air:
    """The routers of `build`. Each datagram crosses in DELAY_S, unless `loses` says otherwise."""

    def __init__(self, machine, relayed=False):
        self._clock, self.run, self.run_until = machine.clock, machine.run, machine.run_until
        self.routers = build(partial(Router, machine, self._carry), False, False, relayed=relayed)
        self.car, self.ground, *waysides = self.routers
        stops = [(self.car, 1), *((each, n) for each in waysides for n in (0, 1)), (self.ground, 1)]
        pairs = [((self.car, 0), (self.ground, 0)), *zip(stops[::2], stops[1::2], strict=True)]
        self._far_end = dict(pairs) | {far: near for near, far in pairs}
        self.loses = lambda sender, medium, datagram: False

    def _carry(self, sender, medium, packet):
        if not self.loses(sender, medium, packet[HEADERS:]):
            receiver, at = self._far_end[sender, medium]
            arrive = partial(receiver.interfaces[at].take, packet)
            self._clock.call_at(self._clock.now + DELAY_S, arrive)
