"""The items that this router holds: originals on the ground, and copies elsewhere."""

import asyncio
import secrets
from collections import Counter
from contextlib import suppress
from fnmatch import fnmatchcase

from trainrouterd.api.calls import Upload
from trainrouterd.api.results import Item
from trainrouterd.config.models import Config
from trainrouterd.errors import FullError, UserError
from trainrouterd.messages import requests, wire
from trainrouterd.messages.index import Entry, spell_id
from trainrouterd.messages.room import SHARE
from trainrouterd.messages.store import Store
from trainrouterd.messages.wire import DeclinedError, Status

MAX_ITEMS = 4096
ROWS_A_TURN = 200
TIDY_S = 5.0


class Items:
    def __init__(self, config: Config, store: Store) -> None:
        self.config, self._store = config, store
        self._held: dict[str, Entry] = {}  # the longest unused first
        self._arriving: dict[str, Entry] = {}
        self._changing = asyncio.Lock()
        self.transfers: Counter[str] = Counter()

    async def recall(self, entry: Entry) -> None:
        clock = self._store.clock
        if (entry.key or "") in self._held:  # a newer one came while this could not be read
            await self._store.discard(entry)
            return
        self._held[entry.key or ""] = entry
        is_stale = clock.lost_track or (clock.rebooted and entry.state == "copy")
        if is_stale or wire.is_own(entry.key):  # earlier releases stored those too
            await self._retire(entry)

    def fresh(self, name: str, min_version: int = 0) -> Entry | None:
        entry = self._held.get(name)
        if not entry or self.left_s(entry) <= 0 or (entry.version or 0) < min_version:
            return None
        self._held[name] = self._held.pop(name)
        return entry

    def left_s(self, entry: Entry) -> float:
        return (entry.due or 0) - self._store.clock.now()

    async def _retire(self, entry: Entry) -> None:
        """The row stays, so that versions keep rising."""
        if self._held.get(entry.key or "") is entry:
            del self._held[entry.key or ""]
            self.transfers.pop(entry.key or "", None)
            with suppress(UserError):  # it is found to have expired again at the next start
                await self._store.end(entry.model_copy(update={"state": "expired"}))

    async def tidy(self) -> None:
        now = self._store.clock.now()
        for entry in [entry for entry in self._held.values() if (entry.due or 0) <= now]:
            await self._retire(entry)

    async def _put(self, entry: Entry, *beside: Entry) -> None:
        assert entry.key
        await self._store.save(entry, *beside)
        old, self._held[entry.key] = self._held.pop(entry.key, None), entry
        self.transfers.pop(entry.key, None)
        if old and old.id != entry.id:
            await self._store.discard(old)

    # Originals

    def _check_publisher(self, name: str, publisher: str) -> None:
        if self.config.role != "ground":
            raise UserError("items are published at a ground router")
        rules = self.config.publishers
        pattern = max((each for each in rules if fnmatchcase(name, each)), key=len, default=None)
        if publisher not in (rules[pattern] if pattern else [self.config.name]):
            raise UserError(f"{publisher} may not publish {name}; see [publishers] on the ground")

    def _original(self, name: str, version: int | None, lifetime_s: float, by: str) -> Entry:
        self._check_publisher(name, by)
        if lifetime_s <= 0:
            raise UserError("its lifetime ended on the way")
        return Entry(
            box="item",
            id=spell_id(secrets.randbits(64)),
            state="original",
            key=name,
            peer=by,
            size=0,
            version=version,
            due=self._store.clock.now() + lifetime_s,
        )

    async def _number(self, entry: Entry) -> None:
        assert entry.key
        await self.tidy()
        last = await self._store.find("item", "key", entry.key)
        highest = last.version if last and last.version is not None else None
        if entry.version is None:
            entry.version = min((highest or 0) + 1, wire.MAX_VERSION)
        elif highest is not None and entry.version <= highest:
            raise UserError(f"{entry.key} has had version {highest}; give a higher one, or none")
        if entry.key in self._held:
            return
        if len(self._held) >= MAX_ITEMS:
            raise FullError(f"there are {MAX_ITEMS} items, which is the most")
        own = sum(each.peer == entry.peer for each in self._held.values())
        if entry.peer != self.config.name and own + 1 > SHARE * (MAX_ITEMS - len(self._held) + own):
            raise FullError(f"{entry.peer} has published {own} items, which is its share")

    async def publish(self, request: requests.Publish, upload: Upload) -> Item:
        entry = self._original(request.name, request.version, request.lifetime, self.config.name)
        entry.size = upload.size
        await self.tidy()
        await self._store.take(entry, upload)
        try:
            async with self._changing:
                await self._number(entry)
                await self._put(entry)
        except UserError:
            await self._store.discard(entry)
            raise
        return self.describe(entry)

    def admit(self, label: wire.Message) -> Entry:
        """What a message from another router is to become."""
        edition = label.publishes
        assert edition
        try:
            return self._original(edition.name, edition.version, edition.lifetime_s, label.sender)
        except UserError as error:
            raise DeclinedError(Status.REFUSED, str(error)) from None

    async def take_published(self, message: Entry, entry: Entry) -> None:
        entry.size, entry.sha256 = message.size, message.sha256
        async with self._changing:
            try:
                await self._number(entry)
            except UserError as error:
                await self._store.save(message.model_copy(update={"state": "dropped"}))
                raise DeclinedError(Status.REFUSED, str(error)) from None
            await self._store.link(message, entry)
            await self._put(entry, message.model_copy(update={"state": "removed"}))

    # Copies

    async def make_room(self, entry: Entry) -> None:
        room = self.config.messages.cache
        async with self._changing:
            if sum(each.charge for each in (entry, *self._arriving.values())) > room:
                raise FullError(
                    f"{entry.size:,} bytes do not fit messages.cache at {self.config.name}"
                )
            await self.tidy()
            copies = [each for each in self._held.values() if each.state == "copy"]
            used = sum(each.charge for each in (entry, *copies, *self._arriving.values()))
            while self._held and (used > room or len(self._held) >= MAX_ITEMS):
                used -= (oldest := next(iter(self._held.values()))).charge
                await self._retire(oldest)
            await self._store.claim(entry)
            self._arriving[entry.id] = entry

    async def keep_copy(self, entry: Entry) -> None:
        async with self._changing:
            newer = self.fresh(entry.key or "", (entry.version or 0) + 1)
            await (self._store.discard(entry) if newer else self._put(entry))
            del self._arriving[entry.id]

    async def drop_copy(self, entry: Entry) -> None:
        self._arriving.pop(entry.id, None)
        await self._store.discard(entry)

    def describe(self, entry: Entry) -> Item:
        return Item(
            name=entry.key or "",
            state="copy" if entry.state == "copy" else "original",
            version=entry.version,
            publisher=entry.peer,
            size=entry.size,
            sha256=entry.sha256,
            expires_in_s=round(self.left_s(entry), 1),
            held_bytes=entry.size,
            transfers=self.transfers[entry.key or ""],
        )

    async def describe_all(self) -> list[Item]:
        rows = []
        for count, name in enumerate(sorted(self._held), start=1):
            if (entry := self._held.get(name)) and self.left_s(entry) > 0:
                rows.append(self.describe(entry))
            if count % ROWS_A_TURN == 0:
                await asyncio.sleep(0)
        return rows

    async def keep_tidy(self) -> None:
        """An item that has expired gives up its room."""
        while True:
            await asyncio.sleep(TIDY_S)
            async with self._changing:
                await self.tidy()
