"""test-line: a train, four wayside routers in a ring with the centre, and three radios."""

import csv
import sys

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import GENERAL, OFFICE, Stream, finish_now
from tests.lab.helpers import exchange, lab_command

UP, DOWN = ("a1-pc", "office", OFFICE), ("office", "a1-pc", GENERAL)


def train_uses(lab):
    return [
        f"{r['medium']} at {r['peer']}"
        for r in lab.show("a1", "links")
        if "rate" in r["chosen_for"]
    ]


def stand_at(lab, post_m, way):
    lab.move("a", post_m)
    wait_for(lambda: train_uses(lab) == [way], f"the train to use {way}")


def test_a_handover_loses_nothing_and_the_commands_show_it(start):
    def show(router, *words):
        return lab_command(lab.name, "exec", router, "--", "trainrouterctl", "show", *words).stdout

    lab = start("test-line", links={"wlan": {"loss": 0}})  # single datagrams must arrive
    stand_at(lab, 100, "mmwave at w4")
    streams = [Stream(lab, *way, count=10_000, rate=100, dscp=26) for way in (UP, DOWN)]
    lab.move("a", 100, 100)
    wait_for(lambda: lab.show("a1", "position")["post_m"] > 280, "section 3")
    for delivery in finish_now(streams):
        assert (delivery.lost, delivery.duplicates) == (0, 0)

    rows = list(csv.DictReader(show("a1", "media", "--csv").splitlines()))
    fade = [
        row for row in rows if row["medium"] == "mmwave" and 125 < float(row["post_m"] or 0) < 150
    ]
    assert {(row["line"], row["direction"]) for row in fade} == {("lab-line", "down")}
    assert max(float(row["loss"]) for row in fade) == 1
    assert "mmwave to w4, newest first" in show("a1", "media")
    assert "monitoring" in show("a1", "classes")
    lab.move("a", 540)
    wait_for(lambda: "wlan at w2" in show("w3", "routes"), "w3 to know where the train is")
    assert exchange(lab, "a1-pc", "w2-pc", "198.18.2.10", bytes(5000)) == GENERAL


SLOW_KERNEL = """
import time
from trainrouterd.system.train_routes import TrainRoutes
change = TrainRoutes._change
TrainRoutes._change = lambda *words: (time.sleep(1), change(*words))
"""
SLOW_TABLES = "from trainrouterd.ritp.routing import network; network.NEW_BLOCKS_S = 2"


@pytest.mark.parametrize(
    ("delay", "topic", "field"),
    [(SLOW_KERNEL, "routes", "by"), (SLOW_TABLES, "trains", "reachable")],
    ids=["kernel", "tables"],
)
def test_a_train_is_not_shown_before_packets_reach_it(start, delay, topic, field):
    lab = start(
        formations={"a": {"cars": [1]}},
        links={"lte": {"router": "a1"}},
        config={"ground": {"blocks": False, "pool": {"networks": "100.64.0.0/21"}}},
    )
    lab.stop("ground", "ground")
    for store in lab.folder.glob("**/ground*/trains.sqlite*"):  # so that the lease is new
        store.unlink()
    code = f"{delay}\nfrom trainrouterd.cli.daemon import main; main()"
    lab.start(
        "ground", "ground", sys.executable, "-c", code, "--config", lab.folder / "ground.toml"
    )
    wait_for(lambda: lab.log("ground").read_text().count("is routing") == 2, "the ground")
    wait_for(lambda: any(row[field] for row in lab.show("ground", topic)), "the train to be shown")
    assert exchange(lab, "office", "a1-pc", GENERAL, b"hello") == OFFICE


def test_a_medium_is_brought_up_and_down_with_its_section(start, tmp_path):
    record = tmp_path / "a file; with $odd name"
    commands = {way: ["sh", "-c", f'echo {way} >>"$0"', str(record)] for way in ("up", "down")}
    lab = start("test-line", config={"a1": {"media": {"mmwave": commands}}})

    def done(*expected):
        wait_for(
            lambda: record.exists() and record.read_text().split() == list(expected), "a command"
        )

    done("up")
    lab.move("a", 700)
    done("up", "down")
    lab.move("a", 700, -100)
    done("up", "down", "up")
