"""Where routing meets the box that it runs on: clocks, chance, threads, sockets and commands.

A function that is marked `@edge` is replaced while the simulator runs a router. All other code of
`ritp`, `formation` and `lending` runs there as it is, so it must reach the box only through these.
"""

import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

stand_ins: Mapping[str, Callable[..., Any]] | None = None
"""By each edge's module and name, as in `edges.monotonic`. One that is missing is an error."""


def edge(real: Callable[P, T]) -> Callable[P, T]:
    name = f"{real.__module__.rpartition('.')[2]}.{real.__qualname__}"

    @wraps(real)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return (real if stand_ins is None else stand_ins[name])(*arguments, **options)

    return call


def monotonic() -> float:
    """An edge too, written out since it is called so often."""
    return time.monotonic() if stand_ins is None else stand_ins["edges.monotonic"]()


@edge
def since_boot() -> float:
    """Unlike `monotonic`, it goes on while the box is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


@edge
def wall_time() -> float:
    return time.time()


@edge
def thread_time() -> float:
    return time.thread_time()


@edge
def random_bytes(count: int) -> bytes:
    return os.urandom(count)


def random_below(limit: int) -> int:
    """For a limit of up to 64 bits."""
    return int.from_bytes(random_bytes(16)) % limit


@edge
def worker(name: str) -> Executor:
    """A thread that does its jobs in order."""
    return ThreadPoolExecutor(1, name)
