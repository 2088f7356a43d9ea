"""A medium's quota: counts its IP bytes, stores the count, and says when it is used up."""

import logging
import math
from datetime import datetime
from ipaddress import IPv6Address
from typing import Any

from trainrouterd.config import models
from trainrouterd.fastpath.core import Session
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.usage import Calendar, Count, Usage
from trainrouterd.system.edges import since_boot, wall_time
from trainrouterd.system.records import Records

log = logging.getLogger(__name__)

SAVE_S = 300.0
SAVE_SHARE = 0.001  # of the quota; so much is saved sooner
MIN_SAVE_S = 2.0


def header_bytes(remote: Endpoint) -> int:
    """IP's and UDP's."""
    return 28 if IPv6Address(remote.address).ipv4_mapped else 48


class Quota:
    def __init__(self, medium: str, settings: models.Medium, store: Records[Count]) -> None:
        self._medium, self.settings, self._store = medium, settings, store
        self._usage, self._has_resumed = Usage(), False
        self._sessions: dict[Session, int] = {}
        self._fresh = self._since_start = 0
        self._saved, self._saved_at = Count(), -math.inf
        self.is_over = False

    @property
    def worst_priority(self) -> int | None:
        """None while every priority may pass."""
        return self.settings.quota_priority if self.is_over else None

    def watch(self, session: Session) -> Session:
        self._sessions[session] = 0
        return session

    def count(self, datagram: bytes, remote: Endpoint) -> None:
        """One that belongs to no session."""
        self.add(len(datagram) + header_bytes(remote))

    def add(self, size: int) -> None:
        self._fresh += size

    def _collect(self) -> int:
        size, self._fresh = self._fresh, 0
        for session, before in list(self._sessions.items()):
            headers = (session.sent + session.received) * header_bytes(session.peer_endpoint)
            self._sessions[session] = total = session.bytes_sent + session.bytes_received + headers
            size += total - before
            if not session.on_control:  # its link has let it go
                del self._sessions[session]
        return size

    def review(self, *, last: bool = False) -> None:
        """Bring the count and `is_over` up to date."""
        size, quota, was_over = self._collect(), self.settings.quota, self.is_over
        self._since_start += size
        now = since_boot()
        if quota:
            if not self._has_resumed and (earlier := self._store.earlier(self._medium)):
                self._usage.resume(earlier)
                self._has_resumed = True
            self._usage.add(size, self._calendar(), wall_time(), now)
        count = self._usage.count
        self.is_over = bool(quota and count.used >= quota.bytes)
        if self.is_over and not was_over:
            log.warning(
                "medium %s is past its quota of %s, and carries no priority worse than %d",
                *(self._medium, quota, self.settings.quota_priority),
            )
        elif was_over and not self.is_over:
            log.info("medium %s is no longer past its quota", self._medium)

        unsaved, age_s = count.used - self._saved.used, now - self._saved_at
        is_much = quota and not self.is_over and unsaved >= SAVE_SHARE * quota.bytes
        is_news = last or self.is_over != was_over or count.left_at != self._saved.left_at
        if is_news or age_s >= (MIN_SAVE_S if is_much else SAVE_S):
            self._save(count, now)

    def _save(self, count: Count, now: float) -> None:
        if (count.used, count.left_at) != (self._saved.used, self._saved.left_at):
            self._saved, self._saved_at = count.model_copy(), now
            self._store.put(self._medium, self._saved)

    def _calendar(self) -> Calendar:
        assert self.settings.quota
        return Calendar(self.settings.quota.period, self.settings.quota_reset_day)

    def use(self) -> tuple[int, int | None]:
        """The bytes used of the quota, and its size. With none, the bytes since the start."""
        self.review()
        quota = self.settings.quota
        return (self._usage.count.used, round(quota.bytes)) if quota else (self._since_start, None)

    def describe(self) -> dict[str, Any] | None:
        quota, count, resets_at = self.settings.quota, self._usage.count, None
        if not quota:
            return None
        if count.at is not None:
            day = self._calendar().start(count.at, later=1)
            resets_at = datetime(day.year, day.month, day.day).timestamp()
        return {
            "medium": self._medium,
            "quota_bytes": quota.bytes,
            "period": quota.period,
            "used_bytes": count.used,
            "resets_at": resets_at,
            "over_quota": self.is_over,
            "quota_priority": self.settings.quota_priority,
        }
