"""A lab whose daemons skip their imports, which are most of the work of a short test.

Such a daemon has every feature loaded, and shares its memory and its hash seed with the others. So
a test of starting, of memory or of what is imported needs a plain `Lab`.
"""

import atexit
import json
import os
import subprocess
from functools import cache
from pathlib import Path
from threading import Lock

from netlab.lab import Lab
from netlab.namespaces import BUS, NETNS, LabError

SERVER = Path(__file__).with_name("fork_server.py")
_turn = Lock()


class ForkingLab(Lab):
    def start(self, host, label, *command):
        if command[0] == self.programs(host) / "trainrouterd":
            self.fork(host, label, *command)
        else:
            super().start(host, label, *command)

    def fork(self, host, label, *command, mounts_of=None):
        """`mounts_of` is the pid of a process in that host, whose mounts the daemon is to see."""
        python = self.programs(host) / "python"
        if not python.exists():  # the Debian package has none
            enter = ("nsenter", "--mount", "--target", mounts_of) if mounts_of else ()
            super().start(host, label, *enter, *command)
            return
        request = {
            "namespace": NETNS / self.full_name(host),
            "mounts_of": mounts_of,
            "log": self.log(label),
            "command": list(map(str, command)),
            "folder": Path.cwd(),
            "environment": os.environ | {BUS: self.bus(host)},
        }
        with _turn:
            server = _server(python)
            print(json.dumps(request, default=str), file=server.stdin, flush=True)
            answer = server.stdout.readline()
        if not answer.strip().isdigit():
            raise LabError(answer or f"{SERVER.name} has ended under {python}")
        self.write(f"{label}.pid", answer)


@cache
def _server(python):
    """One for the checkout, and one for each release."""
    pipe = subprocess.PIPE
    server = subprocess.Popen([python, "-P", SERVER], stdin=pipe, stdout=pipe, text=True)
    atexit.register(server.communicate)
    return server
