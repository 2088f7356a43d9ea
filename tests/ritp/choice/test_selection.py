import pytest

from trainrouterd.fastpath.core import Policy
from trainrouterd.ritp.choice.selection import USES, Selector
from trainrouterd.ritp.choice.views import exits_of, firm_of
from trainrouterd.ritp.link.candidate import LOSING, Candidate, Key

WLAN = Candidate(Key("w1", "wlan"), rate_bps=50_000_000, loss=0)
LTE = Candidate(Key("ground", "lte"), rate_bps=20_000_000, loss=0, cost=1)
DOWN = {"confirmed": False, "steady": False}


def spell(selector):
    """For duplicate, rate, loss and cost: the firm media, and after + the spare ones."""
    firm, spare = exits_of(selector.choice, in_full=False)
    return [
        " ".join([key.medium for key in firm[use]] + [f"+{k.medium}" for k in spare.get(use, ())])
        for use in list(USES.values())[:4]
    ]


def chosen(*links, before=(), plain=False):
    results = []
    for order in (1, -1):
        selector = Selector(plain=plain)
        selector.review(before[::order], 0)
        selector.review(links[::order], 10)
        results.append(spell(selector))
    assert results[0] == results[1]
    return results[0]


@pytest.mark.parametrize("plain", [False, True])
def test_highest_rate_lowest_loss_and_lowest_cost(plain):
    lossy = WLAN._replace(loss=0.1), LTE._replace(loss=0.02)
    assert chosen(*lossy, plain=plain) == ["lte wlan", "wlan", "lte", "wlan"]
    slow = WLAN._replace(rate_bps=1), LTE._replace(loss=0.02)
    assert chosen(*slow, plain=plain) == ["wlan lte", "lte", "wlan", "wlan"]


def test_equal_loss_goes_by_rate_and_equal_rate_by_cost():
    assert chosen(WLAN, LTE)[1:] == ["wlan"] * 3
    assert chosen(WLAN, LTE._replace(rate_bps=WLAN.rate_bps))[1:] == ["wlan"] * 3


def test_a_small_lead_moves_only_the_plain_rule():
    close = WLAN._replace(loss=0.01), LTE._replace(rate_bps=55_000_000)
    assert chosen(*close, before=(WLAN, LTE))[1:3] == ["wlan", "wlan"]
    assert chosen(*close, before=(WLAN, LTE), plain=True)[1:3] == ["lte", "lte"]


def test_a_returning_link_carries_copies_before_it_is_switched_to():
    returning = WLAN._replace(steady=False)
    assert chosen(returning, LTE)[:3] == ["lte wlan", "lte", "lte"]
    assert chosen(returning, LTE._replace(**DOWN)) == ["wlan"] * 4


def test_it_moves_before_a_link_ends_and_says_why():
    ending = WLAN._replace(warning="section 1 ends")
    assert chosen(ending, LTE, before=(WLAN, LTE))[1:] == ["lte", "lte", "wlan"]
    assert chosen(ending, LTE, before=(WLAN, LTE), plain=True)[1] == "wlan"
    selector = Selector()
    selector.review([WLAN, LTE], 0)
    assert {switch.reason for switch in selector.review([ending, LTE], 1)} == {"section 1 ends"}


def test_a_link_in_doubt_gets_a_spare_but_never_at_a_higher_cost_by_cost():
    doubtful = WLAN._replace(doubt="an echo is overdue")
    assert chosen(doubtful, LTE)[1:] == ["wlan +lte", "wlan +lte", "wlan"]
    assert chosen(doubtful, LTE, plain=True)[1] == "wlan"


def test_a_router_that_is_cut_off_from_the_ground_is_the_last_resort():
    island = WLAN._replace(reaches_ground=False)
    assert chosen(island, LTE)[1:] == ["lte"] * 3
    assert chosen(island, LTE._replace(**DOWN)) == ["wlan"] * 4


def test_with_nothing_confirmed_everything_is_tried_that_the_class_would_pay_for():
    expected = ["wlan lte", "wlan +lte", "wlan +lte", "wlan"]
    assert chosen(WLAN._replace(**DOWN), LTE._replace(**DOWN)) == expected
    assert chosen() == [""] * 4


# Loss, delay and stalls

STALLED = DOWN | {"stalled": True}


def link(medium, mbps, round_trip_ms=30, loss=0, **rest):
    key, rest = Key("ground", medium), {"bonds": True} | rest
    return Candidate(key, round(mbps * 1e6), loss, round_trip_s=round_trip_ms / 1000, **rest)


def firm(policy, *reviews):
    selector = Selector()
    for now, links in enumerate(reviews):
        selector.review(links, now)
    return "".join(key.medium for key in firm_of(policy, selector.choice[policy]))


@pytest.mark.parametrize(
    ("worse", "better"),
    [
        (link("a", 28, loss=0.5), link("b", 5)),
        (link("a", 25, 600), link("b", 20)),
        (link("a", 1), link("b", 10, cost=1)),
        (link("a", 2, 10), link("b", 50, 80, loss=0.01)),
        (link("a", 50, over_quota=True), link("b", 1)),
    ],
)
def test_a_link_is_left_for_one_that_is_worth_more(worse, better):
    assert firm(Policy.BEST_RATE, [worse], [worse, better]) == "b"


def test_by_delay_it_takes_the_quickest_that_works_and_ignores_noise():
    quick, fast = link("a", 1, 20), link("b", 50, 60)
    assert firm(Policy.LEAST_DELAY, [fast], [quick, fast]) == "a"
    assert firm(Policy.LEAST_DELAY, [quick._replace(loss=0.5), fast]) == "b"
    assert firm(Policy.LEAST_DELAY, [fast], [link("a", 50, 55), fast]) == "b"


