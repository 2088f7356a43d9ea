"""The querier under a simulated clock."""

import struct
from socket import inet_aton

import pytest
from scapy.layers.inet import IP
from scapy.utils import checksum, rdpcap

from tests.packets import SHARED_DATA, needs_shared_data, number
from trainrouterd.fastpath.core import MAX_MEMBERSHIPS
from trainrouterd.formation.igmp import Kind
from trainrouterd.formation.querier import Querier

ROUTER, HOST, GROUP = "10.64.1.1", "10.64.1.10", "239.1.1.1"
ONE, OTHER, ANY = "10.64.2.10", "10.65.2.10", "0.0.0.0"


def summed(message):
    return message[:2] + checksum(message[:2] + message[4:]).to_bytes(2) + message[4:]


def listed(sources):
    return b"".join(map(inet_aton, sources))


def report(kind, *sources):
    record = struct.pack("!BxH", kind, len(sources)) + listed([GROUP, *sources])
    return summed(struct.pack("!B5xH", 0x22, 1) + record)


def old(kind, group=GROUP, code=0):
    return summed(struct.pack("!BB2x", kind, code) + inet_aton(group))


def query(code=100, group=ANY, *sources, flags=3, interval=20):
    rest = struct.pack("!BBH", flags, interval, len(sources)) + listed(sources)
    return summed(old(0x11, group, code) + rest)


class Lan:
    def __init__(self, version=3):
        self.flooding, self.joined, self.now = False, set(), 0.0
        self.querier = Querier(number(ROUTER), version, self, 0)

    def join(self, *key):
        self.joined.add(key)

    def leave(self, *key):
        self.joined.remove(key)

    def gets(self, *sources):
        return self.joined == {(number(GROUP), number(each)) for each in sources}

    def hear(self, message, sender=HOST):
        self.querier.receive(number(sender), message, self.now)

    def run(self, seconds, kind=0x11):
        """What it sends of that kind meanwhile, each with its time."""
        until, sent = self.now + seconds, []
        while (deadline := self.querier.deadline) <= until:
            self.now = max(self.now, deadline)
            sent += [(round(self.now, 1), each) for each in self.querier.due(self.now)]
        self.now = until
        return [(time, packet) for time, packet in sent if packet[24] == kind]


@pytest.fixture
def lan():
    (lan := Lan()).run(3)
    return lan


@pytest.mark.parametrize("version", [2, 3])
def test_it_asks_quickly_at_first_and_then_at_its_interval(version):
    sent = Lan(version).run(45)
    assert [time for time, _ in sent] == [0, 1, 2, 22, 42]
    for (_, packet), code in zip(sent, [2, 2, 2, 50, 50], strict=True):
        header = IP(packet)
        assert (header.src, header.dst, header.ttl, header.proto) == (ROUTER, "224.0.0.1", 1, 2)
        assert (packet[20:24], checksum(packet[:24]), header.len) == (b"\x94\4\0\0", 0, len(packet))
        assert packet[24:] == (query(code) if version == 3 else old(17, ANY, code))


@pytest.mark.parametrize("joining", [old(0x12), old(0x16), report(Kind.TO_EXCLUDE, ONE)])
def test_a_member_lasts_through_two_lost_reports_and_no_longer(lan, joining):
    lan.hear(joining)
    lan.run(64)
    assert lan.gets(ANY)
    lan.run(2)
    assert lan.gets() and not lan.querier.groups


@pytest.mark.parametrize("leaving", [old(0x17), report(Kind.TO_INCLUDE)])
@pytest.mark.parametrize("another_remains", [False, True])
def test_after_a_leave_it_asks_whether_a_member_remains(lan, leaving, another_remains):
    lan.hear(old(0x16))
    lan.hear(leaving)
    asked = lan.run(1.2)
    lan.hear(old(0x16) if another_remains else leaving)
    assert [(IP(p).dst, p[24:]) for _, p in asked] == [(GROUP, query(5, GROUP))] * 3
    assert not lan.run(0.5)
    assert lan.gets(ANY) if another_remains else lan.gets()


def test_a_leave_does_not_cut_off_a_host_of_version_1(lan):
    lan.hear(old(0x12))
    lan.hear(old(0x17))
    assert not lan.run(10) and lan.gets(ANY)


