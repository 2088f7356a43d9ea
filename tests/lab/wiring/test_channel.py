"""One way of an emulated link, under a simulated clock."""

import random
import struct
from collections import deque
from itertools import pairwise

import pytest

from netlab.conditions import Conditions
from netlab.engine.core import Carrier, Channel, Trace
from netlab.wiring import recordings


def channel(trace=None, **conditions):
    made = Channel(random.Random(1))
    made.impair(Conditions(**conditions))
    made.play(trace, 0, 0)
    return made


def packet(number, size=1000):
    return number.to_bytes(4).ljust(size)


def arrivals(link):
    """Each packet's number, and its time in milliseconds."""
    found = []
    while (now := link.next_due()) < 1e6:
        found += [(int.from_bytes(p[:4]), round(1000 * now, 3)) for p in link.receive(now)]
    return found


def naively(opportunities_ms, sent):
    """Walk through the opportunities one by one, as mahimahi does."""
    coming, queue, left = deque(enumerate(sent)), deque(), []
    for lap in range(1000):
        for now in (lap * opportunities_ms[-1] + each for each in opportunities_ms):
            while coming and coming[0][1][0] <= now:
                number, (_, size) = coming.popleft()
                queue.append([number, size])
            room = 1500
            while queue and room:
                taken = min(room, queue[0][1])
                room, queue[0][1] = room - taken, queue[0][1] - taken
                if not queue[0][1]:
                    left.append((queue.popleft()[0], now))
    return left


@pytest.mark.parametrize("seed", range(5))
def test_packets_leave_when_a_naive_player_would_send_them(seed, tmp_path):
    chance = random.Random(seed)
    opportunities_ms = sorted(chance.choices(range(200), k=60))
    (tmp_path / "x.up").write_text("\n".join(map(str, opportunities_ms)))
    sent = sorted((chance.uniform(0, 1000), chance.randint(40, 1500)) for _ in range(500))
    expected = naively(opportunities_ms, sent)
    link = channel(recordings.read(tmp_path / "x.up"), delay=2000)
    for number, (at_ms, size) in enumerate(sent):
        link.send(packet(number, size), at_ms / 1000)
    assert arrivals(link) == [(number, 2000 + at_ms) for number, at_ms in expected]


def test_a_late_call_loses_no_capacity():
    link = channel(Trace.of_rates([800_000]))
    for number in range(300):
        link.send(packet(number), 0.001)
    assert len(link.receive(2.005)) == 200
    assert list(link.carried[:3]) == [99_000, 100_000, 1000]


@pytest.mark.parametrize("limit", [{"packets": 5}, {"size": 5500}])
def test_a_stall_keeps_what_the_queue_holds_and_then_delivers_it(limit):
    link = channel(Trace.of_rates([0, 0, 8e6]), delay=25)
    link.limit(**limit)
    for number in range(8):
        link.send(packet(number), number / 10)
    assert (arrivals(link), link.dropped) == ([(n, 2026 + n) for n in range(5)], 3)


def test_playing_again_frees_what_waited_in_a_stall():
    trace = Trace.of_rates([8e6, 0, 0, 0])
    link = channel(trace)
    link.send(packet(0), 1.5)
    link.play(trace, 2, 2)
    assert arrivals(link) == [(0, 2001)]


def test_a_policer_passes_its_bucket_and_then_its_rate_and_delays_nothing():
    link, passed = channel(police="800kbit", bucket="10.5 kB"), []
    for number in range(1001):
        link.send(packet(number), now := 10 + number / 1000)
        passed.append(len(link.receive(now)))
    assert passed[:12] == [1] * 11 + [0]
    assert sum(passed) == pytest.approx(110, abs=1)


def test_batches_come_whole_and_in_order():
    link = channel(delay=100, batch=20)
    for number in range(8):
        link.send(packet(number), 0.001 + number * 0.005)
    assert arrivals(link) == [(number, 120 if number < 4 else 140) for number in range(8)]


