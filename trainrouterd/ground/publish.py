"""Keeps the trains' names in the operator's own name server, by RFC 2136 with TSIG.

News goes at once. Besides, a sweep checks every name against the server whenever the zone's serial
has changed. It takes one batch at each poll, and hurries if the server may have lost data.
`ledger.py` decides what to change.
"""

import asyncio
import base64
import binascii
import logging
import math
import random
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network
from itertools import islice
from time import monotonic

from dns import tsig
from dns.serial import Serial

from trainrouterd.config import models
from trainrouterd.config.textfile import read_text
from trainrouterd.errors import SettingError, UserError
from trainrouterd.ground.fleet import Fleet
from trainrouterd.ground.ledger import Ledger, text_of
from trainrouterd.ground.name_server import FAILURES, NameServer, cause
from trainrouterd.ground.registry import Labels
from trainrouterd.ground.store import Store
from trainrouterd.system.edges import edge
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

BATCH = 100
PAUSE_S = 0.2  # so that a fleet's worth of changes goes in a few updates
POLL_S = 2.0
RETRY_S = 10.0  # of a name that the server refused
AFRESH_S = 3600.0
TRANSFER_SHARE = 0.01  # of our time
HOST_NAME = re.compile(rb"[a-z0-9]([a-z0-9-]*[a-z0-9])?")

_block = lru_cache(1 << 16)(IPv4Network)


def read_key(settings: models.Publish) -> tsig.Key:
    try:
        secret = base64.b64decode(read_text(settings.key_file, most_mib=1).strip(), validate=True)
    except UserError as error:
        raise SettingError(("dns", "publish", "key_file"), str(error)) from None
    except (binascii.Error, ValueError):
        secret = b""
    if not secret:
        raise SettingError(
            ("dns", "publish", "key_file"),
            "it must hold just the secret, in Base64; `openssl rand -base64 32` makes one",
        )
    return tsig.Key(settings.key_name, secret, tsig.HMAC_SHA256)


@edge
async def keep_published(settings: models.Dns, key: tsig.Key, fleet: Fleet, store: Store) -> None:
    await Publisher(settings, key, fleet, store).run()


def odd_label(name: Labels) -> bytes:
    """The first that RFC 1123 does not allow in a host's name, if any."""
    return next((label for label in name if not HOST_NAME.fullmatch(label)), b"")


