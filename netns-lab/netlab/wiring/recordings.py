"""Reads a recording of a link's capacity, in either of two formats.

In mahimahi's, a line is a millisecond at which 1,500 bytes may cross. In the other, a CSV row is
one second, with its rate and that rate's unit.
"""

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from pathlib import Path

from netlab.engine.core import Trace
from trainrouterd.config import values
from trainrouterd.config.textfile import read_text
from trainrouterd.errors import UserError

OPPORTUNITY_BYTES = 1500
MOST_MIB = 64
_MILLISECOND = re.compile(r"[0-9]{1,12}")
# A comma is a decimal mark only where it can neither mark thousands nor part two columns.
_ROW = re.compile(
    r"""(?x) "?\ *
    ( [0-9]{1,12} (?:\.[0-9]+)? (?:[eE][-+]?0?[0-9])?
    | (?: 0, | [0-9]{1,12},(?![0-9]{3}\b) ) [0-9]++ (?!\ *,) )
    [",;|\s]* ([A-Za-z]{1,7}(?:/[A-Za-z]{1,3})?) "?"""
)

Lines = list[tuple[int, str]]


def read(path: Path) -> Trace:
    return _trace_in(read_text(path, MOST_MIB), path)


@lru_cache(maxsize=32)
def _trace_in(text: str, path: Path) -> Trace:
    text = unicodedata.normalize("NFKC", text)
    stripped = enumerate((line.strip(" \t,;") for line in text.split("\n")), start=1)
    lines = [(number, line) for number, line in stripped if line]
    if not lines:
        raise UserError(f"{path}:1: the recording is empty")
    is_table = path.suffix.lower() == ".csv" or _ROW.fullmatch(lines[-1][1])
    trace = (_seconds if is_table else _opportunities)(path, lines)
    if trace.totals[-1] < 1 or not trace.times_s[-1]:
        raise UserError(f"{path}:{lines[-1][0]}: the recording ends with no time or no capacity")
    return trace


def _opportunities(path: Path, lines: Lines) -> Trace:
    counts: Counter[int] = Counter()
    latest = 0
    for number, line in lines:
        if not _MILLISECOND.fullmatch(line):
            raise UserError(f"{path}:{number}: {line[:40]!r} is not a whole number of milliseconds")
        if int(line) < latest:
            raise UserError(f"{path}:{number}: {line} comes after {latest}; times must not go back")
        latest = int(line)
        counts[latest] += 1
    times_s, totals = [0.0], [0.0]
    for millisecond, count in counts.items():
        times_s += [millisecond / 1000] * 2
        totals += [totals[-1], totals[-1] + count * OPPORTUNITY_BYTES]
    return Trace(times_s, totals)


def _seconds(path: Path, lines: Lines) -> Trace:
    first = lines[0][1]  # "n/a,Mbits/sec" is no heading, but a second whose rate is missing
    last_word = re.split(r'[",;|\s]+', first.strip('"'))[-1]
    has_heading = not re.search(r"\d", first) and not _unit_bps(last_word)
    rates_bps = []
    for number, line in lines[has_heading:]:
        row = _ROW.fullmatch(line)
        if not row or not (unit_bps := _unit_bps(row[2])):
            raise UserError(
                f"{path}:{number}: {line[:40]!r} is not a rate and its unit; write 3.5,Mbits/sec"
            )
        rates_bps.append(float(row[1].replace(",", ".")) * unit_bps)
    return Trace.of_rates(rates_bps)


@lru_cache
def _unit_bps(unit: str) -> float | None:
    try:
        return values.bit_rate(f"1 {unit}")
    except ValueError:
        return None
