"""A seeded mutation fuzzer."""

import re
import traceback
from collections.abc import Callable, Sequence
from typing import NamedTuple

EDGES = [
    bytes.fromhex(each)
    for each in re.findall(r"\w+", "00 01 05 0f 45 4f 7f 80 ff 0000 ffff 7fff ffffffff")
]
WORDS = [
    *(
        b"0",
        b"-1",
        b"1e308",
        b"1e999",
        b"nan",
        b"NaN",
        b"inf",
        b"0.0",
        b"9" * 30,
        b"9" * 5000,
        b"null",
    ),
    *(b"true", b"[]", b"{}", b'""', b"[[]]", b'"\\u0000"', b'"\\ud800"', b"1979-05-27", b"1e-320"),
    *(each.encode() for each in ("²", "٣", "１２", "　", "“", "../", "\n", ",", ".", "=", '"')),
]
TOKEN = re.compile(rb'"[^"\n]*"|[-\w.]+')


class Target(NamedTuple):
    seeds: Sequence[bytes]
    feed: Callable[[bytes], object]
    allowed: tuple[type[Exception], ...] = ()
    """What its caller in the daemon catches."""
    is_text: bool = False


def mutated(chance, target):
    data, pick = bytearray(chance.choice(target.seeds)), chance.randrange
    for _ in range(1 + pick(2) * pick(4)):
        at = pick(1 + min(len(data), 100 if pick(3) and not target.is_text else len(data)))
        way = pick(12 if target.is_text else 8)
        if way > 7 and (token := TOKEN.search(data, at)):
            data[token.start() : token.end()] = chance.choice(WORDS)
        elif way < 2 and at < len(data):
            data[at] ^= 1 << pick(8)
        elif way < 4:
            edge = chance.choice(EDGES) if way == 2 else chance.randbytes(1)
            data[at : at + len(edge)] = edge
        elif way == 4:
            del data[at : at + 1 + pick(8) if pick(2) else None]
        elif way == 5:
            data[at:at] = chance.choice(WORDS) if target.is_text else chance.randbytes(1 + pick(8))
        else:
            other = chance.choice(target.seeds)
            start = min(at, len(other)) if way == 6 else pick(1 + len(other))
            data[at : at + pick(24)] = other[start : start + pick(24)]
    return bytes(data)


def fuzz(chance, target, count):
    """Returns how many inputs were not refused, and a report for each place that failed."""
    failures, taken = {}, 0
    for number in range(count):
        data = target.seeds[number] if number < len(target.seeds) else mutated(chance, target)
        try:
            target.feed(data)
            taken += 1
        except target.allowed:
            pass
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            failures.setdefault(
                (place.filename, place.lineno), f"{traceback.format_exc()}{data[:2000]!r}"
            )
    return taken, list(failures.values())
