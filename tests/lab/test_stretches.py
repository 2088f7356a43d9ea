"""A medium that is only for some stretches of line."""

from netlab.namespaces import wait_for
from tests.lab.helpers import assert_whole, attempt, links, streams

EF = 46


def test_even_a_duplicated_class_uses_it_only_there(start):
    stretches = [{"start": "1k", "end": "1k300m", "line": "lab-line"}]
    lab = start(
        formations={"a": {"cars": [1]}},
        line={"length": 5000},
        links={"sat": {"router": "a1"}, "lte": {"router": "a1"}},
        config={
            "all": {"classes": {"control": {"dscp": EF, "mode": "duplicate"}}},
            "a1": {"media": {"sat": {"stretches": stretches, "quota": "1 GB/day"}}},
        },
    )

    def used():
        return lab.show("a1", "quotas")[0]["used_bytes"]

    def wait_until_outside():
        wait_for(lambda: "outside" in (links(lab, "a1")["sat"]["problem"] or ""), "the bar")

    assert "the position is unknown" in attempt(lab, "a1", "trainrouterctl show links")
    lab.move("a", 950)
    wait_until_outside()
    assert_whole(streams(lab, rate=200, dscp=EF))
    assert used() == 0

    lab.move("a", 950, 72)
    wait_for(lambda: "duplicate" in links(lab, "a1")["sat"]["chosen_for"], "it to be used")
    wait_until_outside()
    wait_for(lambda: "sat" not in links(lab, "ground"), "the ground to let go")
    spent = used()
    assert_whole(streams(lab, rate=200, dscp=EF))
    assert used() == spent > 0
