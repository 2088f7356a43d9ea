"""One thing to fuzz."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Target(NamedTuple):
    seeds: Sequence[bytes]
    feed: Callable[[bytes], object]
    allowed: tuple[type[Exception], ...] = ()
    """What its caller in the daemon catches."""
    is_text: bool = False
