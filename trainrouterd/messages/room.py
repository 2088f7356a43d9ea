"""Who holds how much of `messages.quota`. No I/O, and no clock.

A sender may hold three quarters of the room that all the others leave. So one that is alone can
use most of it, and however much it sends, some is left for the next. This is the dynamic threshold
by which switches share their buffers. What this router's own applications hold has no such bound.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

SHARE = 0.75
MAX_OF_ONE_SENDER = 20_000  # messages and items, each of which has a row in memory


class Charge(NamedTuple):
    sender: str | None
    bytes: int


class Room:
    def __init__(self, quota_bytes: float) -> None:
        self.quota_bytes = quota_bytes
        self.charges: dict[str, Charge] = {}
        """By the name of the file."""
        self._used = 0
        self._bytes: Counter[str | None] = Counter()
        self._counts: Counter[str | None] = Counter()

    def charge(self, name: str, charge: Charge) -> None:
        """It replaces the file's last one."""
        self.free(name)
        self.charges[name] = charge
        self._count(charge, 1)

    def free(self, name: str) -> None:
        if charge := self.charges.pop(name, None):
            self._count(charge, -1)

    def _count(self, charge: Charge, sign: int) -> None:
        self._used += sign * charge.bytes
        self._bytes[charge.sender] += sign * charge.bytes
        self._counts[charge.sender] += sign

    def refusal(self, name: str, wanted: Charge, without: Iterable[str] = ()) -> str | None:
        """Why the file could not be charged so, even if those others were freed."""
        sender, size = wanted
        freed = [self.charges[each] for each in {name, *without} if each in self.charges]
        its_own = [each.bytes for each in freed if each.sender == sender]
        used = self._used - sum(each.bytes for each in freed)
        held, count = self._bytes[sender] - sum(its_own), self._counts[sender] - len(its_own)
        most = SHARE * (self.quota_bytes - (used - held))
        if used + size > self.quota_bytes:
            full = f"the quota: {used:,} of {self.quota_bytes:,.0f} are in use"
        elif sender and held + size > most:
            full = f"the quota's share for {sender}: {held:,} of {most:,.0f} are in use"
        elif sender and count >= MAX_OF_ONE_SENDER:
            return f"{count:,} messages from {sender} are held, which is the most; empty the inbox"
        else:
            return None
        return f"{size:,} bytes do not fit {full}; empty the inbox, or raise messages.quota"