class Publisher:
    def __init__(self, settings: models.Dns, key: tsig.Key, fleet: Fleet, store: Store) -> None:
        assert settings.publish
        self._where, self._server = settings.publish.server, NameServer(settings, key)
        self._fleet, self._store, self._ledger = fleet, store, Ledger(store.published())
        self._wanted: Mapping[Labels, IPv4Address] = {}
        self._reached: set[IPv4Network] = set()
        self._due: tuple[dict[Labels, None], ...] = {}, {}  # odd names go after the others
        self._refused: dict[Labels, IPv4Address | None] = {}  # with what we wanted then
        self._serial: int | None = None
        self._swept_serial: int | None = None
        self._sweep: Iterator[Labels] | None = None
        self._hurries = False
        self._transfer: asyncio.Task[None] | None = None
        self._poll_at = self._retry_at = self._afresh_at = self._transfer_at = -math.inf
        self._say_once = lru_cache(1000)(log.log)

    async def run(self) -> None:
        changed = asyncio.Event()
        self._fleet.on_change = changed.set
        try:
            while True:
                changed.clear()
                try:
                    async with self._server.connected():
                        await self._visit()
                except FAILURES as error:
                    log.warning("cannot publish names to %s: %s", self._where, cause(error))
                    self._afresh_at = self._poll_at = -math.inf  # another may take its place
                    await asyncio.sleep(POLL_S)
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._poll_at - monotonic()):
                        await changed.wait()
                    await asyncio.sleep(PAUSE_S)
        finally:
            if self._transfer:
                self._transfer.cancel()

    async def _visit(self) -> None:
        self._follow_names()
        await self._read_serial()
        if sweeps := monotonic() >= self._poll_at:
            self._poll_at = monotonic() + POLL_S
            self._follow_trains()
            await self._poll()
        while True:
            self._follow_names()
            if due := self._due[0] or self._due[1]:
                batch = list(islice(due, BATCH))
                await self._settle(batch)
                for name in batch:
                    due.pop(name, None)
            elif self._sweep and (sweeps or self._hurries):
                if len(batch := list(islice(self._sweep, BATCH))) < BATCH:
                    self._sweep = None
                sweeps = await self._settle([name for name in batch if name not in self._refused])
                if not self._sweep:
                    self._hurries = self._ledger.server_is_behind = False
            else:
                break
        await self._read_serial()

    # What to look at

    def _look_at(self, names: Iterable[Labels]) -> None:
        for name in names:
            if name not in self._refused:
                self._due[bool(odd_label(name))][name] = None

    def _follow_names(self) -> None:
        if (names := self._fleet.names()) is not self._wanted:
            self._wanted = names
            self._refused = {n: a for n, a in self._refused.items() if a and names.get(n) == a}
            news = self._ledger.want(names)
            self._look_at(sorted(news, key=len, reverse=True))  # see Ledger.plan

    def _follow_trains(self) -> None:
        """A train counts as in reach from the second poll, when its number has had time to come."""
        rows = {_block(row["block"]): row["reachable"] for row in self._fleet.describe()}
        before, self._reached = self._reached, {block for block in rows if rows[block]}
        self._look_at(self._ledger.follow_trains({b: rows[b] and b in before for b in rows}))

    async def _read_serial(self) -> None:
        before, self._serial = self._serial, await self._server.serial()
        if before is not None and Serial(self._serial) < before:
            log.info("%s has gone back to an earlier zone; publishing again", self._where)
            self._ledger.server_is_behind = True
            self._afresh_at = self._poll_at = -math.inf

    async def _poll(self) -> None:
        now = monotonic()
        if now >= self._afresh_at:
            self._afresh_at, self._transfer_at = now + AFRESH_S, now
            self._sweep, self._swept_serial, self._hurries = None, None, True
            self._refused.clear()
            self._ledger.start_afresh()
        if not self._sweep and (self._serial != self._swept_serial or await self._sample_differs()):
            self._sweep, self._swept_serial = self._ledger.every_name(), self._serial
            if now >= self._transfer_at and (not self._transfer or self._transfer.done()):
                self._transfer = in_background(self._find_strays())
        if now >= self._retry_at:
            self._retry_at = now + RETRY_S
            await self._retry()

    async def _sample_differs(self) -> bool:
        """A rebuilt zone may happen to have the same serial."""
        if not (names := list(self._ledger.published)):
            return False
        name = random.choice(names)
        return name not in self._refused and not await self._server.look_up(name)

    async def _find_strays(self) -> None:
        started = monotonic()
        try:
            zone = await self._server.transfer()
        except FAILURES as error:
            self._say_once(
                logging.INFO,
                f"cannot transfer the zone from {self._where} ({cause(error)}), so old names will"
                " stay there if this router loses its state_dir",
            )
        else:
            self._look_at(self._ledger.find_strays(zone))
        self._transfer_at = started + (monotonic() - started) / TRANSFER_SHARE

    async def _retry(self) -> None:
        """One name of each sort, in turn. If the server has relented, the rest follow."""
        for is_odd in (False, True):
            if name := next((n for n in self._refused if bool(odd_label(n)) == is_odd), None):
                del self._refused[name]
                if await self._settle([name]):
                    refused, self._refused = self._refused, {}
                    self._look_at(refused)

    # Changing it

    async def _settle(self, names: list[Labels]) -> bool:
        """Returns whether the server took any change."""
        ledger = self._ledger
        found = await self._server.read({name: ledger.expected(name) for name in names})
        changes = ledger.plan(found)
        refusals = await self._server.change(changes)
        for change in changes:
            if change in refusals:
                self._refused[change.name] = self._wanted.get(change.name)
                self._say_once(logging.WARNING, self._refusal(change.name, refusals[change]))
            else:
                ledger.note(change)
        for name in names:
            if (address := self._wanted.get(name)) != ledger.published.get(name):
                self._refused[name] = address
        if ledger.unsaved:
            try:
                self._store.note_published(ledger.unsaved)
                ledger.unsaved = {}
            except UserError as error:
                log.warning("%s", error)
        return len(changes) > len(refusals)

    def _refusal(self, name: Labels, word: str) -> str:
        if label := odd_label(name):
            return (
                f"cannot publish names with {label.decode()} to {self._where}: it says {word}."
                " A host's name takes only letters, digits and inner hyphens; rename it, or"
                " set `check-names ignore` in BIND"
            )
        return (
            f"cannot publish {text_of(name)} to {self._where}: it says {word}. Its log tells why;"
            " its update policy must let this key change that name's A record"
        )
