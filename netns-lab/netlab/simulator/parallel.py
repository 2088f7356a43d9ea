"""Runs simulations on every core."""

import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from netlab.namespaces import LabError

Job = TypeVar("Job")
Result = TypeVar("Result")


def each(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[tuple[Job, Result]]:
    """In order. A terminal is told how far it has got."""
    cores = len(os.sched_getaffinity(0))
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _prepare)
    try:
        results = pool.map(work, jobs)
        for done, job in enumerate(jobs):
            if sys.stderr.isatty():
                print(f"{done:,} of {len(jobs):,}", end="\r", file=sys.stderr)
            try:
                yield job, next(results)
            except BrokenProcessPool:
                raise LabError(f"a simulation crashed, in {job} or soon after it") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()
