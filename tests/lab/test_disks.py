"""Full, read-only and damaged disks, under real daemons."""

import io
import shutil
import signal
from ipaddress import IPv4Network

import pytest

from netlab.experiments.messages import client, delivered
from netlab.namespaces import daemon_folder, wait_for
from netlab.traffic.flows import OFFICE
from tests.lab.fleet import each_release
from tests.lab.helpers import exchange, pings
from trainrouterd.client import FullError, UserError

POOL = {"blocks": False, "pool": {"networks": "100.80.0.0/20"}}
FLEET_STORES = "coverage", "signals", "renewals", "reports"
HARM = {
    "full": ("cat /dev/zero >$S/filler || true", "rm $S/filler"),
    "read-only": ("mount -o remount,ro $S", "mount -o remount,rw $S"),
    "a file": ("mv $S/state $S/away; touch $S/state", "rm $S/state; mv $S/away $S/state"),
    "later": (
        "for f in $(find $S -name '*.sqlite'); do cp $f $f.1;"
        " printf '\\2' | dd of=$f bs=1 seek=63 conv=notrunc; cp $f $f.2; done",
        "for f in $(find $S -name '*.2'); do f=${f%.2}; cmp $f $f.2; mv $f.1 $f; done",
    ),
}


class Disk:
    """A small tmpfs for a router's state. Only its daemon and one idle process have it mounted."""

    def __init__(self, lab, router):
        self.lab, self.router, self.path = lab, router, lab.folder / f"{router}.disk"
        self.path.mkdir()
        lab.stop(router, router)
        lab.configure(router, state_dir=str(self.path / "state"), http={})
        mount = 'mount -t tmpfs -o size=20m tmpfs "$0" && touch "$0.ready" && exec sleep 600'
        lab.start(router, f"{router}-disk", "sh", "-c", mount, self.path)
        wait_for((lab.folder / f"{router}.disk.ready").exists, "the disk")
        self._holder = lab.pid(router, f"{router}-disk")
        self.run(f"cp -a {lab.folder}/{router}.state $S/state || true")

    def run(self, script):
        enter = "nsenter", "--mount", "--target", self._holder
        return self.lab.run(self.router, *enter, "sh", "-ec", f"S={self.path}; {script}")

    def start(self):
        lab, router = self.lab, self.router
        daemon = daemon_folder() / "trainrouterd", "--config", lab.folder / f"{router}.toml"
        lab.fork(router, router, *daemon, mounts_of=self._holder)
        wait_for(lambda: lab._answers(router), f"{router} to start", 90)

    def failing(self):
        lines = self.lab.run(self.router, "curl", "-sf", "http://127.0.0.1:4783/metrics")
        rows = [line for line in lines.splitlines() if line.startswith("trainrouterd_store_ok")]
        assert rows
        return {row.split('"')[1] for row in rows if row.endswith(" 0.0")}

    def mend(self, script):
        self.run(script)
        wait_for(lambda: not self.failing(), f"{self.router} to recover")


def trains(lab, router="ground"):
    return {row["formation"]: row for row in lab.show(router, "trains")}


def block_in_use(lab, formation):
    wait_for(lambda: pings(lab, f"{formation}1-pc", OFFICE), f"{formation} to get through", 60)
    source = exchange(lab, f"{formation}1-pc", "office", OFFICE, b"hello")
    return str(IPv4Network((source, 22), strict=False))


@pytest.mark.parametrize("fault", HARM)
def test_every_router_starts_routes_warns_and_catches_up(start, fault):
    lab = start(
        formations={"a": {"cars": [1, 2], "number": "1M"}},
        waysides=["w1"],
        links={"wlan": {"router": "a1", "to": "w1"}, "fibre": {"router": "w1"}},
        config={"w1": {"blocks": False}, "ground": POOL},
    )
    lab.tell("w1", "sensors", name="early", address="198.18.1.20")
    lab.stop("ground", "ground")
    waiting = client(lab, "a1").send(b"early", "ground")
    disks = [Disk(lab, router) for router in ("a2", "a1", "w1", "ground")]
    for disk in disks:
        disk.run(HARM[fault][0])
        disk.start()
    block_in_use(lab, "a")
    wait_for(lambda: pings(lab, "a2-pc", OFFICE), "the other car")
    for disk in disks:
        assert disk.failing() and "WARNING cannot write" in lab.log(disk.router).read_text()

    lab.number("a2", "2M")
    lab.number("a2", "3M")
    lab.tell("w1", "sensors", name="late", address="198.18.1.21")
    wait_for(lambda: trains(lab)["a"]["number"] == "3M", "the number to reach the ground")
    with pytest.raises(UserError, match=r"full|read-only|not a folder|later release"):
        client(lab, "a1").send(b"refused", "ground")

    for disk in disks:
        disk.mend(HARM[fault][1])
    assert delivered(lab, "a1", waiting).state == "delivered"
    assert [row.id for row in client(lab, "ground").inbox()] == [waiting.id]
    for disk in disks:
        lab.kill(disk.router)
    for disk in (disks[0], disks[3]):
        disk.start()
        assert trains(lab, disk.router)["a"]["number"] == "3M"
    assert trains(lab)["a"]["block"] == "100.80.0.0/22"
    disks[2].start()
    assert {row["name"] for row in lab.show("w1", "sensors")} == {"early", "late"}


