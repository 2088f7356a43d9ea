"""Reads SMJPEG, the simplest format in which ffmpeg gives JPEG files with their times. No I/O."""

import struct

HEADER_END, PICTURE = b"HEND", b"vidD"
MAX_HEADER_BYTES = 1 << 16
MAX_PICTURE_BYTES = 1 << 24
WRAP_S = (1 << 32) / 1000
_CHUNK = struct.Struct("!4sII")  # its kind, its time in ms, and its length


class Pictures:
    def __init__(self) -> None:
        self._rest = bytearray()
        self._has_begun = False

    def add(self, data: bytes) -> list[tuple[float, bytes]]:
        """Each has its time in seconds. After a `ValueError`, the stream is of no more use."""
        rest, found = self._rest, []
        rest += data
        if not self._has_begun:
            if (end := rest.find(HEADER_END)) < 0:
                if len(rest) > MAX_HEADER_BYTES:
                    self._refuse("it is not SMJPEG")
                return []
            del rest[: end + len(HEADER_END)]
            self._has_begun = True
        while len(rest) >= _CHUNK.size:
            kind, time_ms, length = _CHUNK.unpack_from(rest)
            if kind != PICTURE or length > MAX_PICTURE_BYTES:
                self._refuse("its pictures are over 16 MiB")
            if len(rest) < (end := _CHUNK.size + length):
                break
            found.append((time_ms / 1000, bytes(rest[_CHUNK.size : end])))
            del rest[:end]
        return found

    def _refuse(self, reason: str) -> None:
        self._rest.clear()
        raise ValueError(reason)
