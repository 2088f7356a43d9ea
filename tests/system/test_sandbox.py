"""Python stands in for an ffmpeg that a forged stream has taken over."""

import os
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from trainrouterd.system import sandbox

NOBODY = 65534
CAPABILITIES = "+net_admin,+net_raw"
# A daemon as the unit runs it. The sandbox's file is copied, since the checkout may be private.
UNPRIVILEGED = [
    *("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"),
    *(f"--inh-caps={CAPABILITIES}", f"--ambient-caps={CAPABILITIES}"),
]
TRIES = """
import ctypes, os, resource, socket, sys
folder, daemon = sys.argv[1], int(sys.argv[2])
def capabilities():
    sets = (ctypes.c_uint32 * 6)()
    ctypes.CDLL(None).capget((ctypes.c_uint32 * 2)(0x20080522, 0), sets)
    if not (sets[0] or sets[1]):
        raise PermissionError
for name, attempt in {
    "capabilities": capabilities,
    "key": lambda: open(folder + "/a1.key").read(),
    "write": lambda: open(folder + "/new", "w"),
    "chmod": lambda: os.chmod(folder + "/a1.key", 0o600),
    "control": lambda: socket.socket(socket.AF_UNIX).connect(folder + "/control"),
    "signal": lambda: os.kill(daemon, 0),
    "limits": lambda: resource.prlimit(daemon, resource.RLIMIT_NOFILE),
    "netlink": lambda: socket.socket(socket.AF_NETLINK, socket.SOCK_RAW),
    "tcp": socket.socket,
}.items():
    try:
        attempt()
        print(name)
    except PermissionError:
        pass
"""
EVERYTHING = {
    "capabilities",
    "key",
    "write",
    "chmod",
    "control",
    "signal",
    "limits",
    "netlink",
    "tcp",
}


@pytest.fixture
def succeeds():
    with (
        tempfile.TemporaryDirectory() as name,
        socket.socket(socket.AF_UNIX) as control,
        subprocess.Popen(
            [*UNPRIVILEGED, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as daemon,
    ):
        daemon.stdin.write(b"\n")
        daemon.stdin.flush()
        daemon.stdout.readline()
        (folder := Path(name)).joinpath("a1.key").write_text("secret")
        (copy := folder / "sandbox.py").write_text(Path(sandbox.__file__).read_text())
        control.bind(str(folder / "control"))
        control.listen()
        for path in (folder, *folder.iterdir()):
            os.chown(path, NOBODY, NOBODY)

        def run(user, network=None):
            command = ["/usr/bin/python3", "-I", "-c", TRIES, name, str(daemon.pid)]
            if network is not None:
                _, *command = sandbox.wrapped(command, network=network)
                command = [
                    "/usr/bin/python3",
                    *(str(copy) if w == sandbox.__file__ else w for w in command),
                ]
            return set(subprocess.check_output([*user, *command], text=True).split())

        yield run


@pytest.mark.parametrize("user", [[], UNPRIVILEGED], ids=["root", "unit"])
def test_a_program_loses_all_the_daemons_powers(succeeds, user):
    assert sandbox.shortfalls() == []
    assert succeeds(UNPRIVILEGED) == EVERYTHING
    assert succeeds(user, network=True) == {"tcp"}
    assert succeeds(user, network=False) == set()


def test_a_missing_program_is_an_error_at_once():
    with pytest.raises(FileNotFoundError):
        sandbox.wrapped(["no-such-program"], network=False)
