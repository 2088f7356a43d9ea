"""What each release leaves on a box, its state and its config, serves the checkout."""

import json
import re
import shutil
import socket
import threading
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, HTTPServer

from click.testing import CliRunner
from scapy.layers.inet import IP, UDP

from netlab import releases
from netlab.experiments.messages import client, delivered
from netlab.namespaces import run, wait_for
from netlab.traffic.flows import OFFICE
from tests.lab.fleet import DATA, each_release, get, read
from tests.lab.helpers import exchange, wait_for_name
from tests.lab.name_servers import SECRET, NameServer
from trainrouterd.cli import control

ETH_P_IP = 0x0800
LEASED = "100.80.1.10"
PASSING = {  # fields that are not stored, or that run down with time
    *("reachable", "why", "state", "delivered_bytes", "cost", "media", "transfers"),
    *("deadline_in_s", "expires_in_s"),
}


def stored_rows(lab, router, topic):
    return lab.show(router, topic, before=1 << 62, rows=1000)


def holdings(lab, router):
    """All that a router with media has stored, as its users see it."""
    api = client(lab, router)
    inbox, items = api.inbox(), api.items()
    return {
        "media": stored_rows(lab, router, "media"),
        "trains": lab.show(router, "trains"),
        "sensors": lab.show(router, "sensors"),
        "outbox": [asdict(row) for row in api.outbox()],
        "inbox": [asdict(row) | {"data": read(lab, router, row.id)} for row in inbox],
        "items": [asdict(row) | {"data": get(lab, router, row.name)} for row in items],
    }


def assert_kept(before, after, what):
    """Every row is still there. It may have gained fields."""
    assert before, f"the release has stored nothing in {what}"
    for row in before:
        lasting = {key: value for key, value in row.items() if key not in PASSING}
        assert any(lasting.items() <= later.items() for later in after), (what, lasting)


def upgrade(lab, router):
    """It must put no file aside, as it would a damaged one."""
    lab.upgrade(router)
    assert not list((lab.folder / f"{router}.state").glob("**/*damaged*"))


@each_release
def test_a_car_and_the_ground_keep_all_that_they_stored(start, release, tmp_path):
    (key := tmp_path / "tsig.key").write_text(SECRET + "\n")
    publish = {"server": OFFICE, "key_name": "trainrouterd", "key_file": str(key)}
    sensors = {"sensors": {"gone": {"address": "198.51.100.20"}}}
    lab = start(
        "two-radios",
        releases={"a1": release, "ground": release},
        links={"wlan": {"rate": "8mbit"}, "lte": {"cut": "both"}},
        config={
            "all": sensors,
            "ground": {
                "blocks": False,
                "pool": {"networks": "100.80.0.0/20"},
                "dns": {"zone": "trains.example", "publish": publish},
            },
        },
    )
    NameServer(lab, "knot", transfers=False).build()
    routers = car, ground = "a1", "ground"
    lab.tell(car, "position", post=300, direction="down", speed_kmh=1, force=True)
    for router, other in (routers, routers[::-1]):
        lab.tell(router, "sensors", name="x1", address="198.51.100.21", title="踏切", post="1k")
        lab.tell(router, "sensors", name="gone", remove=True)
        for name in ("removed", "日誌"):
            message = client(lab, router).send(DATA, other, name=name, key=name, within="1h")
            delivered(lab, router, message)
        client(lab, other).remove(client(lab, other).inbox()[0].id)
    client(lab, ground).publish("timetable", DATA, "1h", version=7)
    assert get(lab, car, "timetable") == DATA
    wait_for_name(lab, f"@{OFFICE} pc.1234m.trains.example", LEASED)
    wait_for(lambda: lab.show(car, "media")[0]["post_m"], "a measurement with a post")

    large = client(lab, car).send(DATA * 25, ground)
    wait_for(lambda: client(lab, car).state(large.id).delivered_bytes, "a part of the message")
    lab.link("wlan", cut="both")  # so that neither can learn again what it has lost
    waiting = client(lab, ground).send(DATA, "a", within="1h")
    lab.number(car, "5M")
    before = {router: holdings(lab, router) for router in routers}
    before[car]["trains"] = [{"formation": "a", "number": "5M"}]  # each link tells it its block
    assert large.id not in [row["id"] for row in before[ground]["inbox"]]

    for router in routers:
        upgrade(lab, router)
        for store, rows in holdings(lab, router).items():
            assert_kept(before[router][store], rows, f"{router}'s {store}")
        states = [row.state for row in client(lab, router).outbox()]
        assert states[:2] == ["delivered"] * 2 and states[2] in ("waiting", "sending")
    assert 3500 < client(lab, ground).state(waiting.id).deadline_in_s < 3600
    assert 3400 < client(lab, ground).items()[0].expires_in_s < 3600

    lab.link("wlan", cut=None, rate=None)
    for sender, to, message, data in (
        (car, ground, large, DATA * 25),
        (ground, car, waiting, DATA),
    ):
        assert delivered(lab, sender, message).state == "delivered"
        assert read(lab, to, message.id) == data
        repeat = client(lab, sender).send(DATA, to, name="日誌", key="日誌", within="1h")
        assert [row.id for row in client(lab, to).inbox()] == [repeat.id, message.id]
    assert exchange(lab, "a1-pc", "office", OFFICE, b"hello") == LEASED
    wait_for_name(lab, f"@{OFFICE} pc.5m.trains.example", LEASED)
    wait_for_name(lab, f"@{OFFICE} pc.1234m.trains.example", "NXDOMAIN")