def test_a_disk_that_fills_lets_messages_be_removed_and_new_trains_in(start):
    lab = start(
        formations={name: {"cars": [1]} for name in "ab"},
        links={"lte": {"router": "a1"}, "lte2": {"router": "b1", "cut": "both"}},
        config={"ground": POOL},
    )
    (disk := Disk(lab, "ground")).start()
    car, centre = client(lab, "a1"), client(lab, "ground")
    sent = [delivered(lab, "a1", car.send(b"%d" % n, "ground")) for n in range(4)]
    fill = "cat /dev/zero >>$S/filler || true"

    def all_warn():
        disk.run(fill)  # again and again, since a checkpoint gives some room back
        return disk.failing() == {"media", "messages", "sensors", "trains", *FLEET_STORES}

    wait_for(all_warn, "warnings")
    with pytest.raises(FullError):
        centre.send(b"refused", "a")
    waiting = car.send(b"waits", "ground")
    lab.link("lte2", cut=None)
    block = block_in_use(lab, "b")
    assert block != block_in_use(lab, "a")

    lab.link("lte2", cut="both")
    for count, stop in enumerate((None, signal.SIGKILL, signal.SIGTERM), start=1):
        disk.run(fill)
        centre.remove(sent[count - 1].id)
        if stop:
            lab.stop("ground", "ground", stop)
            disk.run(fill)
            disk.start()
        assert [row.id for row in centre.inbox()] == [each.id for each in sent[count:]]
    assert trains(lab)["b"]["block"] == block
    centre.read(sent[3].id, data := io.BytesIO())
    assert data.getvalue() == b"3"

    disk.mend("rm $S/filler")
    delivered(lab, "a1", waiting)
    assert [row.id for row in centre.inbox()] == [sent[3].id, waiting.id]


@each_release
def test_after_damage_to_every_file_no_train_loses_its_block_to_another(start, release):
    """a and b are out of contact, and a returns by a wayside router. c does not state its block."""
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}, "c": {"cars": [1, 2], "number": "1M"}},
        releases={"c1": release},
        waysides=["w1"],
        links={
            "wlan": {"router": "a1", "to": "w1"},
            "fibre": {"router": "w1"},
            "lte": {"router": "b1"},
            "lte2": {"router": "c1"},
        },
        config={"w1": {"blocks": False}, "ground": POOL},
    )
    before = {name: row["block"] for name, row in trains(lab).items()}
    for link in ("lte", "wlan"):
        lab.link(link, cut="both")
    for router in ("ground", "w1", "c2"):
        lab.kill(router)
        shutil.rmtree(lab.folder / f"{router}.state/leases", ignore_errors=True)
        for path in (lab.folder / f"{router}.state").glob("*.sqlite*"):
            path.write_text(path.name * 500)
    lab.start_routers("ground", "w1", "c2")
    assert block_in_use(lab, "c") not in (before["a"], before["b"])
    wait_for(lambda: trains(lab, "c2")["c"]["number"] == "1M", "the car to learn its number again")
    for link, formation in (("lte", "b"), ("wlan", "a")):
        lab.link(link, restore=True)
        assert block_in_use(lab, formation) == before[formation]
    for router in ("ground", "c2"):
        for ending in ("", "-wal"):
            kept = lab.folder / f"{router}.state/trains.damaged{ending}"
            assert kept.read_text() == f"trains.sqlite{ending}" * 500


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_freight_train_goes_on_and_its_readings_are_stored_later(start, fault):
    often = {"all": {"sensornet": {"period": "2s"}}}
    lab = start(freight={"trains": {"cab": 2}, "sensors": [2]}, config=often)
    disks = [Disk(lab, node) for node in ("s2", "r1", "r2", "cab")]
    for disk in disks:
        disk.run(HARM[fault][0])
        disk.start()
        assert disk.failing() == {"sensornet"}
    for value in (1, 2):
        lab.tell("s2", "readings", temp=value)
        last = lambda v=value: lab.show("cab", "consist")["cars"][1]["values"] == {"temp": v}  # noqa: E731
        wait_for(last, "the reading", 90)
    for disk in disks:
        disk.mend(HARM[fault][1])
    wait_for(lambda: [r["value"] for r in lab.show("cab", "readings")] == [2, 1], "them to be kept")
