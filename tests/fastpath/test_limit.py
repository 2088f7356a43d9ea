import pytest

from tests.packets import number
from trainrouterd.fastpath.core import Limiter
from trainrouterd.fastpath.tables import LimitRule

EVERYONE = (0, 2**32 - 1)
MS = 1_000_000
START = 10**12


def passes(limiter, source, count, every_ns, length=100, start=START):
    return sum(limiter.offer(source, length, start + n * every_ns) for n in range(count))


def test_a_flood_gets_the_burst_and_then_the_rate():
    limiter = Limiter([LimitRule(EVERYONE, 300, 10, in_bits=False)])
    assert passes(limiter, 1, 50, every_ns=0) == 10
    assert passes(limiter, 1, 10_002, every_ns=MS) == 3000
    assert limiter.rule_tallies(START + 10_001 * MS) == [
        (3010, 7042, pytest.approx(1000, rel=0.01))
    ]


def test_a_rate_in_bits_counts_length():
    limiter = Limiter([LimitRule(EVERYONE, 800_000, 16_000, in_bits=True)])
    assert passes(limiter, 1, 1001, MS, length=1000) == 2 + 100
    assert passes(limiter, 2, 1001, MS, length=100) == 1001


def test_a_packet_larger_than_the_burst_still_gets_its_rate():
    limiter = Limiter([LimitRule(EVERYONE, 80_000, 800, in_bits=True)])
    assert passes(limiter, 1, 10_000, MS, length=1000) in (99, 100)


def test_the_narrowest_rule_applies_and_others_are_free():
    lan = number("10.64.1.0"), number("10.64.1.255")
    camera = number("10.64.1.20")
    limiter = Limiter([LimitRule(lan, 1, 5, False), LimitRule((camera, camera), 1, 8, False)])
    sources = [lan[0] + 10, lan[0] + 11, camera, lan[1] + 1]
    assert [passes(limiter, source, 20, 0) for source in sources] == [5, 5, 8, 20]
    assert [
        (rule, source, *tally[:2]) for rule, source, tally in limiter.source_tallies(START)
    ] == [
        (0, sources[0], 5, 15),
        (0, sources[1], 5, 15),
        (1, camera, 8, 12),
    ]


def test_invented_sources_neither_grow_the_table_nor_free_a_limited_one():
    limiter = Limiter([LimitRule(EVERYONE, 1, 2, in_bits=False)])
    assert passes(limiter, 1, 5, 0) == 2
    passed = sum(limiter.offer(source, 100, START) for source in range(2, 100_000))
    assert len(limiter.source_tallies(START)) == 8192
    assert passed == 8191 + 2
    assert passes(limiter, 1, 5, 0) == 0
    assert passes(limiter, 200_000, 5, 0, start=START + 5000 * MS) == 2
