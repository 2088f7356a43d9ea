from hypothesis import given, settings
from hypothesis import strategies as st

from trainrouterd.fastpath.core import Drop, admit_numbers

SPAN = 65536


def naive(numbers):
    seen, highest = set(), 0
    for number in numbers:
        highest = max(highest, number)
        if highest - number >= SPAN:
            yield Drop.TOO_OLD
        else:
            yield Drop.DUPLICATE if number in seen else Drop.PASS
            seen.add(number)


edges = [0, 1, 63, 64, 65, SPAN - 1, SPAN, SPAN + 1, SPAN + 63, SPAN + 64, 2 * SPAN + 128, 1 << 40]


@settings(max_examples=500)
@given(st.lists(st.tuples(st.sampled_from(edges), st.sampled_from([1, -1])), max_size=60))
def test_it_agrees_with_a_set(steps):
    numbers = [100]
    for distance, sign in steps:
        numbers.append(max(0, numbers[-1] + sign * distance))
    assert admit_numbers(numbers) == list(naive(numbers))


def test_the_slow_copy_of_a_lost_packet_is_kept():
    fast = [number for number in range(1, 60_000) if number != 7]
    assert admit_numbers([*fast, 6, 7, 7])[-3:] == [Drop.DUPLICATE, Drop.PASS, Drop.DUPLICATE]
