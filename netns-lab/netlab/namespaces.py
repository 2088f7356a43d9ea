"""A lab's namespaces, and the processes and sockets in them. Nothing here touches the host's."""

import ctypes
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

NETNS = Path("/run/netns")
STATE = Path("/run/trainlab")
CLONE_NEWNET = 0x40000000
BUS = "DBUS_SYSTEM_BUS_ADDRESS"

T = TypeVar("T")


class LabError(Exception):
    """Printed as it is."""


def wait_for(condition: Callable[[], T | None], what: str, limit_s: float = 30) -> T:
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {limit_s:g} s of waiting for {what}")
        time.sleep(0.02)
    return result


def run(command: list[str], stdin: str = "", limit_s: float = 120) -> str:
    try:
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=limit_s)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise LabError(f"`{' '.join(command)}` failed: {error}") from None
    if done.returncode:
        raise LabError(
            f"`{' '.join(command)}` failed: {done.stderr.strip() or done.stdout.strip()}"
        )
    return done.stdout


def daemon_folder() -> Path:
    """Where `trainrouterd` and `trainrouterctl` are."""
    folder = Path(os.environ.get("TRAINROUTERD_BIN") or Path(sys.executable).parent).absolute()
    if not (folder / "trainrouterd").exists():
        raise LabError(f"{folder} holds no trainrouterd; set TRAINROUTERD_BIN to a venv's bin")
    return folder


class Namespaces:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,39}(\+[a-z]+)*", name):
            raise LabError("LAB_NAME takes up to 40 letters, digits, '_' and '-'")
        self.name = name
        self.folder = STATE / name
        self._prefix = f"trainlab.{name}."

    @staticmethod
    def beside(name: str) -> set[str]:
        """The labs that `demo`, `bench` and `run` have made under this name."""
        return {path.name.split(".")[1] for path in NETNS.glob(f"trainlab.{name}+*")}

    def hosts(self) -> list[str]:
        paths = NETNS.glob(f"{self._prefix}*")
        return sorted(path.name.removeprefix(self._prefix) for path in paths)

    def full_name(self, host: str) -> str:
        if host not in (hosts := self.hosts()):
            if not hosts:
                raise LabError(f"lab {self.name} is not up; start it with `lab up SCENARIO`")
            raise LabError(f"there is no host {host!r}; choose from {', '.join(hosts)}")
        return self._prefix + host

    def create(self, hosts: Iterable[str]) -> None:
        run(["ip", "-batch", "-"], "".join(f"netns add {self._prefix}{host}\n" for host in hosts))

    def destroy(self) -> None:
        """End what runs in our namespaces, and remove them. It needs no record of what was made."""
        hosts = self.hosts()
        pids = [pid for host in hosts for pid in self.pids(host) if pid != os.getpid()]
        end_processes(pids, signal.SIGKILL)
        run(["ip", "-batch", "-"], "".join(f"netns del {self._prefix}{host}\n" for host in hosts))
        shutil.rmtree(self.folder, ignore_errors=True)

    def pids(self, host: str) -> list[int]:
        return [int(pid) for pid in run(["ip", "netns", "pids", self.full_name(host)]).split()]

    def command(self, host: str, *command: object) -> list[str]:
        return ["ip", "netns", "exec", self.full_name(host), *map(str, command)]

    def with_resolver(self, host: str, *command: object) -> list[str]:
        """As `command`, with the host's own name server. The mount is private to the command."""
        resolver = self.folder / f"{host}.resolv.conf"
        mounted = "sh", "-c", 'mount --bind "$0" /etc/resolv.conf; exec "$@"', resolver
        return self.command(host, *(mounted if resolver.exists() else ()), *command)

    def run(self, host: str, *command: object, stdin: str = "") -> str:
        return run(self.command(host, *command), stdin)

    def ip(self, host: str, *lines: str) -> None:
        run(["ip", "-netns", self.full_name(host), "-batch", "-"], "\n".join(lines) + "\n")

    def sysctl(self, host: str, *settings: str) -> None:
        self.run(host, "sysctl", "--quiet", "--ignore", "--write", *settings)

    def start(self, host: str, label: str, *command: object) -> None:
        """Start a process that outlives this one. `label` names its log and its pid file."""
        detach = ["sh", "-c", 'setsid "$@" </dev/null >>"$0" 2>&1 & echo $!', str(self.log(label))]
        pid = run(self.command(host, "env", f"{BUS}={self.bus(host)}", *detach, *command))
        (self.folder / f"{label}.pid").write_text(pid)

    def bus(self, host: str) -> str:
        """Where its programs look for a system bus. They must not stumble on the machine's own."""
        return os.environ.get(BUS) or f"unix:path={self.folder}/{host}.bus"

    def start_own(self, host: str, label: str, verb: str, *arguments: object) -> None:
        """Start one of the lab's hidden commands."""
        self.start(
            host, label, sys.executable, "-P", Path(__file__).parent, verb, self.name, *arguments
        )

    def write(self, name: str, text: str) -> None:
        """Replace a file in the lab's folder, so that a reader never sees half of it."""
        draft = self.folder / f"{name}.new"
        draft.write_text(text)
        draft.replace(self.folder / name)

    def programs(self, host: str) -> Path:
        """Where the host's `trainrouterd` and `trainrouterctl` are. It may have a release's."""
        own = self.folder / f"{host}.daemons"
        return (own if own.exists() else self.folder / "daemons").resolve()

    def log(self, label: str) -> Path:
        return self.folder / f"{label}.log"

    def pid(self, host: str, label: str) -> int | None:
        """The process started under this label, if it still runs in that host."""
        with suppress(OSError):
            pid = int((self.folder / f"{label}.pid").read_text())
            if Path(f"/proc/{pid}/ns/net").samefile(NETNS / self.full_name(host)):
                return pid
        return None

    def stop(self, host: str, label: str, how: signal.Signals = signal.SIGTERM) -> None:
        if pid := self.pid(host, label):
            end_processes([pid], how)

    def inside(self, host: str, work: Callable[[], T]) -> T:
        """Call `work` on a thread in the host's network. Sockets that it opens stay there."""

        def enter_and_work() -> T:
            with (NETNS / self.full_name(host)).open() as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                    raise LabError(f"cannot enter {host}: {os.strerror(ctypes.get_errno())}")
            return work()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_work).result()

    def socket(
        self, host: str, kind: int = socket.SOCK_DGRAM, family: int = socket.AF_INET, proto: int = 0
    ) -> socket.socket:
        return self.inside(host, lambda: socket.socket(family, kind, proto))


def end_processes(pids: list[int], how: signal.Signals) -> None:
    """Signal them all, and wait until they have gone."""
    handles = []
    for pid in pids:
        with suppress(ProcessLookupError):
            handles.append(os.pidfd_open(pid))
            signal.pidfd_send_signal(handles[-1], how)
            signal.pidfd_send_signal(handles[-1], signal.SIGCONT)
    for handle in handles:
        waiter = select.poll()
        waiter.register(handle, select.POLLIN)
        waiter.poll(10_000)
        os.close(handle)
