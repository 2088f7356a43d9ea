"""Reads a text file as people save it. Every file that an operator writes comes in here."""

import codecs
import re
from itertools import accumulate
from pathlib import Path

from trainrouterd.errors import UserError

MIB = 1 << 20
MAX_DEPTH = 32
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_QUOTED_OR_COMMENT = r""""(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|#.*"""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most_mib: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_mib * MIB + 1)
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > most_mib * MIB:
        raise UserError(f"{path}: larger than {most_mib} MiB; is this the right file?")
    return data


def decode(data: bytes, otherwise: str = "utf-8-sig") -> str:
    """Go by the byte-order mark, if any. Bad bytes become UNREADABLE, and lines end in LF."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), otherwise)
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors="replace")).removesuffix("\x1a")


def refuse_deep(text: str, source: object) -> None:
    """For TOML and JSON, whose parsers would take long over such a file, or overflow."""
    bare = re.sub(_QUOTED_OR_COMMENT, "x", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.sub(r"[^][{}]+", "", bare))
    dotted = re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare)
    if dotted or any(depth > MAX_DEPTH for depth in depths):
        raise UserError(f"{source}: nested too deeply, over {MAX_DEPTH}; is this the right file?")


def read_text(path: Path, most_mib: int) -> str:
    text = decode(read_bytes(path, most_mib))
    if "\0" in text:
        raise UserError(f"{path}: not text, or UTF-16 with no mark; save it as UTF-8")
    return text
