"""Keeps descriptors for routing, however many the services' clients want."""

import errno
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress

WANTED = 8192
# Six services have places, and in two a place may also hold a file. That leaves two tenths.
PARTS = 10
SPARES = 16

_spares: list[int] = []


def claim() -> None:
    """Raise the soft limit, and put a few descriptors by for `spared`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(WANTED, hard)), hard))
    _put_by(SPARES)


def for_a_service(wanted: int) -> int:
    return min(wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // PARTS)


def have_run_out(error: OSError) -> bool:
    return error.errno in (errno.EMFILE, errno.ENFILE)


@contextmanager
def spared() -> Iterator[None]:
    """What runs inside finds descriptors free, even if everything else has run out."""
    had_some = bool(_spares)
    while len(_spares) > 1:  # the last shows that they were claimed
        os.close(_spares.pop())
    try:
        yield
    finally:
        _put_by(SPARES * had_some)


def _put_by(count: int) -> None:
    with suppress(OSError):
        while len(_spares) < count:
            _spares.append(os.open(os.devnull, os.O_RDONLY))
