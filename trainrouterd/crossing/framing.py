"""Finds the JPEG files in what cameras send. No I/O."""

import re
from collections.abc import Iterator

from trainrouterd.crossing.wire import MAX_FRAME_BYTES

JPEG_START = b"\xff\xd8\xff"
JPEG_END = b"\xff\xd9"
START_OF_SCAN = 0xDA
START_OF_FRAME = {0xC0, 0xC1, 0xC2}  # baseline, extended and progressive: what browsers show
MAX_SEGMENTS = 128
MAX_AT_ONCE = 16  # more pictures than this in one datagram or read are a backlog, or noise
_PADDING = re.compile(rb"\xff{0,1024}(?=\xff)")


class JpegSplitter:
    """Takes a stream of JPEG files, cut anywhere."""

    def __init__(self, most_bytes: int = MAX_FRAME_BYTES) -> None:
        self._most_bytes = most_bytes
        self._rest = bytearray()
        self._searched = 0  # a large picture comes in hundreds of parts
        self.too_large = 0

    @property
    def held_bytes(self) -> int:
        """Of a picture whose end has not come."""
        return len(self._rest) if self._rest.startswith(JPEG_START) else 0

    def add(self, data: bytes) -> list[bytes]:
        frames, rest, turns = [], self._rest, 0
        rest += data
        while (start := (rest.find if turns < MAX_AT_ONCE else rest.rfind)(JPEG_START)) >= 0:
            del rest[:start]
            scan, self._searched, turns = max(_scan_of(rest), self._searched), 0, turns + 1
            end, restart = rest.find(JPEG_END, scan), rest.find(JPEG_START, scan)
            if restart >= 0 and not 0 <= end < restart:  # this one's end was lost
                del rest[:restart]
            elif (size := len(rest) if end < 0 else end + len(JPEG_END)) > self._most_bytes:
                self.too_large += 1
                del rest[: size - len(JPEG_END)]
            elif end >= 0:
                frames.append(bytes(rest[:size]))
                del rest[:size]
            else:
                self._searched = len(rest) - len(JPEG_START)
                return frames
        del rest[:-2]
        return frames


def _segments(jpeg: bytes | bytearray) -> Iterator[int]:
    """Where each begins, up to the picture's data. One may hold a thumbnail, with its end."""
    at = 2
    for _ in range(MAX_SEGMENTS):
        if padding := _PADDING.match(jpeg, at):
            at = padding.end()
        if at + 4 > len(jpeg):
            break
        yield at
        if jpeg[at] != 0xFF or jpeg[at + 1] == START_OF_SCAN:
            return
        at += 2 + int.from_bytes(jpeg[at + 2 : at + 4])
    else:
        return
    yield len(jpeg)


def _scan_of(jpeg: bytearray) -> int:
    return max(_segments(jpeg))


def is_picture(jpeg: bytes) -> bool:
    """Whether it has the parts that any picture has."""
    markers = [jpeg[at + 1] for at in _segments(jpeg) if at < len(jpeg) and jpeg[at] == 0xFF]
    return (
        jpeg.startswith(JPEG_START)
        and markers[-1:] == [START_OF_SCAN]
        and not START_OF_FRAME.isdisjoint(markers)
    )
