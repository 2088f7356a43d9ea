"""Looks up the host names in `connect`, with the system's resolver.

- Asking never waits. It gives the last good answer, which also outlasts a restart.
- A look-up cannot be cancelled, so each has a thread that a stop does not wait for.
"""

import asyncio
import logging
import math
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import chain, zip_longest
from pathlib import Path
from threading import Thread

from pydantic import TypeAdapter

from trainrouterd.system.edges import edge, monotonic
from trainrouterd.system.records import Records

log = logging.getLogger(__name__)

REFRESH_S = 300.0
FIRST_RETRY_S, MAX_RETRY_S = 2.0, 30.0
PROMPT_S = 1.0
MAX_AT_ONCE = 8
MAX_ADDRESSES = 8
NO_ANSWER = "the name server does not answer, or has failed"
REASONS = {
    socket.EAI_AGAIN: NO_ANSWER,
    socket.EAI_NONAME: "there is no such name",
    socket.EAI_NODATA: "it has no address",
}

Addresses = tuple[IPv4Address | IPv6Address, ...]


def look_up(name: str) -> Addresses | str:
    """IPv4 and IPv6 addresses by turns, as a modem may have only one kind; or why there is none."""
    try:
        found = socket.getaddrinfo(name.encode(), None, type=socket.SOCK_DGRAM)
    except OSError as error:
        return REASONS.get(error.errno or 0, error.strerror or str(error))
    addresses = dict.fromkeys(ip_address(each[4][0]) for each in found)
    usable = [each for each in addresses if not (each.is_unspecified or each.is_multicast)]
    if not usable:
        return f"it gives only {', '.join(map(str, addresses))}"
    first = [each for each in usable if each.version == usable[0].version]
    turns = zip_longest(first, (each for each in usable if each not in first))
    return tuple(filter(None, chain(*turns)))[:MAX_ADDRESSES]


@edge
def _start_looking_up(name: str, take: Callable[[str, Addresses | str], None]) -> None:
    def ask() -> None:
        answer = look_up(name)
        with suppress(RuntimeError):  # the daemon has stopped
            loop.call_soon_threadsafe(take, name, answer)

    loop = asyncio.get_running_loop()
    try:
        Thread(target=ask, name="resolver", daemon=True).start()
    except RuntimeError as error:
        take(name, str(error))


@dataclass
class Entry:
    addresses: Addresses = ()
    failure: str | None = None
    asked_at: float = -math.inf
    ended_at: float = -math.inf
    retry_s: float = FIRST_RETRY_S

    @property
    def is_asking(self) -> bool:
        return self.asked_at > self.ended_at


class Resolver:
    def __init__(self, folder: Path) -> None:
        self._store = Records[Addresses](folder / "addresses.sqlite", TypeAdapter(Addresses))
        self._entries: dict[str, Entry] = {}
        self.on_answer: list[Callable[[], None]] = []

    def close(self) -> None:
        self.on_answer, self._entries = [], {}
        self._store.close()

    def addresses(self, name: str) -> Addresses:
        entry = self._entries.get(name)
        return (entry and entry.addresses) or self._store.earlier(name) or ()

    def is_awaited(self, name: str, now: float) -> bool:
        """Whether its first look-up has only just begun."""
        entry = self._entries.get(name)
        return bool(entry and entry.ended_at < 0 and now < entry.asked_at + PROMPT_S)

    def problem(self, name: str) -> str | None:
        entry = self._entries.get(name, Entry())
        is_slow = entry.is_asking and monotonic() > entry.asked_at + PROMPT_S
        failure = entry.failure or ("the name server has not answered yet" if is_slow else None)
        kept = "; its last addresses are kept" * bool(self.addresses(name))
        return failure and f"cannot resolve {name}: {failure}{kept}"

    def refresh(self, name: str, now: float, *, calls_fail: bool) -> None:
        """Start a look-up, if one is due."""
        entry = self._entries.setdefault(name, Entry())
        if not calls_fail:
            entry.retry_s = FIRST_RETRY_S
        pause_s = entry.retry_s if calls_fail else MAX_RETRY_S if entry.failure else REFRESH_S
        if entry.is_asking or now < entry.ended_at + pause_s:
            return
        if sum(each.is_asking for each in self._entries.values()) >= MAX_AT_ONCE:
            return
        if entry.ended_at > 0:
            entry.retry_s = min(2 * entry.retry_s, MAX_RETRY_S)
        entry.asked_at = now
        _start_looking_up(name, self._take)

    def hurry(self) -> None:
        """The network has changed, so a name server may have come into reach."""
        for entry in self._entries.values():
            entry.retry_s = FIRST_RETRY_S

    def _take(self, name: str, answer: Addresses | str) -> None:
        if not (entry := self._entries.get(name)):
            return
        entry.ended_at = monotonic()
        if isinstance(answer, str):
            is_news, entry.failure = answer != entry.failure, answer
            if is_news:
                log.warning("%s", self.problem(name))
        else:
            is_news = set(answer) != set(self.addresses(name))
            if is_news:
                self._store.put(name, answer)
            if is_news or entry.failure:
                log.info("%s is at %s", name, ", ".join(map(str, answer)))
            if is_news or not entry.addresses:  # a server that shuffles must not upset our turns
                entry.addresses = answer
            entry.failure = None
        for call in self.on_answer:
            call()
