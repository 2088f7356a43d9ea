"""Messages and items, through the commands, curl and the Python client."""

import hashlib
import io
import json
import random
import shutil
from contextlib import suppress

import pytest
from openapi_spec_validator import validate

from netlab.experiments import messages
from netlab.experiments.messages import client, delivered
from netlab.namespaces import wait_for
from tests.lab.helpers import attempt, checked_lab, links
from trainrouterd.client import Client, FullError, NotFoundError, UserError

API = "http://127.0.0.1:4783"
DATA = random.Random(1).randbytes(300_000)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "log.bin").write_bytes(DATA)
    return tmp_path / "log.bin"


def get(lab, router, name, **options):
    client(lab, router).get(name, data := io.BytesIO(), **options)
    return data.getvalue()


def test_bulk_waits_for_the_wlan_unless_its_deadline_needs_lte(start):
    lab = start("test-line")
    for way in messages.WAYS:
        spare = messages.bulk(lab, way, False, 4)
        assert (spare["state"], "lte" in spare["media"]) == ("delivered", False)
        assert spare["lte_megabytes"] < 0.2 and "time to spare" in spare["why"]
    tight = messages.bulk(lab, "down", True, 2)
    assert (tight["state"], tight["media"]) == ("delivered", ["lte"])


def test_each_accepted_message_arrives_once_through_kills_and_cuts(start):
    result = messages.through_faults(start("two-radios"), 200, 4)
    assert (result["accepted"], result["missing"], result["extra"]) == (200, 0, 0)


def test_a_message_resumes_after_a_restart_of_either_end(start):
    lab = start("two-radios", links={"wlan": {"rate": "10mbit"}})
    message = client(lab, "a1").send(DATA * 20, "ground")
    for victim, share in (("ground", 0.3), ("a1", 0.6)):
        mark = share * message.size
        wait_for(lambda at=mark: client(lab, "a1").state(message.id).delivered_bytes > at, "data")
        lab.kill(victim)
        lab.start_routers(victim)
    assert delivered(lab, "a1", message).state == "delivered"
    assert links(lab, "a1")["wlan"]["bytes_sent"] < 0.7 * message.size


def test_the_commands_send_list_read_and_remove(start, file, tmp_path):
    lab = start("two-radios")
    sent = attempt(lab, "ground", f"trainrouterctl send {file} --to a1 --now --wait --name ../../x")
    assert "delivered" in sent and "lte, wlan" in sent
    assert hashlib.sha256(DATA).hexdigest() in attempt(lab, "a1", "trainrouterctl inbox")
    [row] = json.loads(attempt(lab, "a1", "trainrouterctl inbox --json"))
    assert (row["sender"], row["name"], row["urgent"]) == ("ground", "../../x", True)
    attempt(lab, "a1", f"trainrouterctl inbox read {row['id']} -o {tmp_path}/copy")
    assert (tmp_path / "copy").read_bytes() == DATA
    attempt(lab, "a1", f"trainrouterctl inbox remove {row['id']}")
    assert "is empty" in attempt(lab, "a1", "trainrouterctl inbox")
    assert not list((lab.folder / "a1.state").glob("**/in-*")) + list(lab.folder.glob("**/x"))
    assert "is not a time" in attempt(lab, "a1", f"trainrouterctl send {file} --to x --within 5")


def test_a_price_is_kept_to_and_a_missed_deadline_is_reported(start):
    lab = start("two-radios", links={"wlan": {"cut": "both"}})
    router = client(lab, "a1")
    message = router.send(DATA, "ground", within="1s", max_cost=0.1)
    stray = router.send(b"", "nowhere", within="now")
    late = wait_for(lambda: (state := router.state(message.id)).late and state, "the deadline")
    assert (late.why, late.cost) == ("on lte it would cost 0.3, and may cost 0.1", 0)
    assert "has missed its deadline" in lab.log("a1").read_text()
    wait_for(lambda: router.state(stray.id).why == "nowhere does not answer", "the reason")
    assert router.cancel(stray.id).state == "cancelled"
    lab.link("wlan", cut=None)
    ended = delivered(lab, "a1", message)
    assert (ended.state, ended.late, ended.media) == ("delivered", True, ["wlan"])


