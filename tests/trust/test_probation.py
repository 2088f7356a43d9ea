"""A router turns back to its old pair for as long as the new one makes no link."""

import math

import pytest

from trainrouterd.trust.probation import FIRST_WAIT_S, MAX_WAIT_S, RETRY_S, Probation
from trainrouterd.trust.renewed import Pair

NEW, OLD = Pair("new", None), Pair("old", None)


@pytest.fixture
def refused():
    (probation := Probation([NEW, OLD])).note_refusal("new", 0)
    return probation


def test_one_refusal_counts_for_nothing_if_another_peer_accepts_it(refused):
    refused.tick(FIRST_WAIT_S / 2)
    assert refused.note_link("new") == [OLD]
    refused.note_refusal("new", 10)
    assert (refused.in_use, refused.deadline) == (NEW, math.inf)


def test_the_old_pair_serves_and_the_new_is_tried_again_later(refused):
    refused.tick(FIRST_WAIT_S)
    assert not refused.note_link("old")
    assert (refused.in_use, refused.working) == (OLD, OLD)
    refused.tick(now := FIRST_WAIT_S + RETRY_S)
    assert refused.in_use == NEW
    refused.note_refusal("new", now)
    refused.tick(now + FIRST_WAIT_S)
    assert refused.in_use == OLD


def test_a_router_that_is_refused_with_both_takes_turns_ever_more_slowly(refused):
    shown, waits, now = [], [], 0
    for _ in range(8):
        waits.append(refused.deadline - now)
        refused.tick(now := refused.deadline)
        shown.append(refused.in_use)
        refused.note_refusal(refused.in_use.certificate, now)
    assert shown == [OLD, NEW] * 4
    assert waits == sorted(waits) and waits[-1] == MAX_WAIT_S
