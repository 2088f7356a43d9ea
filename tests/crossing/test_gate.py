import pytest

from trainrouterd.crossing.gate import Gate


@pytest.mark.parametrize(
    ("hold_s", "values", "expected"),
    [
        (0, [5, 10, 11, 11, 10], "--++-"),
        (2, [11, 11, 11, 11, 5, 5, 5], "--++++-"),
        (2, [11, 11, 11, 5, 11, 5, 11], "--+++++"),
        (2, [11, 5, 11, 5, 11, 5], "------"),
    ],
)
def test_a_value_must_hold_to_start_and_to_stop(hold_s, values, expected):
    gate, states = Gate(10, hold_s, hold_s), ""
    for now, value in enumerate(values):
        gate.take_value(value, now)
        states += "-+"[gate.is_open(now)]
    assert states == expected


def test_it_is_open_while_any_trigger_is_on():
    gate, states = Gate(None, 5, 5), []
    for name, on in [("api", True), ("file", True), ("api", False), ("file", False)]:
        gate.set_trigger(name, on)
        states.append(gate.is_open(0))
    assert states == [True, True, True, False]