def test_a_full_quota_or_disk_refuses_new_messages_and_harms_no_old_one(start):
    lab = start("two-radios", config={"ground": {"messages": {"quota": "500 kB"}}})
    router, centre = client(lab, "a1"), client(lab, "ground")
    small_disk = "mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", lab.folder / "a1.state/messages"
    small_disk[-1].mkdir()
    lab.run("a1", "nsenter", "--mount", "--target", lab.pid("a1", "a1"), *small_disk)
    first = delivered(lab, "a1", router.send(DATA, "ground"))
    second = router.send(DATA, "ground")
    wait_for(lambda: "do not fit the quota" in (router.state(second.id).why or ""), "the refusal")
    with pytest.raises(FullError, match="quota"):
        centre.send(DATA, "a")
    with pytest.raises(FullError, match="disk"):
        router.send(DATA * 30, "ground")
    centre.read(first.id, data := io.BytesIO())
    assert data.getvalue() == DATA
    centre.remove(first.id)
    assert delivered(lab, "a1", second).state == "delivered"


def test_curl_and_the_client_use_http_as_it_is_described(start, file):
    lab = start("two-radios", config={"all": {"http": {}}})
    validate(json.loads(lab.run("a1", "curl", "-sf", f"{API}/v1/openapi.json")))
    sent = lab.run("a1", "curl", "-sf", "--data-binary", f"@{file}", f"{API}/v1/outbox?to=ground")
    assert "did you mean" in attempt(lab, "a1", f"curl -s -d x {API}/v1/outbox?to=a&withn=1s")
    assert "takes one value" in attempt(lab, "a1", f"curl -s -d x {API}/v1/outbox?to=ground&to=w1")

    def on_the_ground():
        centre, data = Client(API), io.BytesIO()
        [arrived] = wait_for(centre.inbox, "the message")
        assert centre.read(json.loads(sent)["id"], data) == arrived and data.getvalue() == DATA
        assert centre.inbox(after=arrived.serial) == []
        assert centre.publish("../時刻表 ?#", b"09:15", "1h").version == 1
        with pytest.raises(NotFoundError):
            centre.state("0")

    lab.inside("ground", on_the_ground)
    assert lab.inside("a1", lambda: Client(API).get("../時刻表 ?#", io.BytesIO())).size == 5


def test_trains_asking_one_wayside_router_cause_one_transfer_from_the_centre():
    with checked_lab(messages.ten_trains()) as lab:
        result = messages.one_item(lab)
    assert (result["intact"], result["transfers"]) == (10, {"ground": 1, "w1": 10})
    assert result["packets_from_centre"] < 1400


def test_items_expire_make_room_and_come_only_from_their_publishers(file):
    plan = messages.ten_trains(2)
    plan.config |= {
        "cars": {"messages": {"cache": "400 kB"}},
        "ground": {"publishers": {"a/*": "a"}},
    }
    with checked_lab(plan) as lab:
        centre = client(lab, "ground")
        centre.publish("brief", b"25 km/h", "3s")
        assert get(lab, "a1", "brief") == b"25 km/h"

        publish = f"trainrouterctl publish a/log {file} --to ground"
        assert "b may not publish a/log" in attempt(lab, "b1", publish)
        assert "delivered" in attempt(lab, "a1", publish)
        with pytest.raises(UserError, match="may not publish"):
            centre.publish("a/log", b"", "1h")
        assert get(lab, "b1", "a/log") == DATA

        centre.publish("map", DATA, "1h")
        assert get(lab, "b1", "map") == DATA
        assert [item.name for item in client(lab, "b1").items()] == ["map"]
        centre.publish("map", b"new", "1h")
        assert (get(lab, "b1", "map"), get(lab, "b1", "map", min_version=2)) == (DATA, b"new")
        with pytest.raises(UserError, match="has had version 2"):
            centre.publish("map", b"old", "1h", version=1)

        wait_for(lambda: "brief" not in [item.name for item in centre.items()], "its end")
        with pytest.raises(NotFoundError, match="no fresh item brief"):
            get(lab, "a1", "brief")
        lab.kill("ground")
        assert attempt(lab, "a1", "trainrouterctl get map") == "new"


