"""The threads that send keepalives, on the real clock."""

import select
import socket
from ipaddress import IPv6Address

from netlab.namespaces import wait_for
from tests.fastpath.rig import drain
from tests.formation.test_cables import KEEPALIVE
from tests.packets import number
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.formation import keepalives


def test_keepalives_go_on_for_a_busy_event_loop_but_not_for_a_hung_one(loopback):
    def has_stopped():
        drain(far)
        return not select.select([far], [], [], 0.5)[0]

    def speaks_after_a_cycle():
        pipeline.pace_cars()
        return bytes([1, KEEPALIVE, 0]) in drain(far, wait_s=1)

    near, far = (loopback.socket("box", family=socket.AF_INET6) for _ in range(2))
    with near, far:
        for sock in (near, far):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
            sock.bind(("::", 0))
        local = core.LocalPort(core.Drops(), -1, False, False)
        pipeline = core.Pipeline(local, number("10.64.1.1"))
        pipeline.set_directory(core.Directory(number("10.64.1.1")))
        pipeline.high.cables[0].use_socket(near.fileno())
        pipeline.high.meet(1, True, {0: Endpoint.at(IPv6Address("fe80::1"), far.getsockname()[1])})
        pipeline.high.join(1500, None)
        with keepalives.sending(pipeline.keepalives):
            wait_for(speaks_after_a_cycle, "a keepalive")
            wait_for(has_stopped, "the keepalives to stop")
            wait_for(speaks_after_a_cycle, "them to start again")
