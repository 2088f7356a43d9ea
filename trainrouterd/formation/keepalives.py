"""Runs the fast path's keepalives, on a thread for each of two cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Thread

from trainrouterd.fastpath.core import Keepalives
from trainrouterd.system.edges import edge


@edge
@contextmanager
def sending(keepalives: Keepalives) -> Iterator[None]:
    def run(number: int, core: int) -> None:
        with suppress(OSError):  # a sandbox may forbid it, and the kernel then chooses
            os.sched_setaffinity(0, {core})
        keepalives.run(number)

    cores = sorted(os.sched_getaffinity(0))[-2:]
    threads = [Thread(target=run, args=each, daemon=True) for each in enumerate(cores)]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        keepalives.is_stopped = True
        for thread in filter(Thread.is_alive, threads):
            thread.join()
