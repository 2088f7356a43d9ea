"""A reload that undoes itself."""

import socket

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import GENERAL
from tests.lab.helpers import attempt, links, pings

NOWHERE = {"media": {"lte": {"connect": {"ground": "192.0.2.9"}}}}


@pytest.fixture
def lab(start):
    return start(formations={"a": {"cars": [1]}}, links={"lte": {"router": "a1"}})


def control(lab, command):
    return " ".join(attempt(lab, "a1", f"trainrouterctl {command}").split())


def restart(lab):
    lab.kill("a1")
    lab.start_routers("a1")


def wait_until_undone(lab):
    wait_for(lambda: "was undone" in control(lab, "show about"), "the trial to end")
    wait_for(lambda: pings(lab, "office", GENERAL), "the train to be back")


def test_a_reload_that_cuts_the_train_off_undoes_itself_for_good(lab):
    good = (path := lab.folder / "a1.toml").read_text()
    lab.configure("a1", **NOWHERE)
    assert "are undone in" in control(lab, "reload --confirm-within 1h")
    wait_for(lambda: links(lab, "a1")["lte"]["state"] == "connecting", "the link to go")
    restart(lab)
    assert 0 < lab.show("a1", "about")["confirm_within_s"] < 3600
    assert not pings(lab, "a1-pc", "198.51.100.10")
    control(lab, "reload --confirm-within 1s")
    wait_until_undone(lab)

    assert "too late" in control(lab, "confirm")
    assert "not confirmed" in control(lab, "reload")
    restart(lab)
    wait_until_undone(lab)
    assert lab.show("a1", "about")["undone"] == [str(path)]
    path.write_text(good + "[classes.video]\ndscp = 34\n")
    assert control(lab, "reload") == "Applied: classes.video: added"
    assert lab.show("a1", "about")["config_problem"] is None


def test_confirmed_settings_stay_and_are_the_next_to_go_back_to(lab):
    def classes():
        return [row["name"] for row in lab.show("a1", "classes") if row["name"]]

    assert "no settings are on trial" in control(lab, "confirm")
    lab.configure("a1", classes={"video": {"dscp": 34}})
    control(lab, "reload --confirm-within 1h")
    assert control(lab, "confirm") == "The new settings stay."
    lab.configure("a1", classes={"voice": {"dscp": 46}})
    assert "classes.voice: added" in control(lab, "reload --confirm-within 1s")
    wait_until_undone(lab)
    assert classes() == ["video"]


def test_keys_that_need_a_restart_are_undone_by_one(lab):
    """The plain reload puts the class in force, but not the interface."""
    lab.reload("a1", media={"lte": {"interface": "wwan9"}}, classes={"video": {"dscp": 34}})
    assert "Needs a restart" in control(lab, "reload --confirm-within 1h")
    restart(lab)
    assert "wwan9" in links(lab, "a1")["lte"]["problem"]
    pid = lab.pid("a1", "a1")
    control(lab, "reload --confirm-within 1s")
    wait_for(lambda: pings(lab, "office", GENERAL), "the train to be back")
    assert (lab.show("a1", "about")["undone"] != [], lab.pid("a1", "a1")) == (True, pid)
    assert "video" in [row["name"] for row in lab.show("a1", "classes")]


def test_settings_that_cannot_start_are_undone_at_once(lab):
    lab.configure("a1", http={"listen": "127.0.0.1:4783"})
    control(lab, "reload --confirm-within 1h")
    with lab.socket("a1", socket.SOCK_STREAM) as squatter:
        squatter.bind(("127.0.0.1", 4783))
        squatter.listen()
        restart(lab)
    wait_until_undone(lab)
    assert "the new ones do not work" in lab.log("a1").read_text()
