"""Duplicated packets whose copies wait for a link that has fallen silent."""

import pytest

from tests.fastpath.rig import GROUND, steer
from tests.fastpath.simulated import Air
from tests.packets import udp
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Treatment

UP, DOWN = ("10.64.1.10", "198.51.100.10"), ("198.51.100.10", "100.64.1.10")
GAP_S, LONG_WAIT_S = 0.0002, 0.1
BACKLOG = 400  # more than a new link's window takes


class Duplicating(Air):
    def __init__(self, machine, ends=UP, **options):
        super().__init__(machine, **options)
        steer(*self.routers)
        self.car.tunnel.destination, self.ends = GROUND, ends
        self.sender, self.receiver = (self.car, self.ground)[:: 1 if ends == UP else -1]
        self.sender.treat(Treatment(Policy.ALL_MEDIA))

    def send(self, numbers):
        for number in numbers:
            self.sender.send(udp(*self.ends, number.to_bytes(2) + bytes(100)))
            self.run(GAP_S)

    def wait_for(self, total):
        self.run_until(lambda: len(self.receiver.delivered) >= total)
        return sorted(int.from_bytes(packet[28:30]) for packet in self.receiver.delivered)

    def linger(self):
        self.run(2 * LONG_WAIT_S)

    def cut(self, *media):
        self.loses = lambda sender, medium, datagram: medium in media


@pytest.mark.parametrize("ends", [UP, DOWN])
def test_a_link_that_returns_sends_only_the_copies_that_are_still_needed(machine, ends):
    air = Duplicating(machine, ends)
    returning = air.sender.sessions[0]
    air.cut(0)
    air.send(range(BACKLOG))
    air.wait_for(BACKLOG)
    air.run_until(
        lambda: returning.packets_sent + air.sender.drops().get("duplicate", 0) == BACKLOG
    )
    before = returning.packets_sent
    assert before < BACKLOG

    air.cut(0, 1)
    air.send(range(BACKLOG, BACKLOG + 20))
    air.linger()
    air.cut(1)
    assert air.wait_for(BACKLOG + 20) == list(range(BACKLOG + 20))
    assert returning.packets_sent - before == 20


def test_a_copy_that_has_only_reached_a_relay_does_not_count_as_arrived(machine):
    air = Duplicating(machine, relayed=True)
    air.loses = lambda sender, medium, datagram: (
        medium == 0 if sender in (air.sender, air.receiver) else medium == 1
    )
    air.send(range(BACKLOG))
    air.linger()
    gone = air.sender.sessions[0].packets_sent
    assert gone < air.sender.sessions[1].packets_sent == BACKLOG
    air.loses = lambda sender, medium, datagram: False
    air.run_until(lambda: BACKLOG - 1 in air.wait_for(0))
    assert "duplicate" not in air.sender.drops()
