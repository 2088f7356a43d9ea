"""The frames that a feed has just sent, for a train that asks for them again. No I/O, no clock."""

from collections import Counter, OrderedDict
from typing import NamedTuple

KEPT_S = 1.5
MAX_FRAMES = 4096
MAX_BYTES = 8 << 20
MAX_TRIES = 3


class _Sent(NamedTuple):
    at: float
    frame: bytes
    tries: Counter[int]


class History:
    def __init__(self) -> None:
        self._sent: OrderedDict[int, _Sent] = OrderedDict()
        self._bytes = 0

    def add(self, serial: int, frame: bytes, now: float) -> None:
        sent = self._sent
        sent[serial & 0xFFFFFFFF] = _Sent(now, frame, Counter())
        self._bytes += len(frame)
        while (
            len(sent) > MAX_FRAMES
            or self._bytes > MAX_BYTES
            or now > next(iter(sent.values())).at + KEPT_S
        ):
            self._bytes -= len(sent.popitem(last=False)[1].frame)

    def again(self, serial: int, train: int, now: float) -> bytes | None:
        sent = self._sent.get(serial)
        if not sent or now > sent.at + KEPT_S or sent.tries[train] >= MAX_TRIES:
            return None
        sent.tries[train] += 1
        return sent.frame