def test_sources_come_and_go_one_by_one(lan):
    lan.hear(report(Kind.ALLOW, ONE, OTHER, ANY))
    assert lan.gets(ONE, OTHER)
    lan.hear(report(Kind.BLOCK, ONE))
    assert {packet[24:] for _, packet in lan.run(2)} == {query(5, GROUP, ONE)}
    assert lan.gets(OTHER)
    lan.hear(report(Kind.TO_EXCLUDE))
    lan.hear(report(Kind.TO_INCLUDE, ONE))
    lan.run(2)
    assert lan.gets(ONE)


def test_groups_of_the_lan_alone_and_unknown_records_are_passed_over(lan):
    for message in (old(0x16, "224.0.0.251"), old(0x16, HOST), report(7, ONE), old(0x13)):
        lan.hear(message)
    assert lan.gets()


@pytest.mark.parametrize("sender", [ANY, "10.64.1.2"])
def test_it_does_not_yield_to_a_higher_address_or_to_none(lan, sender):
    lan.hear(query(), sender)
    assert len(lan.run(20)) == 1


@pytest.mark.parametrize(
    ("theirs", "silent_s"), [(old(0x11, ANY, 100), 255), (query(interval=0x89), 605)]
)
def test_it_yields_to_a_lower_address_until_that_falls_silent(lan, theirs, silent_s):
    lan.hear(old(0x16))
    lan.hear(theirs, "10.0.0.1")
    lan.hear(old(0x17))
    assert len(lan.run(100, kind=0x30)) >= 5
    assert not lan.run(silent_s - 101) and lan.gets(ANY)
    assert lan.run(2) and lan.querier.querier == number(ROUTER)


@pytest.mark.parametrize("keep_timers", [0, 1])
def test_it_follows_the_other_queriers_check_for_a_last_member(lan, keep_timers):
    lan.hear(old(0x16))
    lan.hear(query(10, GROUP, flags=keep_timers << 3), "10.0.0.1")
    lan.run(3)
    assert lan.gets(ANY) if keep_timers else lan.gets()


def test_a_full_table_floods_until_all_fit_again(lan):
    for n in range(MAX_MEMBERSHIPS + 1):
        assert not lan.flooding
        lan.hear(old(0x16, f"239.2.{n // 256}.{n % 256}"))
    lan.run(60)
    assert lan.flooding and len(lan.joined) == MAX_MEMBERSHIPS
    lan.run(6)
    lan.hear(old(0x16))
    assert not lan.flooding and lan.gets(ANY)


@pytest.mark.parametrize("whole", [report(Kind.ALLOW, ONE), query(10, GROUP, ONE)])
def test_a_damaged_message_changes_nothing(lan, whole):
    cut = [summed(whole[:length]) for length in range(4, len(whole)) if length != 8]
    for message in (whole[:-1] + b"\1", *cut):
        with pytest.raises(ValueError, match="IGMP"):
            lan.hear(message, "10.0.0.1")
    assert lan.gets() and lan.querier.querier == number(ROUTER)


@needs_shared_data
def test_a_real_lan_is_followed():
    """As tcpdump reads it: hosts leave 225.1.1.3 and 225.1.1.4, and stay in three other groups."""
    lan = Lan()
    frames = rdpcap(str(SHARED_DATA / "captures" / "IGMP_V2.pcap"))
    for frame in frames:
        header = frame[IP]
        lan.run(float(frame.time - frames[0].time) - lan.now)
        lan.hear(frame.original[14:][4 * header.ihl : header.len], header.src)
    groups = "225.1.1.5", "225.10.10.10", "239.255.255.250"
    assert lan.joined == {(number(group), 0) for group in groups}


def test_a_leave_costs_no_more_for_a_group_with_many_sources(lan, monkeypatch):
    lan.hear(report(Kind.ALLOW, *(f"10.9.{n // 256}.{n % 256}" for n in range(4000))))
    looked_at, known = [], Querier._known
    monkeypatch.setattr(
        Querier, "_known", lambda *given: looked_at.extend(given[2]) or known(*given)
    )
    for _ in range(100):
        lan.hear(report(Kind.TO_INCLUDE, ONE))
    lan.run(2)
    assert lan.gets(ONE) and len(looked_at) == 4000


def test_leaves_of_very_many_groups_are_checked_with_one_query(lan):
    for kind in (0x16, 0x17):
        for n in range(1000):
            lan.hear(old(kind, f"239.2.{n // 256}.{n % 256}"))
    assert [packet[24:] for _, packet in lan.run(2)] == [query(5)] * 3
    assert lan.gets()
