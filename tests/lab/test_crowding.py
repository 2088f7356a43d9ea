"""Whatever one terminal or one file does to a router, the train stays whole."""

import os
import resource
import socket
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from netlab.namespaces import wait_for
from netlab.traffic.flows import Stream
from tests.formation.test_querier import old, report
from tests.ground.test_dns_bounds import POINTER, QUESTION, header
from tests.lab.helpers import attempt, dig, pings
from tests.position.lines import segment, write
from trainrouterd.formation.igmp import Kind

TOKEN = "0123456789abcdef0123"
ROUTER, HTTP = "10.64.2.1", 4783


def descriptors(pid):
    return {int(each.name) for each in Path(f"/proc/{pid}/fd").iterdir()}


def send_igmp(lab, source, messages):
    with lab.socket("a1-pc", socket.SOCK_RAW, proto=socket.IPPROTO_IGMP) as raw:
        raw.bind((source, 0))
        for message in messages:
            raw.sendto(message, ("224.0.0.22", 0))


def test_one_hosts_igmp_leaves_room_for_anothers(start):
    lab = start(formations={"a": {"cars": [1]}})
    lab.ip("a1-pc", "addr add 10.64.1.99/24 dev eth0")
    groups = {f"239.2.0.{n}" for n in range(250)}
    joins = [old(0x16, group) for group in groups]
    send_igmp(lab, "10.64.1.99", [report(Kind.BLOCK, *["10.9.9.9"] * 300)] * 250)
    send_igmp(lab, "10.64.1.10", joins)
    wait_for(
        lambda: groups <= {row["group"] for row in lab.show("a1", "multicast")["groups"]},
        "every group to be joined",
    )


def test_a_crowded_router_goes_on_routing_answering_and_coupling(start):
    names = {"dns": {"zone": "trains.test"}, "hosts": {"pc": "10.64.1.10"}}
    lab = start(
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1]}},
        line={"length": "5km"},
        config={"a2": names},
    )
    lab.write("token", TOKEN)
    lab.configure("a2", http={"listen": f"{ROUTER}:{HTTP}", "token_file": "token"})
    lab.stop("a2", "a2")
    daemon = lab.programs("a2") / "trainrouterd", "--config", lab.folder / "a2.toml"
    lab.start("a2", "a2", "prlimit", "--nofile=300:400", *daemon)
    wait_for(lambda: "a2, a car" in attempt(lab, "a2", "trainrouterctl show about"), "a2 to start")
    lab.settle()
    pid = lab.pid("a2", "a2")
    assert resource.prlimit(pid, resource.RLIMIT_NOFILE) == (400, 400)

    stream = Stream(lab, "a1-pc", "a2-pc", "10.64.2.10", count=10**6, rate=100)
    with ExitStack() as crowd:
        for port in [HTTP, 53] * 250:
            crowd.enter_context(lab.socket("a2-pc", socket.SOCK_STREAM)).connect((ROUTER, port))
        with lab.socket("a2-pc") as asking:
            asking.settimeout(30)
            query = header(10_001, 0, 0, 0) + QUESTION + (POINTER + b"\0\1\0\1") * 10_000
            asking.sendto(query, (ROUTER, 53))
            assert len(asking.recv(65535)) == 12
        curl = f"curl -s -H 'Authorization: Bearer {TOKEN}' http://{ROUTER}:{HTTP}/v1/about"
        assert '"name": "a2"' in attempt(lab, "a2-pc", curl)
        assert dig(lab, "a2-pc", "+tcp pc") == dig(lab, "a2-pc", "pc") == "10.64.1.10"
        assert len(descriptors(pid)) < 200

    write(lab.folder, segment(*range(0, 40_000, 2)), name="long")
    reloaded = lab.reload("a2", position={"lines": ["line.geojson", "long.geojson"]})
    assert "position: new line files" in reloaded["applied"]
    assert lab.tell("a2", "position", line="long", post="39k", force=True)["line"] == "long"
    assert not stream.finish(now=True).lost

    held = descriptors(pid)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (next(n for n in count() if n not in held), 400))
    with socket.socket(socket.AF_UNIX) as waiting:
        waiting.connect(os.fspath(lab.folder / "a2.sock"))
        waiting.sendall(b'{"show": "about"}\n')
        lab.couple("a:high", "b:low")
        wait_for(lambda: pings(lab, "a1-pc", "10.65.1.10"), "the coupling to carry packets")
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (400, 400))
        waiting.settimeout(30)
        assert b'"name": "a2"' in waiting.recv(4096)
