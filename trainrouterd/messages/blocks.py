"""Reads the data that are being sent, on a thread, so that a slow disk never holds packets up.

One small cache serves all transfers, and no file stays open. A file that is being sent never
changes, so nothing in the cache goes stale.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

BLOCK_BYTES = 1 << 17
OVERLAP_BYTES = 1 << 11  # more than a piece, so that each lies within the block where it starts
MAX_BYTES = 8 << 20
LEAST_CHARGE_BYTES = 1 << 14

Key = tuple[Path, int]


class Blocks:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "messages-read")
        self._held: dict[Key, bytes | OSError] = {}  # the oldest first
        self._held_bytes = 0
        self._loading: dict[Key, set[Callable[[], None]]] = {}

    def close(self) -> None:
        self._loading.clear()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def read(self, path: Path, wake: Callable[[], None], offset: int, length: int) -> bytes | None:
        """None if it must be read first, and `wake` is then called. May raise `OSError`."""
        number, start = divmod(offset, BLOCK_BYTES)
        if (block := self._held.get(key := (path, number))) is None:
            self._load(key).add(wake)
            return None
        if isinstance(block, OSError) or len(block) < start + length:
            self._forget(key)
            raise block if isinstance(block, OSError) else OSError("the file has been cut short")
        if start < length and len(block) > BLOCK_BYTES and (path, number + 1) not in self._held:
            self._load((path, number + 1))
        return block[start : start + length]

    def _load(self, key: Key) -> set[Callable[[], None]]:
        if key not in self._loading:
            self._loading[key] = set()
            loading = asyncio.get_running_loop().run_in_executor(self._thread, _read, *key)
            loading.add_done_callback(partial(self._take, key))
        return self._loading[key]

    def _take(self, key: Key, loading: asyncio.Future[bytes | OSError]) -> None:
        if (waiting := self._loading.pop(key, None)) is None:
            return
        self._held[key] = block = loading.result()
        self._held_bytes += _charge(block)
        while self._held_bytes > MAX_BYTES:
            self._forget(next(iter(self._held)))
        for wake in waiting:
            wake()

    def _forget(self, key: Key) -> None:
        self._held_bytes -= _charge(self._held.pop(key))


def _charge(block: bytes | OSError) -> int:
    return max(LEAST_CHARGE_BYTES, len(block) if isinstance(block, bytes) else 0)


def _read(path: Path, number: int) -> bytes | OSError:
    try:
        with path.open("rb") as file:
            file.seek(number * BLOCK_BYTES)
            return file.read(BLOCK_BYTES + OVERLAP_BYTES)
    except OSError as error:
        return error
