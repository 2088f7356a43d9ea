"""Prints results as a table."""

import os
import platform
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def machine() -> str:
    return f"Linux {platform.release()}, {platform.machine()}, {os.cpu_count()} cores"


def with_range(middle: float, samples: Sequence[float], form: str) -> str:
    """Such as "12 (11 to 15)". The range is left out if it would only repeat the figure."""
    figure, least, most = (format(each, form) for each in (middle, min(samples), max(samples)))
    return figure if least == most else f"{figure} ({least} to {most})"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> None:
    """The first `words` columns are text, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index < words else "right")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=180).print(table)
