"""Keeps messages and items: a row for each in SQLite, and its data in a file named by its id.

The data are on disk before the row that says so. A file with no row that needs it is removed at the
start, unless the index has been lost. The disk is used only from threads of its own, so that it
holds up neither packets nor any other feature.
"""

import asyncio
import errno
import hashlib
import os
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar

from trainrouterd.api.calls import CHUNK_BYTES, Download, Upload
from trainrouterd.errors import FullError, UserError
from trainrouterd.messages.index import HELD, LEAST_CHARGE_BYTES, Box, Entry, Index
from trainrouterd.messages.room import Charge, Room
from trainrouterd.system.disk import sync
from trainrouterd.system.streams import reason_of

HEADROOM_BYTES = 16 << 20  # of the disk, so that rows can still be written when data cannot
SYNC_BYTES = HASH_BYTES = 8 << 20  # so that no one job keeps a thread for long
DISK_THREADS = 4

T = TypeVar("T")


class Store:
    def __init__(self, state_dir: Path, quota_bytes: float, own_name: str | None = None) -> None:
        self._folder, self._own_name = state_dir / "messages", own_name
        self._thread = ThreadPoolExecutor(1, "messages")
        self._disk_threads = ThreadPoolExecutor(DISK_THREADS, "messages-data")
        self.room = Room(quota_bytes)
        self._index = Index(self._folder, self.room.charges)
        self.clock = self._index.clock

    def close(self) -> None:
        self._disk_threads.shutdown(wait=False)
        self._thread.shutdown()
        self._index.database.close()

    def path(self, entry: Entry) -> Path:
        return self._folder / entry.file_name

    # Rows

    async def _on_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def recall(self) -> list[Entry]:
        """What holds data, and is news. Call it every `CHECK_S`: the disk may have recovered.

        A router that has never had any data makes no files.
        """

        def check() -> tuple[list[Entry], list[str]]:
            index = self._index
            index.database.check()
            changes, index.recalled, index.gone = (index.recalled, index.gone), [], []
            return changes

        entries, gone = await self._on_thread(check)
        for name in gone:
            self.room.free(name)
        for entry in entries:
            self.room.charge(entry.file_name, self._charge_for(entry))
        return entries

    async def find(self, box: Box, column: Literal["id", "key"], value: str) -> Entry | None:
        where = f"box = ? AND {column} = ?"
        return next(
            iter(await self._on_thread(lambda: self._index.select(where, (box, value)))), None
        )

    async def page(self, box: Box, states: Collection[str], after: int, rows: int) -> list[Entry]:
        where = f"box = ? AND serial > ? AND state IN ({', '.join('?' * len(states))})"
        found = await self._on_thread(
            lambda: self._index.select(where, (box, after, *states), rows)
        )
        return [entry for entry in found if entry.state in states][:rows]

    async def save(self, *entries: Entry) -> None:
        """All or none. One with no serial gets the next. Data that are no longer needed go."""
        copies = [entry.model_copy() for entry in entries]
        serials = await self._on_thread(lambda: self._index.save(copies))
        for entry, serial in zip(entries, serials, strict=True):
            entry.serial = serial
            if entry.state not in HELD:
                await self.discard(entry)

    async def end(self, entry: Entry) -> None:
        """Save an entry that no longer holds data, even on a full disk.

        There the data go first, and the row follows when it can. Should we restart meanwhile, a row
        whose data are missing is taken to have ended.
        """

        def remove() -> None:
            self.path(entry).unlink(missing_ok=True)
            sync(self._folder)

        try:
            await self.save(entry)
        except UserError:
            await self._on_disk(remove)
            self.room.free(entry.file_name)
            await self._on_thread(lambda: self._index.save_later(entry))

    # Room

    def _charge_for(self, entry: Entry) -> Charge:
        if entry.state == "copy":  # they have `messages.cache`
            return Charge(None, 0)
        is_ours = entry.box == "out" or entry.peer == self._own_name
        return Charge(None if is_ours else entry.peer, entry.charge)

    def refusal(self, entry: Entry, without: Collection[Entry] = ()) -> str | None:
        """Why the quota has no room for it, even without those."""
        charge = self._charge_for(entry)
        if not charge.bytes or charge == self.room.charges.get(entry.file_name):
            return None
        return self.room.refusal(entry.file_name, charge, (each.file_name for each in without))

    async def claim(self, entry: Entry, held_bytes: int = 0) -> None:
        """Keep room for the whole of it."""

        def free_bytes() -> int:
            self._index.database.write(lambda _: None, durably=False)
            try:
                disk = os.statvfs(self._folder)
            except OSError as error:
                raise self.explain(error) from None
            return disk.f_bavail * disk.f_frsize - HEADROOM_BYTES

        free = await self._on_thread(free_bytes)
        if refusal := self.refusal(entry):
            raise FullError(refusal)
        if entry.size - held_bytes > free:
            raise FullError(f"the disk under {self._folder} has no room for {entry.size:,} bytes")
        self.room.charge(entry.file_name, self._charge_for(entry))

    def unclaim(self, entry: Entry, held_bytes: int) -> None:
        """Keep room only for the part that is here."""
        self.room.charge(entry.file_name, Charge(entry.peer, max(held_bytes, LEAST_CHARGE_BYTES)))

    async def discard(self, entry: Entry) -> None:
        self.room.free(entry.file_name)
        await self._on_thread(lambda: self._index.forget(entry.file_name))
        with suppress(UserError):
            await self._on_disk(self.path(entry).unlink)

    async def link(self, entry: Entry, to: Entry) -> None:
        """Give another entry the same data, and their charge."""

        def link() -> None:
            self.path(to).unlink(missing_ok=True)
            self.path(to).hardlink_to(self.path(entry))
            sync(self._folder)

        self.room.charge(to.file_name, self._charge_for(to))
        try:
            await self._on_disk(link)
        except UserError:
            await self.discard(to)
            raise

    # Data

    def explain(self, error: OSError) -> UserError:
        kind = FullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else UserError
        return kind(f"cannot use {self._folder}: {reason_of(error)}")

    async def _on_disk(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._disk_threads, work)
        except OSError as error:
            raise self.explain(error) from None

    async def take(self, entry: Entry, upload: Upload) -> None:
        """Claim room, write the data, and fill in the hash. Nothing is left after a failure."""
        await self.claim(entry)
        try:
            await self.append(entry, b"")
            async for chunk in upload.chunks:
                await self.append(entry, chunk)
            size, entry.sha256 = await self.seal(entry)
            if size != entry.size:
                raise UserError(f"the data ended after {size:,} of {entry.size:,} bytes")
        except BaseException:
            await self.discard(entry)
            raise

    async def append(self, entry: Entry, data: bytes) -> int:
        """Returns the length of the file."""

        def append() -> int:
            with self.path(entry).open("ab") as file:
                file.write(data)
                if file.tell() % SYNC_BYTES < len(data):
                    file.flush()
                    os.fdatasync(file)
                return file.tell()

        return await self._on_disk(append)

    async def seal(self, entry: Entry) -> tuple[int, str]:
        """Make the data safe from a power cut. Returns their length and hash, as read back."""

        def flush() -> None:
            sync(self.path(entry))
            sync(self._folder)

        def hash_more() -> int:
            with self.path(entry).open("rb") as file:
                file.seek(size)
                while file.tell() < size + HASH_BYTES and (chunk := file.read(CHUNK_BYTES)):
                    digest.update(chunk)
                return file.tell() - size

        await self._on_disk(flush)
        size, digest, more = 0, hashlib.sha256(), HASH_BYTES
        while more >= HASH_BYTES:
            size += (more := await self._on_disk(hash_more))
        return size, digest.hexdigest()

    async def length(self, entry: Entry) -> int:
        """0 if it cannot be told."""
        with suppress(UserError):
            return (await self._on_disk(self.path(entry).stat)).st_size
        return 0

    async def download(self, entry: Entry, about: object) -> Download:
        return Download(about, await self._on_disk(lambda: self.path(entry).open("rb")), entry.size)
