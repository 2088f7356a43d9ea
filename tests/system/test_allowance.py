from trainrouterd.system.allowance import Allowances


def test_each_party_gets_its_burst_and_then_its_rate():
    allowances = Allowances(per_s=2, burst=8)
    assert sum(allowances.take("a", 1, 0) for _ in range(100)) == 8
    assert allowances.take("b", 8, 0)
    assert sum(allowances.take("a", 1, 2) for _ in range(100)) == 4
    assert sum(allowances.take("a", 1, 1000) for _ in range(100)) == 8


def test_a_part_can_be_left_for_others():
    allowances = Allowances(per_s=1, burst=8)
    assert sum(allowances.take("a", 1, 0, leaving=3) for _ in range(100)) == 5
    assert allowances.take("a", 3, 0)


def test_a_crowd_does_not_make_it_forget_what_one_has_spent():
    allowances = Allowances(per_s=1, burst=10_000)
    assert allowances.take("a", 10_000, 0)
    assert all(allowances.take(party, 1, party) for party in range(5000))
    assert not allowances.take("a", 5001, 5000)
