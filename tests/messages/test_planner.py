import pytest

from trainrouterd.config.addressing import tag_of
from trainrouterd.messages.planner import JOBS_A_STEP, Job, Terms, planning
from trainrouterd.messages.wire import Outlook, Stretch, TrainLink

WLAN = TrainLink(router="w1", medium="wlan", cost=0, rate_bps=100e6)
LTE = TrainLink(router="ground", medium="lte", cost=1, rate_bps=10e6)
LOG = 200 * 10**6  # 160 s on LTE
ONLY_LTE = Outlook(links=[LTE])
DEPOT_SOON = Outlook(links=[LTE], ahead=[Stretch(60, 200, 100e6)])
IN_THE_DEPOT = Outlook(links=[WLAN, LTE], ahead=[Stretch(0, 1e9, 100e6)])


def plan(jobs, outlook, now):
    steps = planning(jobs, outlook, now)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def test_a_long_queue_is_planned_in_short_steps():
    jobs = iter([Job(Terms(due=3600), 1)] * 1000)
    next(planning(jobs, ONLY_LTE, 0))
    assert len(list(jobs)) == 1000 - JOBS_A_STEP


def one(outlook, size=LOG, **terms):
    return plan([Job(Terms(**terms), size)], outlook, 0)[0]


@pytest.mark.parametrize(
    ("outlook", "terms", "expected"),
    [
        (IN_THE_DEPOT, {"urgent": True}, (WLAN, LTE)),
        (IN_THE_DEPOT, {"urgent": True, "max_cost": 0}, (WLAN,)),
        (IN_THE_DEPOT, {"due": 5}, (WLAN,)),
        (IN_THE_DEPOT, {}, (WLAN,)),
        (ONLY_LTE, {}, "no deadline"),
        (ONLY_LTE, {"due": 3600}, "time to spare"),
        (ONLY_LTE, {"due": 200}, (LTE,)),
        (ONLY_LTE, {"due": -1}, (LTE,)),
        (ONLY_LTE, {"due": 200, "max_cost": 50}, "would cost 200, and may cost 50"),
        (ONLY_LTE, {"asked_for": True}, (LTE,)),
        (DEPOT_SOON, {"due": 200}, "time to spare"),
        (DEPOT_SOON, {"due": 75}, (LTE,)),
        (Outlook(links=[LTE], least_cost=1), {}, (LTE,)),
        (Outlook(links=[]), {"urgent": True}, "no link"),
        (None, {"urgent": True}, ()),
        (None, {"urgent": True, "max_cost": 1}, "no link"),
    ],
)
def test_medium_and_moment(outlook, terms, expected):
    chosen = one(outlook, **terms)
    assert expected in chosen if isinstance(expected, str) else chosen == expected


def test_a_free_medium_that_is_too_slow_or_lossy_gives_way():
    poor = WLAN.model_copy(update={"rate_bps": 1e6})
    outlook = Outlook(links=[poor, LTE], ahead=[Stretch(0, 1e9, 1e6)])
    assert (one(outlook, due=300), one(outlook, due=3600)) == ((LTE,), (poor,))


def test_what_is_queued_before_a_message_counts_against_its_deadline():
    jobs = [Job(Terms(due=400), LOG), Job(Terms(due=410), LOG), Job(Terms(), LOG)]
    assert plan(jobs, ONLY_LTE, 0)[:2] == [(LTE,), (LTE,)]
    assert "no deadline" in plan(jobs, ONLY_LTE, 0)[2]


def test_once_hurried_it_does_not_stop_and_start():
    terms = Terms(due=200)
    plan([Job(terms, LOG)], ONLY_LTE, 0)
    assert plan([Job(terms, 1000)], ONLY_LTE, 1) == [(LTE,)]


@pytest.mark.parametrize(
    ("worst", "terms", "goes"),
    [
        (2, {"due": -1}, False),
        (2, {"due": -1, "priority": 2}, True),
        (2, {"urgent": True, "priority": 1}, True),
        (1, {"due": -1, "priority": 0}, False),  # its receipts would not pass
    ],
)
def test_a_medium_past_its_quota_takes_only_what_it_allows(worst, terms, goes):
    spent = WLAN.model_copy(update={"worst_priority": worst})
    assert one(Outlook(links=[spent]), **terms) == ((spent,) if goes else "wlan is past its quota")
    both = one(Outlook(links=[spent, LTE], least_cost=1), **terms)
    assert both == ((LTE, spent) if "urgent" in terms else (LTE,))


def test_a_message_takes_only_the_media_of_its_class():
    wlan, lte = ({"media": [tag_of(name)]} for name in ("wlan", "lte"))
    assert one(IN_THE_DEPOT, urgent=True, **wlan) == (WLAN,)
    assert "that its class may use" in one(ONLY_LTE, urgent=True, **wlan)
    assert one(IN_THE_DEPOT, **lte) == (LTE,)
    borrowed = WLAN.model_copy(update={"medium": "a.3.wlan"})
    assert one(Outlook(links=[borrowed, LTE]), **wlan) == (borrowed,)


def test_a_message_goes_before_a_tunnel_that_would_make_it_late():
    assert "time to spare" in one(ONLY_LTE, due=600)
    assert one(Outlook(links=[LTE], gaps=[(270, 900)]), due=600) == (LTE,)
    assert "time to spare" in one(Outlook(links=[LTE], gaps=[(270, 300)]), due=600)