def test_a_stall_gets_a_stand_in_and_is_no_switch():
    selector, best, other = Selector(), link("a", 20), link("b", 19)
    selector.review([best, other], 0)
    for now, (state, medium) in enumerate([(STALLED, "b"), ({}, "a")], 1):
        assert selector.review([best._replace(**state), other], now) == []
        assert spell(selector)[1] == medium
    assert selector.review([best._replace(**DOWN), other], 3)[0].reason == "the old link is down"


@pytest.mark.parametrize("state", [STALLED, DOWN])
def test_a_link_that_is_about_to_end_is_covered_even_by_a_silent_one(state):
    ending, silent = WLAN._replace(warning="its section ends"), LTE._replace(**state)
    assert chosen(ending, silent)[1:] == ["wlan +lte", "wlan +lte", "wlan"]
    assert chosen(WLAN, silent)[1] == "wlan"
    assert chosen(ending, silent._replace(over_quota=True))[1] == "wlan"
    assert chosen(ending, silent._replace(warning="its section has ended"))[1] == "wlan"


@pytest.mark.parametrize("state", [STALLED, DOWN])
def test_so_is_a_lossy_link_if_no_other_works(state):
    lossy, silent = WLAN._replace(is_lossy=True, doubt=LOSING), LTE._replace(**state)
    other = WLAN._replace(key=Key("w1", "mmwave"), rate_bps=1)
    assert chosen(lossy, silent)[1:] == ["wlan +lte", "wlan +lte", "wlan"]
    assert chosen(lossy, silent, other)[1] == "wlan +mmwave"
    assert chosen(lossy, silent, plain=True)[1] == "wlan"


def test_a_stall_that_turns_out_to_be_a_failure_is_not_returned_to():
    states = {}, STALLED, {"steady": False, "returning": True}
    assert firm(Policy.BEST_RATE, *([link("a", 20, **s), link("b", 5)] for s in states)) == "b"


@pytest.mark.parametrize("is_watched", [False, True])
def test_only_a_run_of_loss_is_worth_copies_on_a_metered_link(is_watched):
    losing = WLAN._replace(doubt=LOSING, is_watched=is_watched)
    assert chosen(losing, LTE)[1] == "wlan"
    assert chosen(losing._replace(is_lossy=True), LTE)[1] == "wlan +lte"


# Bonds


@pytest.mark.parametrize(
    ("other", "members"),
    [
        (link("b", 5, 90), "ab"),
        (link("b", 5, **STALLED), "ab"),
        (link("b", 100, 600), "ab"),
        (link("b", 0.4, 600), "a"),
        (link("b", 20, loss=0.5), "a"),
        (link("b", 5, **DOWN), "a"),
        (link("b", 5, returning=True, steady=False), "a"),
        (link("b", 5, warning="section 1 ends"), "a"),
        (link("b", 5, over_quota=True), "a"),
        (link("b", 5, reaches_ground=False), "a"),
        (link("b", 5, bonds=False), "a"),
        (link("b", 50, bonds=False), ""),
    ],
)
def test_which_links_are_bonded(other, members):
    assert firm(Policy.BONDED, [link("a", 20), other]) == members


def test_a_cheap_bond_pays_only_when_no_free_link_works():
    paid = link("c", 50, cost=1)
    assert firm(Policy.BONDED_CHEAPEST, [link("a", 5), link("b", 5), paid]) == "ab"
    assert firm(Policy.BONDED_CHEAPEST, [link("a", 5), link("b", 5, **DOWN), paid]) == "a"
    assert firm(Policy.BONDED_CHEAPEST, [link("a", 5, **DOWN), paid]) == "c"


def test_a_bond_outlasts_a_stall_of_all_its_links():
    both = [link("a", 5), link("b", 5)]
    assert firm(Policy.BONDED, both, [each._replace(**STALLED) for each in both]) == "ab"
    assert firm(Policy.BONDED, both, [each._replace(**DOWN) for each in both]) == ""


def test_a_member_is_dropped_later_than_it_would_be_refused():
    reviews = [[link("a", 20), link("b", 20, loss=n / 100)] for n in range(60)]
    joins = sum(firm(Policy.BONDED, links) == "ab" for links in reviews)
    stays = sum(firm(Policy.BONDED, reviews[0], links) == "ab" for links in reviews)
    assert 0 < joins < stays < 60


def test_antennas_that_take_turns_get_duplicates_while_down_and_rejoin_the_bond_at_once():
    front, rear = (link._replace(takes_turns=True, bonds=True) for link in (WLAN, LTE))
    assert chosen(front._replace(**DOWN), rear)[0] == "lte +wlan"
    assert chosen(front._replace(**DOWN, warning="its section has ended"), rear)[0] == "lte"
    assert chosen(WLAN._replace(**DOWN), LTE)[0] == "lte"
    selector = Selector()
    selector.review([front._replace(steady=False, returning=True), rear], 0)
    assert set(firm_of(Policy.BONDED, selector.choice[Policy.BONDED])) == {front.key, rear.key}


def test_no_choice_has_more_links_than_a_view_can_hold():
    links = [
        LTE._replace(key=Key(f"w{n}", "wlan"), bonds=True, stalled=n > 8, confirmed=n < 9)
        for n in range(12)
    ]
    selector = Selector()
    for each in (links, [link._replace(**DOWN) for link in links]):
        selector.review(each, 0)
        assert max(map(len, selector.choice.values())) == 8
