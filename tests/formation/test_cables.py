"""One car's high port, with this test as the neighbour on each of its two cables."""

import struct
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import IP, UDP

from tests.fastpath.bottleneck import feedback
from tests.fastpath.simulated import ADDRESS, HEADERS, PORT, Machine
from tests.packets import number, udp
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Endpoint

OURS, THEIRS, TAG = "10.64.1.10", "10.64.2.10", 7
NUMBERED, PART, POLL, FEEDBACK, KEEPALIVE = 4, 6, 8, 9, 10
UNSUMMED = NUMBERED + 1  # the simulated kernel leaves each checksum to be finished
WANTS_ANSWER = 2
HEADER = struct.Struct("!BBHII")


class Car:
    """Its timer runs only when the test says."""

    def __init__(self, machine):
        self.machine, self._delivered, self._sent = machine, [], ([], [])
        self._tun = machine.tun(self._delivered.append)
        machine.box.watch(self._tun.fd, lambda: None)
        local = core.LocalPort(core.Drops(), self._tun.fd, False, False)
        self.pipeline = core.Pipeline(local, number("10.64.1.1"))
        directory = core.Directory(number("10.64.1.1"))
        directory.add_formation(0, TAG, [1, 2])
        self.pipeline.set_directory(directory)
        self.port, self._interfaces = self.pipeline.high, []
        for cable, sent in zip(self.port.cables, self._sent, strict=True):
            fd, interface = machine.socket(sent.append, is_cable=True)
            cable.use_socket(fd)
            self._interfaces.append(interface)
        self.meet(1)

    def meet(self, neighbour):
        end = Endpoint.at(IPv6Address("fe80::") + int(ADDRESS), PORT)
        self.port.meet(neighbour, True, {0: end, 1: end})
        self.port.join(1500, None)

    def arrive(self, datagram, cable=0):
        headers = IP(src=str(ADDRESS), dst=str(ADDRESS)) / UDP(sport=PORT, dport=PORT)
        self._interfaces[cable].take(bytes(headers / datagram))

    def take(self, datagram, cable=0):
        """Returns what the car delivers."""
        self.arrive(datagram, cable)
        self.pipeline.poll(self.port.cables[cable])
        return emptied(self._delivered)

    def send(self, packet):
        self._tun.take(bytes(packet))
        self.pipeline.poll(self.pipeline.local)

    def sent(self, kind, cable=0):
        datagrams = [packet[HEADERS:] for packet in emptied(self._sent[cable])]
        return [datagram for datagram in datagrams if datagram[1] == kind]

    def confirm(self, newest, missing=()):
        report = bytearray(feedback(300, 1, [300 - back for back in missing], 0))
        report[4:8] = newest.to_bytes(4)
        self.take(bytes([1, FEEDBACK]) + report)

    def run_timer(self):
        expiries, timer = [], self.pipeline.car_pacer.fd
        self.machine.box.watch(timer, lambda: expiries.append(timer))
        self.machine.run_until(lambda: expiries)
        self.machine.box.watch(timer, None)
        self.pipeline.pace_cars()


@pytest.fixture
def car():
    with Machine() as machine:
        yield Car(machine)


def emptied(packets):
    taken, packets[:] = packets[:], []
    return taken


def inward(size=10):
    return bytes(udp(THEIRS, OURS, bytes(n % 251 for n in range(size))))


def numbered(serial, kind=NUMBERED):
    return HEADER.pack(1, kind, 9, TAG, serial % 2**32)


def number_of(datagram):
    return HEADER.unpack_from(datagram)[4]


def test_only_the_first_copy_goes_on_also_where_the_numbers_wrap(car):
    serials = range(2**32 - 2, 2**32 + 2)
    assert [car.take(numbered(n) + inward()) for n in serials[::2]] == [[inward()]] * 2
    assert [len(car.take(numbered(n) + inward(), cable=1)) for n in serials] == [0, 1, 0, 1]


def test_a_cable_that_lags_far_behind_brings_nothing_twice(car):
    for serial in (1, 100_000):
        assert car.take(numbered(serial) + inward())
    assert not car.take(numbered(1) + inward(), cable=1)


def test_a_stray_number_does_not_shut_the_neighbour_out(car):
    assert all(car.take(numbered(serial) + inward()) for serial in (1, 10**9, 2, 3))


def test_another_neighbour_may_use_the_same_numbers(car):
    assert car.take(numbered(5) + inward())
    car.meet(2)
    assert car.take(numbered(5) + inward())


def test_parts_are_joined_in_any_order_and_never_mixed(car):
    def part(serial, index):
        return numbered(serial, PART) + bytes([index, 2]) + inward(1472)[750 * index :][:750]

    assert [car.take(each) for each in (part(1, 0), part(5, 1), part(5, 0))] == [
        [],
        [],
        [inward(1472)],
    ]
    assert car.pipeline.drops.read()["incomplete"] == 1


def test_an_urgent_packet_that_is_lost_goes_again_under_its_number(car):
    for payload in (b"one", b"two"):
        car.send(udp(OURS, THEIRS, payload))
    one, two = car.sent(UNSUMMED)
    assert car.sent(UNSUMMED, cable=1) == [one, two]
    car.confirm(number_of(two), missing=[1])
    [again] = car.sent(UNSUMMED)
    assert again[4:] == one[4:]
    assert car.port.packets_lost == 1


def test_a_packet_that_a_switch_lets_another_pass_is_not_lost(car):
    car.send(udp(OURS, THEIRS))
    urgent = udp(OURS, THEIRS)
    urgent.tos = 46 << 2
    car.send(urgent)
    *_, last = car.sent(UNSUMMED)
    car.confirm(number_of(last), missing=[1])
    assert car.port.packets_lost == 0


def test_bulk_waits_for_feedback_and_a_small_flow_passes_it(car):
    for _ in range(40):
        car.send(udp(OURS, THEIRS, bytes(1300)))
    first = car.sent(UNSUMMED)
    assert 5 < len(first) < 15
    car.send(udp("10.64.1.11", THEIRS, b"control"))
    assert [each[-7:] for each in car.sent(UNSUMMED)] == [b"control"]
    *_, poll = next(polls for _ in range(20) if (polls := car.run_timer() or car.sent(POLL)))
    car.confirm(number_of(poll))
    assert len(car.sent(UNSUMMED)) >= len(first) - 1
    car.port.part()
    assert car.pipeline.drops.read()["no_neighbour"] > 0


def test_time_in_which_we_did_not_run_is_no_silence(car):
    car.take(bytes([1, KEEPALIVE, 0]))
    car.machine.run(0.3)
    turns = 0
    while not car.port.has_fallen_silent:
        car.run_timer()
        turns += 1
    assert [each[2] & WANTS_ANSWER for each in car.sent(KEEPALIVE)] == [WANTS_ANSWER] * 9
    assert turns == 10


def test_a_datagram_that_waits_in_the_socket_is_life(car):
    car.take(bytes([1, KEEPALIVE, 0]))
    car.arrive(numbered(1) + inward())
    for _ in range(20):
        car.run_timer()
    assert not car.port.has_fallen_silent
