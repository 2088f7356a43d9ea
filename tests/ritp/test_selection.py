from trainrouterd.fastpath.core import Policy
from trainrouterd.ritp.selection import Candidate, choose

WLAN = Candidate("wlan", confirmed=True, steady=True, rate_bps=50_000_000, loss=0, metered=False)
LTE = WLAN._replace(medium="lte", rate_bps=20_000_000, metered=True)
BOTH = ("lte", "wlan")


def chosen(*links, before=None):
    choice = choose(links, before or {})
    assert choice == choose(links[::-1], before or {})
    return choice[Policy.ALL_MEDIA], choice[Policy.BEST_RATE], choice[Policy.LEAST_LOSS]


def test_highest_rate_and_lowest_loss():
    assert chosen(WLAN._replace(loss=0.1), LTE._replace(loss=0.02)) == (BOTH, ("wlan",), ("lte",))
    assert chosen(WLAN._replace(rate_bps=1), LTE._replace(loss=0.02)) == (BOTH, ("lte",), ("wlan",))


def test_equal_loss_goes_by_rate_and_equal_rate_spares_the_metered_medium():
    assert chosen(WLAN, LTE) == (BOTH, ("wlan",), ("wlan",))
    assert chosen(WLAN, LTE._replace(rate_bps=WLAN.rate_bps)) == (BOTH, ("wlan",), ("wlan",))


def test_a_small_lead_moves_nothing():
    before = choose([WLAN, LTE], {})
    close = WLAN._replace(loss=0.01), LTE._replace(rate_bps=55_000_000)
    assert chosen(*close, before=before) == (BOTH, ("wlan",), ("wlan",))
    assert chosen(*close) == (BOTH, ("lte",), ("lte",))


def test_a_returning_medium_carries_copies_before_it_is_switched_to():
    returning = WLAN._replace(steady=False)
    assert chosen(returning, LTE) == (BOTH, ("lte",), ("lte",))
    assert chosen(returning, LTE._replace(confirmed=False, steady=False)) == (("wlan",),) * 3


def test_with_nothing_confirmed_everything_is_tried():
    dead = [link._replace(confirmed=False, steady=False) for link in (WLAN, LTE)]
    assert chosen(*dead) == (BOTH,) * 3
    assert chosen() == ((),) * 3
