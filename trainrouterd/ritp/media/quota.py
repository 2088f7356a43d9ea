"""A medium's quota: counts its IP bytes, stores the count, and says when it is used up."""

import logging
import math
from datetime import datetime
from ipaddress import IPv6Address
from typing import Any

from trainrouterd.config import models, values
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
    """Bytes go to the account for roaming while the medium roams, if it has a plan for that."""

    def __init__(self, medium: str, settings: models.Medium, store: Records[Count]) -> None:
        self.settings = settings
        self._home, self._abroad = (Account(medium, each, store) for each in (False, True))
        self._account = self._home
        self._sessions: dict[Session, int] = {}
        self._fresh = self._since_start = 0

    @property
    def is_over(self) -> bool:
        return self._account.is_over

    @property
    def worst_priority(self) -> int | None:
        """None while every priority may pass."""
        return self.settings.quota_priority if self.is_over else None

    def follow_settings(self, settings: models.Medium, *, is_roaming: bool) -> None:
        self.review()
        self.settings = settings
        self._account = self._abroad if is_roaming and settings.roaming_quota else self._home
        self.review()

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
        """Bring the counts and `is_over` up to date."""
        self._since_start += (size := self._collect())
        for account in (self._home, self._abroad):
            account.add(size * (account is self._account), self.settings, last=last)

    def use(self) -> tuple[int, int | None]:
        """The bytes used of the quota in force, and its size. With none, those since the start."""
        self.review()
        row = self._account.describe(self.settings)
        return (row["used_bytes"], round(row["quota_bytes"])) if row else (self._since_start, None)

    def describe(self) -> list[dict[str, Any]]:
        self.review()
        return [row for each in (self._home, self._abroad) if (row := each.describe(self.settings))]


class Account:
    """The count for one of a medium's plans."""

    def __init__(self, medium: str, is_for_roaming: bool, store: Records[Count]) -> None:
        self._medium, self._is_for_roaming, self._store = medium, is_for_roaming, store
        self._name = medium + " roaming" * is_for_roaming  # no medium's has a space
        self._usage, self._has_resumed = Usage(), False
        self._saved, self._saved_at = Count(), -math.inf
        self.is_over = False

    def _plan(self, settings: models.Medium) -> values.Quota | None:
        return settings.roaming_quota if self._is_for_roaming else settings.quota

    def add(self, size: int, settings: models.Medium, *, last: bool) -> None:
        quota, was_over, now = self._plan(settings), self.is_over, since_boot()
        if quota:
            if not self._has_resumed and (earlier := self._store.earlier(self._name)):
                self._usage.resume(earlier)
                self._has_resumed = True
            calendar = Calendar(quota.period, settings.quota_reset_day)
            self._usage.add(size, calendar, wall_time(), now)
        count, kind = self._usage.count, "roaming quota" if self._is_for_roaming else "quota"
        self.is_over = bool(quota and count.used >= quota.bytes)
        if self.is_over and not was_over:
            log.warning(
                "medium %s is past its %s of %s, and carries no priority worse than %d",
                *(self._medium, kind, quota, settings.quota_priority),
            )
        elif was_over and not self.is_over:
            log.info("medium %s is no longer past its %s", self._medium, kind)

        unsaved, age_s = count.used - self._saved.used, now - self._saved_at
        is_much = quota and not self.is_over and unsaved >= SAVE_SHARE * quota.bytes
        is_news = last or self.is_over != was_over or count.left_at != self._saved.left_at
        if is_news or age_s >= (MIN_SAVE_S if is_much else SAVE_S):
            self._save(count, now)

    def _save(self, count: Count, now: float) -> None:
        if (count.used, count.left_at) != (self._saved.used, self._saved.left_at):
            self._saved, self._saved_at = count.model_copy(), now
            self._store.put(self._name, self._saved)

    def describe(self, settings: models.Medium) -> dict[str, Any] | None:
        quota, count, resets_at = self._plan(settings), self._usage.count, None
        if not quota:
            return None
        if count.at is not None:
            day = Calendar(quota.period, settings.quota_reset_day).start(count.at, later=1)
            resets_at = datetime(day.year, day.month, day.day).timestamp()
        return {
            "medium": self._medium,
            "for_roaming": self._is_for_roaming,
            "quota_bytes": quota.bytes,
            "period": quota.period,
            "used_bytes": count.used,
            "resets_at": resets_at,
            "over_quota": self.is_over,
            "quota_priority": settings.quota_priority,
        }
