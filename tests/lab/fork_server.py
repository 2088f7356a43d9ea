"""Imports a daemon once, and then forks a copy of it for each line of JSON on standard input.

Each copy answers with its pid, once it is where `Namespaces.start` would have put a real start.
A release's own Python runs this file too, so it imports nothing from the checkout.
"""

import ctypes
import gc
import importlib
import json
import os
import runpy
import signal
import sys
from pathlib import Path

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
MS_REC, MS_SLAVE, MNT_DETACH = 0x4000, 0x80000, 2

libc = ctypes.CDLL(None, use_errno=True)


def preload():
    """Every feature, but not what only `trainrouterctl` needs."""
    package = Path(importlib.import_module("trainrouterd.cli.daemon").__file__).parents[1]
    for path in sorted(package.rglob("[!_]*.py")):
        parts = path.relative_to(package).with_suffix("").parts
        if parts[0] != "cli" and "matplotlib" not in path.read_text():
            importlib.import_module(".".join(("trainrouterd", *parts)))
    gc.collect()
    gc.freeze()  # or each copy's collector would write to the pages that they share


def must(status):
    if status:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def enter(namespace, kind):
    with Path(namespace).open() as file:
        must(libc.setns(file.fileno(), kind))


def mount_own_sys():
    """As `ip netns exec` does, so that /sys shows the namespace's interfaces."""
    must(libc.unshare(CLONE_NEWNS))
    must(libc.mount(b"", b"/", b"none", ctypes.c_ulong(MS_SLAVE | MS_REC), None))
    flags = os.statvfs("/sys").f_flag & os.ST_RDONLY if libc.umount2(b"/sys", MNT_DETACH) else 0
    must(libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(flags), None))


def become(namespace, mounts_of, log, command, folder, environment):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        os.setsid()
        enter(namespace, CLONE_NEWNET)
        if mounts_of:
            enter(f"/proc/{mounts_of}/ns/mnt", CLONE_NEWNS)
        else:
            mount_own_sys()
        os.chdir(folder)
        output = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    except OSError as error:
        print(f"cannot start in {namespace}: {error}", flush=True)
        os._exit(1)
    print(os.getpid(), flush=True)
    nothing = os.open(os.devnull, os.O_RDONLY)
    for standard, descriptor in enumerate((nothing, output, output)):
        os.dup2(descriptor, standard)
    os.close(nothing)
    os.close(output)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, sys.orig_argv = command, [sys.executable, *command]  # it may start itself afresh


def serve():
    """Returns in each copy, and ends when its input does."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no copy stays as a zombie
    for line in sys.stdin:
        if not os.fork():
            return json.loads(line)
    sys.exit()


if __name__ == "__main__":
    preload()
    become(**serve())
    runpy.run_path(sys.argv[0], run_name="__main__")
