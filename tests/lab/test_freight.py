"""Real sensors, relays and hosts. The scenario `freight` has the picture."""

import csv
import json
import os
import re
import select
import threading
import tty
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

from netlab.namespaces import wait_for
from tests.lab.browser import browse
from tests.lab.helpers import attempt

SHORT = {"trains": {"cab": 2}}
OFTEN = {"sensornet": {"period": "2s"}}


def cars(lab, host="cab"):
    return {car["relay"]: car for car in lab.show(host, "consist")["cars"]}


def wait_for_value(lab, relay, name, value):
    wait_for(lambda: cars(lab).get(relay, {}).get("values", {}).get(name) == value, name, 90)


def test_every_listed_car_is_collected_and_no_other_through_a_shunt_and_a_death(start):
    # Each relay is told its number once, which must not grow stale while the test runs.
    lab = start("freight", config={"hosts": {"sensornet": {"stale_after": "1h"}}})

    def each_gives_its_own_number(host, numbers):
        found = {relay: car["values"].get("own") for relay, car in cars(lab, host).items()}
        assert all(value in (None, int(relay[1:])) for relay, value in found.items())
        return list(found.values()) == numbers

    for number in range(1, 33):
        lab.tell(f"r{number}", "readings", own=number)
    lab.run("s2", "bash", "-c", "echo axle_temp 95 >/dev/udp/127.0.0.1/4785")
    ours, theirs = list(range(1, 27)), list(range(27, 33))
    wait_for(lambda: each_gives_its_own_number("cab", ours), "the first train", 90)
    wait_for_value(lab, "r2", "axle_temp", 95)
    assert cars(lab)["r2"]["alarms"] == ["axle_temp > 80"] and len(cars(lab)["r26"]["route"]) >= 8
    assert lab.show("cab", "consist")["builds"] == 1

    lab.shunt("r5", "r30")
    ours[4], theirs[3] = 30, 5
    wait_for(lambda: each_gives_its_own_number("cab", ours), "the first train", 90)
    wait_for(lambda: each_gives_its_own_number("cab2", theirs), "the second train", 90)

    lab.kill("r12")
    lab.link("air", loss=20)
    lab.tell("r26", "readings", own=26, late=1)
    wait_for_value(lab, "r26", "late", 1)
    silent = lambda: [r for r, car in cars(lab).items() if car["state"] != "heard"]  # noqa: E731
    wait_for(lambda: silent() == ["r12"], "the dead relay to be named", 90)
    assert "car KOKI-12 does not answer" in lab.log("cab").read_text()
    assert "[11] [12x] [13]" in attempt(lab, "cab", "trainrouterctl show consist")
    rows = csv.DictReader(attempt(lab, "cab", "trainrouterctl show readings --csv").splitlines())
    assert [(r["car"], r["value"]) for r in rows if r["name"] == "axle_temp"] == [
        ("KOKI-2", "95.0")
    ]


def test_the_page_shows_every_car_an_alarm_and_a_dead_sensors_age(start):
    host = {"sensornet": {"alarms": {"axle_temp": {"above": 80}}}, "http": {}}
    often = {"sensornet": {"period": "1s"}}
    lab = start(freight=SHORT | {"sensors": [2]}, config={"all": often, "cab": host})
    more = "".join(f"{n},<b>{n},\n" for n in range(3, 51))
    lab.write("cab.csv", (lab.folder / "cab.csv").read_text() + more)
    lab.tell("s2", "readings", axle_temp=40)
    wait_for_value(lab, "r2", "axle_temp", 40)
    lab.kill("s2")
    lab.tell("r1", "readings", axle_temp=95)

    def look(page):
        page.wait("document.querySelector('#alerts .alarm')")
        assert page.texts("#alerts .alarm") == ["Alarm: Car 1 (KOKI-1): axle_temp > 80"]
        page.wait("document.querySelector('#alerts').textContent.includes('on cars: 1, 2')")
        page.wait("document.querySelectorAll('#consist tr').length == 51")
        assert page.texts("#consist td:nth-child(2)")[44] == "<b>45"
        assert not page.texts("#consist .good")
        old = re.fullmatch(r"axle_temp 40 \((\d+) s, stale\)", page.texts("#consist .tags")[1])
        assert int(old[1]) >= 5
        page.photograph("freight")

    browse(lab, "cab", "http://127.0.0.1:4783/", look)
    metrics = attempt(lab, "cab", "curl -s http://127.0.0.1:4783/metrics")
    assert 'trainrouterd_reading_stale{car="KOKI-2",name="axle_temp"} 1.0' in metrics