class Management(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        cars = [{"car": "コキ1", "relay": "r1"}, {"car": "コキ2", "relay": "r2"}]
        self.wfile.write(json.dumps(cars).encode())


@each_release
def test_a_freight_host_keeps_its_list_readings_and_counters_and_hears_any_relay(start, release):
    lab = start(
        freight={"trains": {"cab": 2}, "range": 1},
        config={"all": {"sensornet": {"period": "2s"}}},
        releases=dict.fromkeys(("cab", "r1", "r2"), release),
    )

    def wait_for_reading(value):
        lab.tell("r2", "readings", temp=value)
        wanted = {"car": "コキ2", "name": "temp", "value": value}.items()
        wait_for(
            lambda: any(wanted <= row.items() for row in stored_rows(lab, "cab", "readings")),
            f"the reading {value}",
            90,
        )

    lab.configure("cab", sensornet={"consist": "http://127.0.0.1:8000/list"})
    with lab.socket("cab", socket.SOCK_DGRAM, socket.AF_PACKET) as air:
        air.bind(("air", ETH_P_IP))
        with lab.inside("cab", lambda: HTTPServer(("127.0.0.1", 8000), Management)) as server:
            threading.Thread(target=server.handle_request, daemon=True).start()
            lab.upgrade("cab", release)
            wait_for_reading(41.5)
        heard = (IP(air.recv(2048)) for _ in range(100))
        frame = next(each for each in heard if UDP in each and each.src == "198.19.0.1")

    lab.stop("r1", "r1")  # so that the host has only its file to know r1's counter by
    before = stored_rows(lab, "cab", "readings")
    upgrade(lab, "cab")
    assert_kept(before, stored_rows(lab, "cab", "readings"), "the readings")
    cars = wait_for(lambda: lab.show("cab", "consist")["cars"], "the list")
    assert [car["car"] for car in cars] == ["コキ1", "コキ2"]
    with lab.socket("r1") as again:
        again.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        again.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"air")
        again.sendto(bytes(frame[UDP].payload), (frame.dst, frame.dport))
    wait_for(lambda: lab.show("cab", "radio")["frames"]["replayed"], "a replay to be refused")

    lab.start_routers("r1")
    wait_for_reading(42.5)
    upgrade(lab, "r2")  # so that an old relay stands between new ones
    wait_for_reading(43.5)


def new_control(*words):
    done = CliRunner().invoke(control.main, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@each_release
def test_its_example_configs_pass_with_the_certificates_that_it_issued(release, tmp_path):
    source, programs = releases.built(release)
    shutil.copytree(source / "config", tmp_path, dirs_exist_ok=True)
    old = str(programs / "trainrouterctl")
    run([old, "cert", "ca", str(tmp_path)])
    (tmp_path / "fleet.key").write_text("0123456789abcdef")
    examples = sorted(tmp_path.glob("**/*.toml"))
    texts = "".join(example.read_text() for example in examples)
    for words in set(re.findall(r"trainrouterctl (cert issue .*) FOLDER", texts)):
        run([old, *words.split(), str(tmp_path), "--out", str(tmp_path)])
    for file in [*tmp_path.glob("*.crt"), *tmp_path.glob("*.key")]:
        shutil.copy(file, tmp_path / "fleet")

    included = set(re.findall(r'^include = "(.*)"', texts, re.MULTILINE))
    plans = [path for path in examples if path.parent.name == "plans"]
    configs = [path for path in examples if path not in plans and path.name not in included]
    assert configs and plans
    for config in configs:
        assert f"{config.name}: good" in new_control("check", str(config))
    for plan in plans:
        assert json.loads(new_control("battery", str(plan), "--json"))
