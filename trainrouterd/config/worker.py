"""Parses a file in a process of its own, since a thread would share the GIL with the packets.

A parser may hold the GIL for seconds, and so may collecting or freeing what it has made. The
result comes back through a pipe in small frames, and the GIL is let go for each.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from trainrouterd.errors import UserError

MAX_S = 900
NICENESS = 10

T = TypeVar("T")

_running: set[subprocess.Popen[bytes]] = set()


def apart(source: Path, job: Callable[..., T], *arguments: object) -> T:
    """Wait for a job that reads `source`. The job, its arguments and its result must pickle.

    The main thread does the job itself. That is the packets' thread, so if it can wait, as at the
    start or in a command, then no packets flow.
    """
    if threading.current_thread() is threading.main_thread():
        return job(*arguments)
    # Not a fork, which would hold packets up while our memory map is copied.
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
    except OSError as error:
        raise UserError(f"{source}: cannot start a process to read it: {error.strerror}") from None
    _running.add(child)
    try:
        with child:
            assert child.stdin and child.stdout
            pickle.dump((job, arguments), child.stdin)
            child.stdin.close()
            result: T
            result, fault = pickle.load(child.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        raise UserError(f"{source}: {_why(child.wait())}") from None
    finally:
        _running.discard(child)
    if fault:
        raise UserError(fault)
    return result


def stop_all() -> None:
    for child in list(_running):
        child.terminate()


def _why(status: int) -> str:
    reasons = {
        -signal.SIGALRM: f"reading it took over {MAX_S // 60} minutes; make it smaller",
        -signal.SIGKILL: "the process that read it was killed; is there too little memory?",
        -signal.SIGTERM: "the process that read it was stopped",
    }
    return reasons.get(status, "the process that read it failed; the daemon's log says why")


def _work() -> None:
    signal.alarm(MAX_S)
    with suppress(OSError):
        os.nice(NICENESS)
    with suppress(OSError):  # if memory runs out, the kernel must end us and not the router
        Path("/proc/self/oom_score_adj").write_text("1000")
    job, arguments = pickle.load(sys.stdin.buffer)
    outcome: tuple[Any, str | None]
    try:
        outcome = job(*arguments), None
    except UserError as error:
        outcome = None, str(error)
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _work()
