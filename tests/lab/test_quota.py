"""A medium's quota of data."""

import json
import shutil

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, GENERAL, OFFICE, UP, Stream, finish_now
from tests.lab.browser import browse
from tests.lab.fleet import first_release
from tests.lab.helpers import attempt, drops, links, restart, wait_until_chosen

EF = 46


def quota(lab):
    [row] = lab.show("a1", "quotas")
    return row


def carried(lab, dscp=0):
    """How many of 50 arrive, each way."""
    running = [Stream(lab, *way, count=50, rate=200, dscp=dscp) for way in (UP, DOWN)]
    return [stream.finish().received for stream in running]


def wait_until_told(lab, medium, worst):
    wait_for(lambda: links(lab, "ground")[medium]["worst_priority"] == worst, "the ground to know")


def use_up(lab):
    running = [Stream(lab, *way, count=10**5, rate=300, size=1200) for way in (UP, DOWN)]
    wait_for(lambda: quota(lab)["over_quota"], "the quota to be used up")
    finish_now(running)


@pytest.fixture
def lab(start):
    return start(
        formations={"a": {"cars": [1]}},
        links={"lte": {"router": "a1", "rate": "20mbit"}},
        config={
            "a1": {"media": {"lte": {"quota": "1 GB/month", "metered": True}}, "http": {}},
            "all": {"classes": {"control": {"dscp": EF, "priority": 0}}},
        },
    )


def test_past_it_only_the_allowed_priorities_pass_either_way(lab):
    lab.reload("a1", media={"lte": {"quota": "1 MB/month"}})
    use_up(lab)
    wait_until_told(lab, "lte", 2)
    assert (carried(lab), carried(lab, EF)) == ([0, 0], [50, 50])
    for router, ends in (("a1", f"10.64.1.10 {OFFICE}"), ("ground", f"{OFFICE} {GENERAL}")):
        assert drops(lab, router)["over_quota"] >= 50
        assert "over_quota" in attempt(lab, router, f"trainrouterctl explain {ends}")
        assert "over_quota" not in attempt(lab, router, f"trainrouterctl explain {ends} --dscp EF")
    assert lab.log("a1").read_text().count("is past its quota of 1 MB/month") == 1
    assert "only priorities 0 to 2" in attempt(lab, "a1", "trainrouterctl show quotas")
    metrics = lab.run("a1", "curl", "--fail", "http://127.0.0.1:4783/metrics")
    assert 'trainrouterd_quota_exceeded{medium="lte"} 1.0' in metrics

    for router, to in (("a1", "ground"), ("ground", "a")):
        attempt(lab, router, f"trainrouterctl send {__file__} --to {to} --within 5s")
        attempt(lab, router, f"trainrouterctl send {__file__} --to {to} --now --wait")
        assert "lte is past its quota" in attempt(lab, router, "trainrouterctl outbox --json")
        wait_for(lambda r=router: lab.show(r, "messages")["waiting"] == 1, "the urgent one")

    def look(page):
        page.wait("document.querySelector('#quotas').textContent.includes('past quota')")
        page.photograph("quota-en")
        page.run("document.querySelector('#language').click()")
        page.wait("document.querySelector('#quotas')?.textContent.includes('容量超過')")
        page.photograph("quota-ja")

    browse(lab, "a1", "http://127.0.0.1:4783/", look)
    assert not lab.reload("a1", media={"lte": {"quota": "1 GB/month"}})["needs_restart"]
    wait_until_told(lab, "lte", None)
    assert carried(lab) == [50, 50]
    assert quota(lab)["used_bytes"] > 10**6
    wait_for(lambda: not lab.show("a1", "messages")["waiting"], "the message that waited")


def test_the_count_is_the_kernels_and_outlasts_stops_kills_and_a_lost_file(lab):
    lab.stop("a1", "a1")
    shutil.rmtree(lab.folder / "a1.state")
    lab.configure("a1", media={"lte": {"quota": "10 MB/month"}}, offloads={"udp_segment": False})
    lab.stop("ground", "ground")
    lab.configure("ground", offloads={"udp_segment": False})
    lab.start_routers("ground")
    chains = (
        f"chain {hook} {{ type filter hook {hook} priority 0; udp {port} 4780 counter; }};"
        for hook, port in (("input", "sport"), ("output", "dport"))
    )
    lab.run("a1", "nft", f"table inet carrier {{ {' '.join(chains)} }}")

    def billed():
        items = json.loads(lab.run("a1", "nft", "-j", "list table inet carrier"))["nftables"]
        return sum(each["rule"]["expr"][-1]["counter"]["bytes"] for each in items if "rule" in each)

    lab.start_routers("a1")
    lab.settle()
    assert carried(lab) == [50, 50]
    wait_for(lambda: quota(lab)["used_bytes"] == billed(), "the counts to agree")

    used = quota(lab)["used_bytes"]
    restart(lab, "a1", patch="import time; time.time = time.monotonic")  # 1970
    assert used < quota(lab)["used_bytes"] <= billed()

    lab.reload("a1", media={"lte": {"quota": "1 MB/month"}})
    use_up(lab)
    (store := lab.folder / "a1.state" / "quotas.sqlite").write_text("damage")
    wait_for(lambda: store.with_suffix(".damaged").exists() and store.exists(), "a new store")
    wait_for(lambda: b"lte" in store.read_bytes(), "the count to be written")
    wait_for(lambda: not store.with_suffix(".sqlite-journal").exists(), "the write to end")
    lab.kill("a1")
    lab.start_routers("a1")
    assert quota(lab)["over_quota"]
    assert 10**6 <= quota(lab)["used_bytes"] <= billed()


@first_release
def test_a_released_ground_follows_the_train_but_holds_nothing_back(start, release):
    lab = start("two-radios", links={"lte": {"rate": "5mbit"}}, releases={"ground": release})
    lab.reload("a1", media={"wlan": {"quota": "1 kB/day"}})
    wait_until_chosen(lab, "a1", "lte", "rate")
    wait_for(lambda: carried(lab) == [50, 50], "traffic to move")
    before = links(lab, "a1")["wlan"]["packets_received"]
    assert carried(lab) == [50, 50]
    assert links(lab, "a1")["wlan"]["packets_received"] == before

    lab.reload("a1", media={"lte": {"quota": "1 kB/day"}})
    wait_for(lambda: links(lab, "a1")["lte"]["worst_priority"] == 2, "both to be used up")
    assert (carried(lab), carried(lab, EF)) == ([0, 50], [50, 50])
