"""Reads a text file as people save it. Every file that an operator writes comes in here."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path

from trainrouterd.config import snapshots
from trainrouterd.errors import UserError

MIB = 1 << 20
CHUNK_BYTES = 1 << 16
MAX_DEPTH = 32
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_QUOTED_OR_COMMENT = r""""(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|#.*"""
_LINE_END = r"\r+\n?|\n"
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_chunks(path: Path, most_mib: int) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            stated, done = os.fstat(file.fileno()).st_size, 0
            while chunk := file.read(CHUNK_BYTES):
                if max(stated, done := done + len(chunk)) > most_mib * MIB:
                    raise UserError(f"{path}: larger than {most_mib} MiB; is this the right file?")
                yield chunk
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None


def read_bytes(path: Path, most_mib: int) -> bytes:
    return snapshots.read(path, lambda: b"".join(read_chunks(path, most_mib)))


def marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def decode(data: bytes, otherwise: str = "utf-8") -> str:
    """Go by the byte-order mark, if any. Bad bytes become UNREADABLE, and lines end in LF."""
    text = data.decode(marked_encoding(data) or otherwise, errors="replace")
    return re.sub(_LINE_END, "\n", text).removesuffix("\x1a")


def decode_lines(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    """As `decode`, for a file that is too large to hold. A line of over a MiB comes in pieces."""
    rest = ""
    for piece in codecs.iterdecode(chunks, encoding, errors="replace"):
        text = rest + piece
        body = text.rstrip("\r")  # its LF may be in the next piece
        *lines, rest = re.split(_LINE_END, body)
        yield from (f"{line}\n" for line in lines)
        if len(rest) > MIB:
            yield rest
            rest = ""
        rest += "\r" * (body != text)
    yield re.sub(_LINE_END, "\n", rest).removesuffix("\x1a")


def refuse_deep(text: str, source: object) -> None:
    """For TOML and JSON, whose parsers would take long over such a file, or overflow."""
    bare = re.sub(_QUOTED_OR_COMMENT, "x", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.sub(r"[^][{}]+", "", bare))
    dotted = re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare)
    if dotted or any(depth > MAX_DEPTH for depth in depths):
        raise UserError(f"{source}: nested too deeply, over {MAX_DEPTH}; is this the right file?")


def read_text(path: Path, most_mib: int) -> str:
    return text_of(read_bytes(path, most_mib), path)


def text_of(data: bytes, path: Path) -> str:
    text = decode(data)
    if "\0" in text:
        raise UserError(f"{path}: not text, or UTF-16 with no mark; save it as UTF-8")
    return text
