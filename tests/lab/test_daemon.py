"""Starting, failing to start, and stopping."""

import json
import socket
import subprocess

import pytest

from netlab import scenario
from netlab.lab import Lab
from netlab.namespaces import daemon_folder, wait_for
from netlab.traffic.flows import GENERAL
from tests.lab.helpers import attempt, checked_lab, pings


@pytest.fixture
def lab():
    with checked_lab(scenario.load("two-radios"), Lab) as lab:
        yield lab


def network_of(lab, host):
    return [
        lab.run(host, "ip", "-4", *what.split())
        for what in ("-brief address", "route show table all")
    ]


def failed_start(lab, host, *wrapper):
    command = *wrapper, daemon_folder() / "trainrouterd", "--config", lab.folder / f"{host}.toml"
    done = subprocess.run(lab.command(host, *command), capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr


def test_sigterm_removes_what_the_daemon_made(lab):
    lab.stop("a1", "a1")
    assert "train0" not in "".join(network_of(lab, "a1"))
    assert not (lab.folder / "a1.sock").exists()
    assert lab.run("a1", "sysctl", "-n", "net.ipv6.conf.low.accept_dad") == "1\n"


def test_a_start_that_fails_at_a_route_leaves_nothing(lab):
    lab.stop("a1", "a1")
    lab.ip("a1", "route add 198.51.100.0/24 dev lan")
    before = network_of(lab, "a1")
    assert "ritp.routes: cannot route 198.51.100.0/24" in failed_start(lab, "a1")
    assert network_of(lab, "a1") == before


def test_a_start_that_fails_at_a_socket_leaves_nothing(lab):
    lab.stop("ground", "ground")
    before = network_of(lab, "ground")
    with lab.socket("ground") as squatter:
        squatter.bind(("", 4780))
        assert "media.lte.listen: cannot open its socket" in failed_start(lab, "ground")
    assert network_of(lab, "ground") == before


def test_a_second_daemon_leaves_the_first_alone(lab):
    assert "an interface named train0 exists" in failed_start(lab, "a1")
    assert lab.show("a1", "links")
    assert pings(lab, "office", GENERAL)


def test_without_privilege_it_says_so(lab):
    lab.stop("a1", "a1")
    assert "run as root" in failed_start(lab, "a1", "setpriv", "--bounding-set=-all")


def test_a_start_after_sigkill_copes_with_what_was_left(lab):
    lab.kill("a1")
    assert (lab.folder / "a1.sock").exists()
    lab.start_routers("a1")
    wait_for(lambda: pings(lab, "office", GENERAL), "traffic")


def test_it_ends_if_its_device_is_taken_away(lab):
    lab.ip("a1", "link del train0")
    wait_for(lambda: not lab.pid("a1", "a1"), "the daemon to end")
    assert "removed the device" in lab.log("a1").read_text()


def test_the_control_socket_survives_nonsense(lab):
    for request in (b"\n", b"[" * 3000 + b"\n", b"x" * 10_000 + b"\n", b'{"show": 1}\n', b"\xff\n"):
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(lab.folder / "a1.sock"))
            control.sendall(request)
            assert "error" in json.loads(control.makefile().readline())
    control = f"{daemon_folder()}/trainrouterctl --socket {lab.folder}/ground.sock"
    assert "has no 'formation' to show" in attempt(lab, "ground", f"{control} show formation")
