"""A TOML file as people save it, and the line on which each of its keys stands."""

import re
import tomllib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from trainrouterd.config.textfile import UNREADABLE, read_bytes, refuse_deep, text_of
from trainrouterd.config.wording import abridged
from trainrouterd.config.worker import apart
from trainrouterd.errors import Key, SettingError, UserError

SMALL_BYTES = 1 << 15  # a larger file could hold the GIL for long, above all with its errors

_TOKEN = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{3,5}'
    r"|'''(?:[^']++|'(?!''))*+'{3,5}"
    r'|"(?:[^"\\]++|\\.)*+"'
    r"|'[^']*+'|#[^\n]*+|[][{}\n]",
    re.DOTALL,
)

_LOOKALIKES = {
    "[\u201c\u201d\u2018\u2019\u201e]": 'the line has curly quotes; use straight ones (")',
    "\u3000": "the line has a full-width space; use an ordinary one",
    "[\u00a0\u200b\u202f\ufeff]": "the line has a no-break or invisible space; retype it",
    "[\uff01-\uff5e]": "the line has full-width letters or signs; retype them as ASCII",
    UNREADABLE: "the file is not UTF-8; save it as UTF-8",
    r"=\s*(?!true|false)[^\s\"'\[{]*[^\s\d\"'\[{]": 'text needs quotes, as in key = "value"',
}


class Document:
    def __init__(self, path: Path) -> None:
        raw = read_bytes(path, most_mib=1)
        self.path, self.is_large = path, len(raw) > SMALL_BYTES
        found = apart(path, _read, raw, path) if self.is_large else _read(raw, path)
        self._text, self.data, unreadable = found
        if unreadable:
            raise self.error([SettingError(key, _LOOKALIKES[UNREADABLE]) for key in unreadable])

    def error(self, faults: list[SettingError]) -> UserError:
        """One error that lists the first faults, each with its file, line and key."""
        found = sorted(
            (self._line_of(fault.key), self._spell(fault.key), str(fault)) for fault in faults
        )
        errors = abridged([f"{line}: {key}: {text}" for line, key, text in found])
        return UserError("\n".join(f"{self.path}:{' ' * (not e[0].isdigit())}{e}" for e in errors))

    def _line_of(self, key: Key) -> int:
        """The key's own line or, if it is absent, that of the nearest table round it."""
        prefixes = (key[:length] for length in range(len(key), 0, -1))
        return next((self._lines[prefix] for prefix in prefixes if prefix in self._lines), 1)

    @staticmethod
    def _spell(key: Key) -> str:
        """Leave out list positions: the line number says which entry is meant."""
        return ".".join(p if p.isprintable() else repr(p) for p in key if isinstance(p, str))

    @cached_property
    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        entries: dict[Key, int] = {}  # the latest index in each array of tables
        table: Key = ()
        for number, source, parsed in _statements(self._text):
            path = _only_path(parsed)
            if source.startswith("["):
                table = ()
                for part in path:
                    table += (entries[table], part) if table in entries else (part,)
                if source.startswith("[["):
                    entries[table] = entries.get(table, -1) + 1
                    table += (entries[table],)
                key = table
            else:
                key = table + path
            for length in range(1, len(key) + 1):
                lines.setdefault(key[:length], number)
        return lines


def _read(raw: bytes, path: Path) -> tuple[str, dict[str, Any], list[Key]]:
    """The text, its data, and each key that has bytes in another encoding, such as Shift_JIS.

    In a comment those do no harm.
    """
    data = _parse(text := text_of(raw, path), path)
    return text, data, [key for key, each in _texts(data, ()) if UNREADABLE in each]


def _parse(text: str, path: Path) -> dict[str, Any]:
    refuse_deep(text, path)
    try:
        return tomllib.loads(text)
    except RecursionError:  # odd quoting can hide the depth
        raise UserError(f"{path}: nested too deeply; is this the right file?") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        what, _, where = str(error).partition(" (at ")
        at = re.match(r"line (\d+)", where)
        number = min(int(at[1]), len(lines)) if at else len(lines)
        line = lines[number - 1].partition("#")[0]
        hints = (hint for pattern, hint in _LOOKALIKES.items() if re.search(pattern, line))
        if what.startswith(("Cannot overwrite", "Cannot declare")):
            hint = "it is given twice; remove one"
        else:
            hint = next(hints, "check its quotes, brackets and = sign")
        raise UserError(f"{path}:{number}: {line.strip()[:60]!r}: {what}; {hint}") from None


def _statements(text: str) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each header or assignment of a valid file, with its first line. It is read in one pass."""
    number, start, depth = 1, 0, 0
    for token in _TOKEN.finditer(text + "\n"):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "\n" and not depth:
            source = text[start : token.end()]
            if parsed := tomllib.loads(source):
                yield number, source.lstrip(), parsed
            number, start = number + source.count("\n"), token.end()


def _only_path(value: object) -> Key:
    path: Key = ()
    while isinstance(value, dict) and len(value) == 1:
        [(name, value)] = value.items()
        path += (name,)
    return path


def _texts(data: object, key: Key) -> Iterator[tuple[Key, str]]:
    """Every string in the data, keys included."""
    stack = [(key, data)]
    while stack:
        key, value = stack.pop()
        if isinstance(value, str):
            yield key, value
        elif isinstance(value, list):
            stack += [((*key, index), item) for index, item in enumerate(value)]
        elif isinstance(value, dict):
            stack += [((*key, name), part) for name, item in value.items() for part in (name, item)]