def test_the_list_comes_from_a_url_and_outlasts_its_server_and_a_restart(start):
    config = {"all": OFTEN, "r2": {"http": {}}, "cab": {"sensornet": {"procedure": "stepwise"}}}
    lab = start(freight=SHORT, config=config)
    listed = json.dumps([{"car": "=1+1", "relay": "r2"}, {"car": "B", "relay": "absent"}]).encode()

    class Management(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(listed)

    path = lab.folder / "cab.toml"
    path.write_text(path.read_text().replace("cab.csv", "http://127.0.0.1:8000/list?key=secret"))
    lab.kill("cab")
    with lab.inside("cab", lambda: HTTPServer(("127.0.0.1", 8000), Management)) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        lab.start_routers("cab")
        wait_for(lambda: "absent" in cars(lab), "the list")
    lab.kill("cab")
    lab.start_routers("cab")
    lab.run("r2", "curl", "-f", "-d", '{"door": 1}', "http://127.0.0.1:4783/v1/readings")
    wait_for_value(lab, "r2", "door", 1)
    assert cars(lab)["absent"]["age_s"] is None
    problem = lab.show("cab", "consist")["problem"]
    assert "cannot fetch" in problem and "secret" not in problem
    export = "trainrouterctl show readings --csv"
    wait_for(lambda: ",'=1+1," in attempt(lab, "cab", export), "the reading to be stored")


def test_serial_modems_carry_it_through_noise_and_a_replay_is_refused_over_a_restart(
    start, tmp_path
):
    modems = {name: os.openpty() for name in ("cab", "r1", "r2")}
    masters, said, done = [master for master, _ in modems.values()], [], threading.Event()
    for master, slave in modems.values():
        tty.setraw(slave)
        os.set_blocking(master, False)

    def air():
        while not done.is_set():
            for sender in select.select(masters, [], [], 0.05)[0]:
                said.append((sender, data := os.read(sender, 4096)))
                for receiver in set(masters) - {sender}:
                    with suppress(BlockingIOError):
                        os.write(receiver, b"\5noise" + data)

    (tmp_path / "temp").write_text("41.5\n")
    config = {
        name: {"sensornet": {"radio": {"interface": False, "serial": os.ttyname(slave)}}}
        for name, (_, slave) in modems.items()
    }
    config["r2"]["sensornet"]["files"] = {"temp": str(tmp_path / "temp")}
    (thread := threading.Thread(target=air)).start()
    try:
        lab = start(freight=SHORT, config=config | {"all": OFTEN})
        wait_for_value(lab, "r2", "temp", 41.5)
        lab.stop("cab", "cab")
        lab.start_routers("cab")
        os.write(masters[0], next(data for sender, data in said if sender == masters[1]))
        frames = wait_for(lambda: (f := lab.show("cab", "radio")["frames"])["replayed"] and f, "it")
        wait_for(lambda: lab.show("cab", "radio")["frames"]["damaged"], "the noise to be counted")
        assert frames["forged"] == 0
    finally:
        done.set()
        thread.join()
        for end in (end for pair in modems.values() for end in pair):
            os.close(end)


def test_a_crash_does_not_give_back_the_airtime_of_the_hour(start):
    config = {"all": OFTEN, "cab": {"sensornet": {"radio": {"duty": "50ms"}}}}
    lab = start(freight=SHORT, config=config)

    def sent_until_it_is_spent():
        wait_for(lambda: lab.show("cab", "radio")["frames"]["over_duty"], "the limit", 90)
        return lab.show("cab", "radio")["frames"]["sent"]

    assert sent_until_it_is_spent() > 15
    lab.kill("cab")
    lab.start_routers("cab")
    assert sent_until_it_is_spent() <= 1, "what was too little for a long frame may fit a short one"
