"""One calling medium of this box: what it costs now, and whether it may be used."""

import logging
import math
from collections.abc import Callable

from trainrouterd.config import models
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.quota import Quota
from trainrouterd.ritp.media.resolver import Resolver
from trainrouterd.ritp.media.rotation import Rotation
from trainrouterd.ritp.media.signal import Signal

log = logging.getLogger(__name__)

NO_POSITION = "it is only for some stretches, and the position is unknown"
NOT_ASKED = "its modem has not yet said whether it is roaming"
ROAMING = "it is roaming, which its settings refuse"


class OwnMedium:
    def __init__(self, name: str, written: models.Medium, quota: Quota, resolver: Resolver) -> None:
        self.name, self.quota, self._resolver = name, quota, resolver
        self._written = self.settings = written
        """As they hold now, which differs from the file while it roams."""
        self.signal: Signal | None = None
        self.trouble: str | None = None
        """Why its modem says that it cannot carry anything."""
        self.warning: str | None = None
        """Why it is about to be barred."""
        self.heard_at = -math.inf
        """When a router last answered over it."""
        self._outside = NO_POSITION if written.stretches else None
        self._is_roaming: bool | None = None
        self.on_settings: list[Callable[[], None]] = []
        self.on_news: list[Callable[[], None]] = []
        """Its bar or its warning has changed, or its datagrams take a new way."""

    @property
    def bar(self) -> str | None:
        """Why nothing may be sent over it."""
        if self._outside or not self._written.minds_roaming:
            return self._outside
        if self._is_roaming is None:
            return NOT_ASKED
        return ROAMING if self._is_roaming and not self._written.roaming else None

    def follow_settings(self, written: models.Medium) -> None:
        if not written.stretches:
            self._outside = self.warning = None
        elif not self._written.stretches:
            self._outside = NO_POSITION
        self._written = written
        self.settings = written.while_roaming if self._is_roaming else written
        self.quota.follow_settings(written, is_roaming=bool(self._is_roaming))

    def follow_roaming(self, is_roaming: bool) -> None:
        was_roaming, self._is_roaming = self._is_roaming, is_roaming
        if is_roaming != bool(was_roaming):
            log.info("medium %s is %s", self.name, "roaming" if is_roaming else "no longer roaming")
            self.follow_settings(self._written)
            for listener in self.on_settings:
                listener()
        if is_roaming != was_roaming and self._written.minds_roaming:
            self.note_new_way()

    def follow_place(self, outside: str | None, warning: str | None) -> None:
        if outside != self._outside:
            log.info("medium %s %s", self.name, f"is not used: {outside}" if outside else "is used")
        if (outside, warning) != (self._outside, self.warning):
            self._outside, self.warning = outside, warning
            self.note_new_way()

    def note_new_way(self) -> None:
        for listener in self.on_news:
            listener()

    def host_name_of(self, remote: Endpoint) -> str | None:
        for target in (each for several in self.settings.connect.values() for each in several):
            if remote in (alone := Rotation((target,), self._resolver)).endpoints():
                return next(iter(alone.host_names), None)
        return None
