from trainrouterd.api.handlers import Handlers
from trainrouterd.api.metrics import Snapshot
from trainrouterd.ritp.link import totals
from trainrouterd.ritp.link.adjacency import describe_unlinked
from trainrouterd.ritp.link.totals import LinkTotals


def link(state, sent, peer="a1"):
    row = describe_unlinked(peer, "lte", "192.0.2.1:4780")
    return row | {"state": state, "packets_sent": sent, "round_trip_ms": 40}


def scraped(links, present):
    snapshot = Snapshot(Handlers(measures={"links": lambda: links.beside(present)}))
    return {
        (each.name.removeprefix("trainrouterd_link_"), each.labels["peer"]): each.value
        for family in snapshot.collect()
        for each in family.samples
        if each.name.endswith(("link_up", "link_sent_packets_total", "round_trip_seconds"))
    }


def test_only_a_link_that_carries_packets_is_up():
    states = "up", "returning", "stalled", "down", "connecting"
    assert [scraped(LinkTotals(), [link(s, 0)])["up", "a1"] for s in states] == [1, 1, 0, 0, 0]


def test_an_ended_link_stays_down_with_its_counters_and_no_measurements():
    (links := LinkTotals()).note_end(link("up", 5))
    links.note_end(link("down", 2))
    assert scraped(links, []) == {("up", "a1"): 0, ("sent_packets_total", "a1"): 7}
    back = scraped(links, [link("up", 1), link("down", 10)])
    assert (back["up", "a1"], back["sent_packets_total", "a1"]) == (1, 18)


def test_the_longest_gone_is_forgotten_first(monkeypatch):
    monkeypatch.setattr(totals, "MAX_LINKS", 2)
    links = LinkTotals()
    for peer in ("a1", "b1", "a1", "c1"):
        links.note_end(link("down", 1, peer))
    assert {peer for _, peer in scraped(links, [])} == {"a1", "c1"}