def test_reordering_makes_that_share_late_by_that_much():
    link = channel(delay=5000, reorder=10, reorder_by=7)
    for number in range(2000):
        link.send(packet(number), number / 1000)
    delays_ms = [round(at_ms - number) for number, at_ms in arrivals(link)]
    assert (len(delays_ms), set(delays_ms)) == (2000, {5000, 5007})
    assert delays_ms.count(5007) == pytest.approx(200, abs=40)


def both_ways(**conditions):
    carrier = Carrier()
    ways = [Channel(random.Random(1), way, carrier) for way in ("up", "down")]
    for way in ways:
        way.impair(Conditions(**conditions))
    return ways


def datagram(source_port, destination_port, size=100):
    header = b"\x45" + bytes(8) + b"\x11" + bytes(10)
    return (header + struct.pack("!HH", source_port, destination_port)).ljust(size, b"\0")


def across(way, data, now):
    """Its two ports at the far end, or None."""
    way.send(data, now)
    return next((struct.unpack_from("!HH", each, 20) for each in way.receive(now)), None)


def test_steps_come_by_turns_each_with_a_gap_and_a_hold():
    link = channel(delay=9000, steps=[0, 15], step_every=1, step_gap=20, step_hold=100)
    for number, at in enumerate([0.01, 1.01, 1.05, 1.5, 2.5]):
        link.send(packet(number), at)
    assert arrivals(link) == [(0, 9010), (2, 10115), (3, 10515), (4, 11500)]


def test_a_delay_wanders_slowly_over_its_whole_range():
    link, delays_ms = channel(delay=10, wander=40), []
    for number in range(6000):
        link.send(packet(number), number / 100)
        delays_ms.append(arrivals(link)[0][1] - 10 * number)
    assert 10 <= min(delays_ms) < 14 and 46 < max(delays_ms) <= 50
    assert max(abs(one - other) for one, other in pairwise(delays_ms)) <= 0.401


def test_only_packets_over_the_mtu_vanish():
    link = channel(delay=1, mtu=1420)
    link.send(packet(0, 1421), 0)
    link.send(packet(1, 1420), 0)
    assert arrivals(link) == [(1, 1)]


def test_a_radio_sleeps_only_when_both_ways_are_idle():
    up, down = both_ways(sleep_after=3, wake=500, delay=1)
    for number, (way, at) in enumerate([(down, 2), (up, 4), (up, 8), (down, 8.2), (up, 9)]):
        way.send(packet(number), at)
    assert (arrivals(up), arrivals(down)) == (
        [(1, 4001), (2, 8501), (4, 9001)],
        [(0, 2001), (3, 8501)],
    )


def test_a_nat_gives_a_new_port_and_drops_the_old():
    up, down = both_ways(nat_changes=3)
    first, _ = across(up, datagram(5000, 4780), 1)
    assert across(down, datagram(4780, first), 3.9) == (4780, 5000)
    assert across(down, datagram(4780, first), 4.1) is None
    second, _ = across(up, datagram(5000, 4780), 4.2)
    assert second != first and across(down, datagram(4780, second), 4.3) == (4780, 5000)


def test_a_nat_remembers_only_a_flow_that_sends_outward():
    up, down = both_ways(nat_forgets=10)
    [outer] = {across(up, datagram(5000, 4780), now)[0] for now in (1, 9, 17)}
    assert [bool(across(down, datagram(4780, outer), now)) for now in (26, 28)] == [True, False]


def test_a_long_flow_is_throttled_and_a_new_port_is_not():
    up, _ = both_ways(throttle="80kbit", throttle_after="100 kB")
    passed = [bool(across(up, datagram(5000, 1, 1000), 10 + n / 1000)) for n in range(1100)]
    assert all(passed[:116]) and sum(passed) == pytest.approx(126, abs=1)
    assert across(up, datagram(5001, 1, 1000), 11.1)


def test_the_links_of_one_cell_share_its_rate_and_keep_their_own_delays():
    first = channel(Trace.of_rates([8e6]), delay=10)
    second = Channel(random.Random(2), cell=first)
    second.impair(Conditions(delay=30))
    for number in range(4):
        (second if number % 2 else first).send(packet(number), 0)
    assert (arrivals(first), arrivals(second)) == ([(0, 11), (2, 13)], [(1, 32), (3, 34)])
