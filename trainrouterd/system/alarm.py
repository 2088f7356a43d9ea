"""Wakes protocol logic at the deadline that it asked for."""

import asyncio
import math
from collections.abc import Callable

from trainrouterd.system.edges import monotonic

TICK_S = 0.001  # uvloop rounds to this, and must not wake us just before the deadline


class Alarm:
    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._timer: asyncio.TimerHandle | None = None

    def set(self, deadline: float) -> None:
        """Replace any earlier deadline. It is on `time.monotonic`'s clock; infinity is never."""
        self.cancel()
        if deadline < math.inf:
            delay_s = max(0.0, deadline - monotonic()) + TICK_S
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._go_off)

    def set_once(self, deadline: float) -> None:
        """Leave it as it is, if it is set."""
        if not self._timer:
            self.set(deadline)

    def _go_off(self) -> None:
        self._timer = None
        self._ring()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
