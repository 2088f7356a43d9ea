"""The dissector, under tshark, on what real routers send."""

import json
import random
import subprocess

from scapy.layers.inet import IP, UDP
from scapy.utils import rdpcap, wrpcap

from netlab.namespaces import wait_for
from tests.lab.helpers import NO_OFFLOADS, exchange
from tests.packets import CHECKOUT

SCRIPT = f"lua_script:{CHECKOUT}/wireshark/trainrouterd.lua"
FIELDS = """
intercar.kind intercar.formation intercar.car intercar.train_number intercar.priority intercar.parts
intercar.number intercar.newest ip.dst lending.kind lending.port ritp.kind ritp.counter
dtls.handshake.type carnote.car carzone.tag intercar.unreadable _ws.lua.error
""".split()  # noqa: SIM905


def dissected(path):
    options = [word for field in FIELDS for word in ("-e", field)]
    command = ["tshark", "-n", "-X", SCRIPT, "-r", path, "-T", "json", *options]
    output = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    found = [each["_source"]["layers"] for each in json.loads(output.decode(errors="replace"))]
    rows = [{field: ",".join(layers.get(field, ())) for field in FIELDS} for layers in found]
    assert not any(row["_ws.lua.error"] for row in rows)
    return rows


def test_it_reads_cables_and_radios_and_survives_damage(start, tmp_path):
    lab = start(
        formations={"a": {"cars": [1, 2], "mtu": 1500, "number": "回1234M"}},
        links={"lte1": {"router": "a1"}, "lte2": {"router": "a2"}},
        zones={"cctv": {"network": "192.168.CAR.0/24"}},
        config={"all": NO_OFFLOADS | {"classes": {"all": {"priority": 3}}}},
    )
    capture = "tcpdump", "-i", "any", "-U", "--immediate-mode", "-Z", "root", "-w"
    lab.start("a1", "tcpdump", *capture, path := tmp_path / "a1.pcap", "udp")
    wait_for(lambda: "listening" in lab.log("tcpdump").read_text(), "tcpdump")
    lab.stop("a1", "a1")
    lab.start_routers("a1")
    lab.settle()
    for size in (100, 1472):
        exchange(lab, "a1-pc", "a2-pc", "10.64.2.10", bytes(size))
    exchange(lab, "a1-cctv", "a2-cctv", "192.168.2.10", b"picture")
    wait_for(lambda: all(lab.show(r, "trains")[0]["block"] for r in ("a1", "a2")), "health notes")
    lab.stop("a1", "tcpdump")
    rows = dissected(path)

    def values(field, **where):
        wanted = {key.replace("_", "."): value for key, value in where.items()}
        return {row[field] for row in rows if wanted.items() <= row.items()} - {""}

    assert not values("intercar.unreadable")
    assert values("intercar.kind") >= {"1", "4", "6", "9", "10"}
    assert (values("intercar.formation"), values("intercar.car")) == ({"a"}, {"1", "2"})
    assert (values("intercar.train_number"), values("intercar.parts")) == ({"回1234M"}, {"2"})
    assert values("intercar.priority", intercar_kind="4", ip_dst="10.64.2.10") == {"3"}
    assert len(values("carzone.tag", ip_dst="10.127.0.0,10.64.2.10")) == 1
    assert values("intercar.newest") & values("intercar.number")
    assert values("lending.port", ritp_kind="2") == {"4780"}
    assert {"1", "3"} <= values("dtls.handshake.type", ritp_kind="1")
    assert "1" in values("ritp.counter")
    assert "1,2" in values("carnote.car")

    chance, real = random.Random(1), [each[UDP] for each in rdpcap(str(path)) if UDP in each]
    damaged = []
    for datagram in chance.choices(real, k=2000):
        data = bytearray(bytes(datagram.payload)[: chance.choice([chance.randrange(1, 60), 2000])])
        data[chance.randrange(min(40, len(data)))] = chance.choice([0, 1, 9, 255])
        damaged.append(
            IP(dst="192.0.2.1", src="192.0.2.2")
            / UDP(sport=9999, dport=datagram.dport)
            / bytes(data)
        )
    wrpcap(str(tmp_path / "damaged.pcap"), damaged)
    assert any(row["intercar.unreadable"] for row in dissected(tmp_path / "damaged.pcap"))
