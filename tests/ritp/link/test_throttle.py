from itertools import pairwise

from trainrouterd.ritp.link.throttle import Throttle


def new_ports(rate_bps, seconds, is_full=True):
    """When it asks for one. The rate is given the time, and the seconds since the last."""
    throttle, times = Throttle(), [0]
    for now in (step / 2 for step in range(1, 2 * seconds)):
        if throttle.wants_new_port(rate_bps(now, now - times[-1]), is_full, now):
            throttle.note_new_port(now)
            times.append(now)
    return times[1:]


def fades(now, _):
    return 10e6 if now < 10 else 0.1e6


def test_a_steady_link_and_one_that_is_lightly_used_keep_their_ports():
    assert not new_ports(lambda *_: 10e6, 600)
    assert not new_ports(fades, 600, is_full=False)


def test_a_radio_that_has_faded_costs_only_a_few():
    assert new_ports(fades, 600) == [11, 41, 101]


def test_once_a_new_port_has_helped_the_next_come_before_the_carrier_slows_them():
    times = new_ports(lambda _, age_s: 10e6 if age_s < 10 else 0.5e6, 60)
    assert times[0] == 11
    assert len(times) > 5 and all(b - a < 10 for a, b in pairwise(times))
