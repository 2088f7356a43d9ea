"""Reads a reading from a file, and tells when it was taken."""

import math
import os
import stat
import time
from pathlib import Path

from trainrouterd.config.textfile import decode
from trainrouterd.system import streams


class ValueFile:
    """A driver's file measures as it is read. Any other is as old as the last write to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._version: object = None
        self._written_at = self._read_at = -math.inf

    def read(self) -> tuple[str, float]:
        """It may block, so call it in a thread."""
        about, text = self.path.stat(), decode(streams.read_value(self.path))
        before, self._read_at = self._read_at, (now := time.monotonic())
        if not _is_stored(about):
            return text, now
        if (version := (about.st_ino, about.st_mtime_ns, text)) != self._version:
            # The wall clock may have been set since, but the write came after our last read.
            age_s = max(0, time.time() - about.st_mtime)
            self._version, self._written_at = version, max(before, now - age_s)
        return text, self._written_at


def _is_stored(about: os.stat_result) -> bool:
    """A driver cannot know its file's length in advance: sysfs says a page, and procfs says 0."""
    return stat.S_ISREG(about.st_mode) and 0 < about.st_size < 4096
