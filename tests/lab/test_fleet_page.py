"""Reports from trains, and the pages that show them."""

import json
import re

from netlab.experiments.fleet import start_crowd
from netlab.namespaces import wait_for
from tests.lab.browser import browse
from tests.lab.helpers import attempt, links
from tests.lab.test_status_page import HTML, PAGE
from tests.packets import CHECKOUT
from trainrouterd.fastpath.reasons import MEANINGS


def test_a_trains_place_faults_and_dead_spot_reach_the_grounds_page(start):
    cells = [{"router": "w1", "start": 0, "end": 150}]
    lab = start(
        formations={"a": {"cars": [1], "number": "1234M"}, "b": {"cars": [1]}},
        waysides=["w1"],
        line={"length": "1km"},
        links={
            "wlan": {"router": "a1", "cells": cells},
            "lte": {"router": "a1", "fades": [{"start": 400, "end": 650, "loss": 100, "ramp": 1}]},
            "lte-b": {"router": "b1"},
            "fibre": {"router": "w1"},
        },
        config={"all": {"http": {}}, "a1": {"media": {"lte": {"quota": "1 GB/month"}}}},
    )
    line = lab.folder / "line.geojson"
    lab.write(line.name, json.dumps(json.loads(line.read_text()) | {"name": HTML}))
    lab.reload("a1")
    lab.reload("b1", ritp={"mtu": 1300})
    lab.move("a", 0, 290)

    def dead_spots():
        rows = [row for row in lab.show("ground", "coverage") if row["medium"] == "lte"]
        has_passed = rows and rows[-1]["end_m"] > 800
        return has_passed and [(row["start_m"], row["end_m"]) for row in rows if row["dead_share"]]

    assert any(low < 600 and high > 550 for low, high in wait_for(dead_spots, "coverage", 90))

    def on_the_ground(page):
        page.wait("document.querySelector('#lines .strip .dead')")
        page.wait("document.querySelector('#fleet')?.textContent.includes('out of section')")
        assert HTML in page.texts("#lines h3") and not page.run("document.images.length")
        assert "1234M" in page.texts("#lines .label")
        assert "restart needed" in page.texts("#fleet tr")[1]
        assert lab.show("ground", "certificates")[0]["issuer"] in page.texts("#fleet td")
        assert "lte" in page.texts("#dead-spots td")
        page.photograph("fleet-small")

    browse(lab, "ground", PAGE, on_the_ground)
    for topic in ("fleet", "coverage"):
        assert HTML in attempt(lab, "ground", f"trainrouterctl show {topic}")

    def on_board(page):
        page.wait("document.querySelector('#links .idle')?.textContent == '区間外'")
        assert not page.texts("#links .bad")
        page.wait("document.querySelector('#drops').textContent.includes('トンネルがありません')")
        page.photograph("out-of-section")

    assert links(lab, "a1")["wlan"]["out_of_section"]
    lab.ip("a1", "route add 203.0.113.0/24 dev train0")
    attempt(lab, "a1-pc", "ping -c 1 -W 1 203.0.113.1")
    browse(lab, "a1", f"{PAGE}#lang=ja", on_board)


def test_a_large_fleet_is_cut_down_to_the_worst_and_can_be_searched(start):
    lab = start("fleet", config={"ground": {"http": {}}})
    start_crowd(lab, 60)

    def look(page):
        page.wait("document.querySelectorAll('#lines .mark').length == 60")
        page.wait("document.querySelector('#fleet .state').textContent == 'out of contact'")
        assert (len(page.texts("#fleet tr")), len(page.texts("#lines .line"))) == (41, 3)
        page.driver.find_element("id", "filter").send_keys("f59")
        page.wait("document.querySelectorAll('#lines .mark, #fleet td:first-child').length == 2")

    wait_for(lambda: sum(bool(e["line"]) for e in lab.show("ground", "fleet")) == 60, "reports", 90)
    browse(lab, "ground", PAGE, look)


def test_every_drop_reason_has_its_japanese():
    words = (CHECKOUT / "trainrouterd" / "api" / "pages" / "words.js").read_text()
    assert re.findall(r'^  (\w+): "', words, re.MULTILINE) == list(MEANINGS)
