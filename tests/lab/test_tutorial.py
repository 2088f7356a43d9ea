"""Runs the commands of docs/tutorial.md. Each box has its own network, /etc, /run and /var/lib.

office -- [ground] ~~ [car1] == [car2] -- pc
  recorder --'                  '-- camera
"""

import re
from pathlib import Path

import pytest

from netlab.namespaces import Namespaces, daemon_folder, wait_for
from tests.lab.helpers import attempt, lab_name
from tests.packets import CHECKOUT

CABLES = [
    ("office eth0", "ground eth0"),
    ("ground eth1", "car1 wwan0"),
    ("car1 eth2", "car2 eth1"),
    ("car2 eth0", "pc eth0"),
    ("car2 eth3", "camera eth0"),
    ("ground eth3", "recorder eth0"),
    ("car1 eth0", "spare eth0"),
    ("car1 eth1", "spare eth1"),
    ("car2 eth2", "spare eth2"),
]
ALREADY_ONLINE = {
    "office": ("eth0", "198.51.100.10/24"),
    "ground": ("eth1", "203.0.113.1/24"),
    "car1": ("wwan0", "203.0.113.2/24"),
}
PREAMBLE = r"""
set -e
boxes=$1 box=$1/$2
mount --bind /etc "$box/real-etc"
mount --bind "$box/etc" /etc
mount --bind "$box/run" /run
mount --bind "$box/lib" /var/lib
cd "$box"
PATH=$3:$PATH
apt() { mkdir /etc/trainrouterd /run/trainrouterd; sysctl -qw net.ipv4.ip_forward=1; }
scp() { cp $(printf '%s\n' "$@" | sed -E "s|^(\w+):|$boxes/\1|"); }
systemctl() {
    if [ "$1" = restart ]; then
        kill "$(cat "$box/pid")"
        while grep -qs . "/proc/$(cat "$box/pid")/cmdline"; do sleep 0.1; done
        rm "$box/log"
    fi
    setsid trainrouterd --config /etc/trainrouterd/trainrouterd.toml </dev/null >"$box/log" 2>&1 &
    echo $! >"$box/pid"
    until grep -qs "is routing" "$box/log"; do kill -0 $!; sleep 0.1; done
}
"""


@pytest.fixture
def lab(tmp_path):
    spaces = Namespaces(lab_name())
    try:
        spaces.create(boxes := {end.split()[0] for cable in CABLES for end in cable})
        for (near, port), (far, far_port) in (map(str.split, cable) for cable in CABLES):
            peer = f"peer name {far_port} netns {spaces.full_name(far)}"
            spaces.ip(near, f"link add {port} type veth {peer}")
        for box, (port, address) in ALREADY_ONLINE.items():
            spaces.ip(box, f"address add {address} dev {port}", f"link set {port} up")
        for box in boxes:
            spaces.ip(box, "link set lo up")
            for folder in ("real-etc", "etc", "run", "lib"):
                (tmp_path / box / folder).mkdir(parents=True)
            for name in {path.name for path in Path("/etc").iterdir()} - {"trainrouterd"}:
                (tmp_path / box / "etc" / name).symlink_to(tmp_path / box / "real-etc" / name)
        yield spaces
    finally:
        spaces.destroy()
        print(*(path.read_text() for path in tmp_path.glob("*/log")))


def test_it_leads_to_a_train_that_is_reachable_by_name_and_has_a_zone(lab, tmp_path):
    text = (CHECKOUT / "docs" / "tutorial.md").read_text()
    steps = re.findall(r"^```sh\n# on (.+?)\n(.+?)```", text, re.DOTALL | re.MULTILINE)
    assert len(steps) == text.count("```sh")
    trials = []

    def try_out(box, line):
        command, _, remark = line.partition("# ")
        expected = remark.removeprefix("prints ") or " 0% packet loss"
        if remark == "fails":
            assert "100% packet loss" in attempt(lab, box, command)
        else:
            wait_for(lambda: expected in attempt(lab, box, command), line)
        trials.append(line)

    for boxes, commands in steps:
        setting_up, *questions = re.split(r"\n(?=ping|dig)", commands.strip())
        for box in boxes.split(" and "):
            lab.run(box, "bash", "-c", PREAMBLE + setting_up, "-", tmp_path, box, daemon_folder())
            for line in questions:
                try_out(box, line)
    assert len(trials) == 5
