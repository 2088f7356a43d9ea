"""Finds the table in a CSV file as spreadsheets save it, with title rows and any delimiter."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from trainrouterd.config.textfile import UNREADABLE, decode
from trainrouterd.config.values import plain
from trainrouterd.errors import UserError

MAX_TITLE_LINES = 20

COMMENT = r"#(?![A-Z/0]+[!?]|N/A|##+$)"  # but not a spreadsheet's error, such as #REF!

Headings = Mapping[str, Collection[str]]
"""What each column may be headed, in small letters with no spaces or signs."""


def heading_of(text: str) -> str:
    return re.sub(r"[\W_]", "", plain(text).lower())


class Sheet(NamedTuple):
    text: str
    headings_line: int
    delimiter: str
    columns: dict[str, int]

    def rows(self, source: object) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line, and its cells by column. Blank rows and comments are passed over."""
        lines, above = io.StringIO(self.text), self.headings_line - 1
        for _ in range(above):
            next(lines)
        rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            names = next(rows)
            for row in rows:
                if not "".join(row).strip() or row == names or re.match(COMMENT, row[0]):
                    continue
                if "".join(row[len(names) :]).strip() or len(row) <= max(self.columns.values()):
                    raise csv.Error(f"{len(row)} cells under {len(names)} headings; mend the row")
                cells = {name: plain(row[at]).lstrip("'") for name, at in self.columns.items()}
                yield above + rows.line_num, cells
        except csv.Error as error:
            raise UserError(f"{source}:{above + rows.line_num}: {error}") from None


def find_sheet(data: bytes, headings: Headings, needed: Collection[str]) -> Sheet | None:
    """What is not UTF-8, and has no byte-order mark, is taken for Shift_JIS."""
    if UNREADABLE in (text := decode(data)):
        text = decode(data, "cp932")
    for number, line in enumerate(text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES], start=1):
        for delimiter in ",;\t|":
            cells = [heading_of(cell) for cell in line.split(delimiter)]
            columns = {
                column: cells.index(found[0])
                for column, names in headings.items()
                if (found := [name for name in names if name in cells])
            }
            if columns.keys() >= set(needed):
                return Sheet(text, number, delimiter, columns)
    return None