def two_trains(start, **settings):
    radios = {"lte-a": {"router": "a1"}, "lte-b": {"router": "b1"}}
    return start(formations={name: {"cars": [1]} for name in "ab"}, links=radios, **settings)


def test_each_recipient_gets_it_or_is_refused_aloud(start, file):
    lab = two_trains(start)
    lab.number("a1", "1234M")
    wait_for(lambda: lab.show("ground", "trains")[0]["number"], "the ground to hear the number")
    astray = client(lab, "a1").send(b"hello", "b")
    send = f"trainrouterctl send {file} --to 1234m --to b --key k"
    rows = json.loads(attempt(lab, "ground", f"{send} --wait --json"))
    assert [(row["to"], row["state"]) for row in rows] == [("a", "delivered"), ("b", "delivered")]
    again = attempt(lab, "ground", f"{send} --to 5M")
    assert "not accepted for 5M: to: no train runs as 5M now" in again
    assert len(client(lab, "ground").outbox()) == 2
    for car in ("a1", "b1"):
        assert [row.sha256 for row in client(lab, car).inbox()] == [rows[0]["sha256"]]
    assert "has been heard of yet" in attempt(lab, "ground", f"trainrouterctl send {file} --to c")
    assert "a train can send only" in attempt(lab, "a1", f"trainrouterctl send {file} --to 1234M")
    assert "b is a train" in delivered(lab, "a1", astray).why

    lab.link("lte-a", rate="500kbit")
    large = client(lab, "a1").send(DATA * 30, "ground")
    wait_for(lambda: client(lab, "a1").state(large.id).delivered_bytes, "a part to come")
    [part] = json.loads(attempt(lab, "ground", "trainrouterctl inbox --partial --json"))
    assert (part["id"], part["sender"], part["size"]) == (large.id, "a", large.size)
    assert large.id in attempt(lab, "ground", "trainrouterctl inbox")
    assert json.loads(attempt(lab, "ground", "trainrouterctl inbox --json")) == []
    client(lab, "a1").cancel(large.id)
    wait_for(lambda: not client(lab, "ground").partial(), "its room to be freed")


def test_certificates_and_lists_pass_full_quotas_of_every_kind(start, tmp_path):
    def fill(router):
        for size in (100_000, 1):
            with suppress(FullError):
                while True:
                    client(lab, router).send(bytes(size), "away")

    def column(field):
        return {row["router"]: row[field] for row in lab.show("ground", "certificates")}

    def cert(words):
        return attempt(lab, "ground", f"trainrouterctl cert {words}")

    spent = {"media": {"lte-a": {"quota": "1 kB/month", "quota_priority": 0}}}
    lab = two_trains(start, config={"all": {"messages": {"quota": "250 kB", "cache": "1 kB"}}})
    lab.reload("a1", **spent)
    for path in (*lab.folder.glob("*.crt"), lab.folder / "ca.key"):
        shutil.copy(path, tmp_path)
    for router in ("a1", "ground"):
        fill(router)
    wait_for(lambda: len(column("state")) == 3, "the reports")
    wait_for(lambda: links(lab, "ground")["lte-a"]["worst_priority"] == 0, "the quota to be spent")
    cert("renew a1")
    wait_for(lambda: column("state")["a1"] == "requested", "the request")
    cert(f"collect -o {tmp_path}/asked.pem")
    cert(f"sign {tmp_path}/asked.pem --ca {tmp_path} -o {tmp_path}/signed.pem")
    cert(f"revoke b1 --ca {tmp_path}")
    cert(f"publish {tmp_path}/signed.pem {tmp_path}/ca.crl")
    wait_for(lambda: column("has_revocations")["a1"], "the list")
    wait_for(lambda: column("state")["a1"] == "good", "the certificate")
