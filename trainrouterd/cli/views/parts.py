"""What the views are made of."""

from collections.abc import Iterable, Iterator
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table

Row = dict[str, Any]
View = Iterator[RenderableType]

NUMERIC = {
    *("Age", "Bytes", "Confirmed", "Copies", "Cost", "Demand", "Distance", "Done", "Dropped"),
    *("Given up", "Limit", "MTU", "Packets", "Passed", "Post", "Received", "Relative", "Resent"),
    *("Guests", "Refused", "Sent", "Value"),
}
UNITS = ", s", ", mAh", ", J"
SIGNAL_HEADINGS = ["Operator", "Technology", "Cell or access point", "Signal"]
FIGURES = {"rsrp_dbm": "RSRP {:g} dBm", "rsrq_db": "RSRQ {:g} dB", "sinr_db": "SINR {:g} dB"}
FIGURES |= {"rssi_dbm": "RSSI {:g} dBm"}
WHOLE = {"Id": 16, "SHA-256": 64}  # they are there to be copied


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(
            heading,
            justify="right" if heading in NUMERIC or heading.endswith(UNITS) else "left",
            overflow="fold",
            min_width=WHOLE.get(heading),
        )
    for row in rows:
        table.add_row(*("-" if cell is None else str(cell) for cell in row))
    return table


def bits(count: float | None, suffix: str = "/s") -> str:
    if count is None:
        return "-"
    size, prefix = next(
        ((s, p) for s, p in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if count >= s), (1, "")
    )
    return f"{count / size:.4g} {prefix}bit{suffix}"


def signal_cells(row: Row) -> list[object]:
    figures = (text.format(row[key]) for key, text in FIGURES.items() if row.get(key) is not None)
    return [*map(row.get, ("operator", "technology", "cell")), ", ".join(figures) or None]
