"""explain, doctor, capture, metrics and watching."""

import json
import re
import subprocess
from itertools import islice

import pytest

from netlab import scenario
from netlab.namespaces import daemon_folder, run, wait_for
from netlab.traffic.flows import GENERAL, OFFICE, Stream
from netlab.wiring.configs import merged
from tests.lab.helpers import attempt, checked_lab, drops, links, restart
from tests.packets import CHECKOUT
from trainrouterd.api import metrics


@pytest.fixture(scope="module")
def lab():
    changes = {"couplings": [("a:high", "b:high")], "config": {"all": {"http": {}}}}
    with checked_lab(
        scenario.Scenario(**merged(scenario.load("demo").model_dump(), changes))
    ) as up:
        yield up


def explain(lab, router, packet):
    return json.loads(attempt(lab, router, f"trainrouterctl explain --json {packet}"))


def control(lab, router, *words):
    return lab.command(
        router,
        daemon_folder() / "trainrouterctl",
        "--socket",
        lab.folder / f"{router}.sock",
        *words,
    )


@pytest.mark.parametrize(
    ("router", "sender", "receiver", "source", "destination", "dscp"),
    [
        ("a1", "a1-pc", "b2-pc", "10.64.1.10", "10.65.2.10", 0),
        ("a1", "a1-pc", "a3-pc", "10.64.1.10", "10.64.3.10", 0),
        ("a3", "a1-pc", "b2-pc", "10.64.1.10", "10.65.2.10", 0),
        ("a1", "a2-pc", "office", "10.64.2.10", OFFICE, 0),
        ("a1", "a1-pc", "office", "10.64.1.10", OFFICE, 46),
        ("ground", "office", "a1-pc", OFFICE, GENERAL, 46),
    ],
)
def test_explain_tells_what_then_happens(lab, router, sender, receiver, source, destination, dscp):
    fate = explain(lab, router, f"{source} {destination} --dscp {dscp}")
    before = links(lab, router)
    delivery = Stream(lab, sender, receiver, destination, count=40, rate=400, dscp=dscp).finish()
    assert delivery.sources == {fate["source"]}
    assert fate["class"] == ("control" if dscp else None)
    used = {
        m
        for m, row in links(lab, router).items()
        if row["packets_sent"] >= before[m]["packets_sent"] + 40
    }
    assert set(fate["ports"]) - {"high"} <= used
    assert len(fate["ports"]) == (2 if dscp else 1)


@pytest.mark.parametrize("destination", ["10.66.1.10", "10.64.9.10", "10.65.9.10"])
def test_explain_names_the_drop_that_a_real_packet_meets(lab, destination):
    before = drops(lab, "a1")
    reason = explain(lab, "a1", f"10.64.1.10 {destination}")["dropped"]
    assert drops(lab, "a1")[reason] == before[reason]
    attempt(lab, "a1-pc", f"ping -n -c 1 -W 1 {destination}")
    assert drops(lab, "a1")[reason] == before[reason] + 1


def test_explain_names_drops_limits_and_bad_input(lab):
    assert explain(lab, "a1", "10.64.1.10 10.66.1.10")["dropped"] == "no_formation"
    assert explain(lab, "ground", f"{OFFICE} 100.65.1.10")["dropped"] == "no_medium"
    assert "may send 300 packets/s" in attempt(
        lab, "b2", "trainrouterctl explain 10.64.2.10 10.64.3.10"
    )
    assert "dscp" in attempt(lab, "a1", f"trainrouterctl explain 10.64.1.10 {OFFICE} --dscp 64")


def test_doctor_finds_what_is_wrong(lab):
    def findings():
        rows = json.loads(attempt(lab, "a1", "trainrouterctl doctor --json"))
        return {row["check"] for row in rows if row["verdict"] != "ok"}

    assert findings() == set()
    lab.sysctl("a1", "net.ipv4.conf.train0.rp_filter=1", "net.ipv4.ip_forward=0")
    assert findings() == {"forwarding", "rp_filter"}
    lab.sysctl("a1", "net.ipv4.conf.train0.rp_filter=2", "net.ipv4.ip_forward=1")
    lab.ip("a1", "link set lte mtu 1400")
    assert findings() == {"mtu"}
    lab.ip("a1", "link set lte mtu 1500")
    alone = (
        f"setpriv --bounding-set=-all {daemon_folder()}/trainrouterctl doctor {lab.folder}/a1.toml"
    )
    assert "CAP_NET_ADMIN is missing" in attempt(lab, "a1", alone)


def test_tcpdump_reads_a_capture(lab):
    command = control(lab, "a1", "capture", "--port", "local", "--port", "wlan", "--count", 4)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as capture:
        assert capture.stderr.readline() == b"capturing on local, wlan\n"
        Stream(lab, "a1-pc", "office", OFFICE, count=5, rate=50, dscp=46).finish()
        data = capture.communicate(timeout=30)[0]
    read = subprocess.run(["tcpdump", "-nvvr", "-"], input=data, capture_output=True, check=True)
    seen = re.findall(r"([\d.]+)\.\d+ > \S+ \[udp sum ok\]", read.stdout.decode())
    assert seen == ["10.64.1.10", GENERAL] * 2
    assert 'did you mean "wlan"' in attempt(lab, "a1", "trainrouterctl capture --port wlna")


@pytest.mark.parametrize("router", ["a1", "b2", "ground"])
def test_promtool_accepts_the_metrics(lab, router):
    attempt(lab, "b2-pc", "ping -c 1 -W 1 10.70.1.1")
    text = lab.run(router, "curl", "--fail", "http://127.0.0.1:4783/metrics")
    run(["promtool", "check", "metrics"], stdin=text)
    count = drops(lab, router)["no_formation"]
    assert f'trainrouterd_dropped_packets_total{{reason="no_formation"}} {count}.0' in text
    assert count or router != "b2"


def test_promtool_accepts_the_rules_and_their_metrics_exist():
    path = CHECKOUT / "config" / "neighbours" / "alerts.yml"
    assert "SUCCESS" in run(["promtool", "check", "rules", str(path)])
    known = {name for group in metrics.GROUPS for name, *_ in group.families}
    assert set(re.findall(r"trainrouterd_(\w+)", path.read_text())) <= known


def test_watch_prints_again(lab):
    command = control(lab, "a1", "show", "about", "--watch", "--json")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
        first, second = (json.loads(line)["uptime_s"] for line in islice(watch.stdout, 0, 3, 2))
        watch.terminate()
    assert second > first


def test_a_link_that_the_ground_has_forgotten_stays_in_its_metrics(start):
    lab = start("two-radios", config={"ground": {"http": {}}})
    restart(lab, "ground", patch="import trainrouterd.ritp.link.peer as p; p.FORGET_AFTER_S = 3")

    def metric(name):
        text = lab.run("ground", "curl", "--fail", "http://127.0.0.1:4783/metrics")
        return float(
            text.split(f'\ntrainrouterd_link_{name}{{medium="lte",peer="a1"}}')[1].split()[0]
        )

    wait_for(lambda: metric("up"), "the link")
    sent = metric("sent_bytes_total")
    lab.link("lte", cut="both")
    wait_for(lambda: "lte" not in links(lab, "ground"), "the link to be forgotten")
    assert metric("up") == 0 and metric("sent_bytes_total") >= sent > 0
    sent = metric("sent_bytes_total")
    lab.link("lte", restore=True)
    wait_for(lambda: metric("up"), "the link's return")
    assert metric("sent_bytes_total") > sent
