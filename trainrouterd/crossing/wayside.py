"""A wayside router as a train knows it. No I/O, and no clock.

A router of version 0.3 or later answers each report. Of an older one, the train has only its
notices and the state of the links.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from trainrouterd.crossing.audience import SILENCE_S
from trainrouterd.crossing.clocks import PeerClock
from trainrouterd.crossing.wire import Answer


class Links(NamedTuple):
    """What the train's radios can tell."""

    routers: Collection[int] = ()
    """Those to which a link is up"""
    is_any_up: bool = False
    round_trip_s: float = 0.0
    """Of the slowest link that may carry a feed; infinite if none is answering"""


class LinkDelay:
    """How late a frame that has no marks may be.

    A delay that rises suddenly looks like a silence, and the round trip takes a while to follow.
    """

    FOLLOWS_S = 2.0

    def __init__(self) -> None:
        self._silent_since, self._silence_s, self._until = math.inf, 0.0, -math.inf

    def at(self, round_trip_s: float, now: float) -> float:
        if now >= self._until:
            self._silence_s = 0.0
        if round_trip_s == math.inf:
            self._silent_since = min(self._silent_since, now)
            if now - self._silent_since >= self._silence_s:
                self._silence_s, self._until = now - self._silent_since, now + self.FOLLOWS_S
        else:
            self._silent_since = math.inf
        return max(round_trip_s, self._silence_s)


class Wayside:
    def __init__(self) -> None:
        self.clock = PeerClock()
        self.answer: Answer | None = None
        self.answered_at = self.noticed_at = -math.inf
        self.round_trip_s = 0.0
        """Stands for the delay of frames that have no marks."""
        self.is_in_contact = False
        self.sure_since = math.inf
        """Since when it has known where we are, and we could have heard it."""

    def take_answer(self, answer: Answer, now: float) -> None:
        self.clock.hear(answer.epoch, answer.clock_s, answer.lag_s, now)
        self.answer, self.answered_at = answer, now

    def review(self, router: int, links: Links, is_reported_to: bool, now: float) -> None:
        is_linked, is_answering = router in links.routers, now < self.answered_at + SILENCE_S
        if not (is_answering or is_linked):
            self.answer = None  # it may come back as an older release
        is_heard = links.is_any_up and now < self.noticed_at + SILENCE_S
        self.is_in_contact = is_answering if self.answer else is_linked or is_heard
        is_sure = self.is_in_contact and is_reported_to
        self.sure_since = min(self.sure_since, now) if is_sure else math.inf
        self.round_trip_s = links.round_trip_s
