"""`trainrouterctl show`."""

import csv
import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from trainrouterd.api.client import answers, ask

TOPICS = (
    "about",
    "links",
    "media",
    "modems",
    "quotas",
    "lending",
    "classes",
    "routes",
    "trains",
    "fleet",
    "coverage",
    "certificates",
    "formation",
    "multicast",
    "zones",
    "guests",
    "position",
    "limits",
    "sensors",
    "feeds",
    "cab",
    "nearby",
    "drops",
    "messages",
    "consist",
    "readings",
    "radio",
)
WATCH_S = 1.0
PAGE_ROWS = 200  # small, so that an export never holds the daemon's packets up
CSV_COLUMNS = {
    "media": (
        *("time", "peer", "medium", "rate_bps", "loss", "rate_in_bps", "loss_in", "datagrams"),
        *("line", "post_m", "direction", "operator", "technology", "cell", "roaming"),
        *("rsrp_dbm", "rsrq_db", "sinr_db", "rssi_dbm"),
    ),
    "readings": ("time", "car", "relay", "name", "value"),
}

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON in place of a table."
)


@click.command()
@click.argument("topic", type=click.Choice(TOPICS))
@json_option
@click.option("--follow", is_flag=True, help="For formation: print it again at each change.")
@click.option("--watch", is_flag=True, help="Print it again every second.")
@click.option("--rows", type=click.IntRange(1, 1000), default=10, help="For media or readings.")
@click.option(
    "--csv", "as_csv", is_flag=True, help="For media or readings: export the whole table."
)
@click.pass_obj
def show(
    socket: Path, topic: str, as_json: bool, follow: bool, watch: bool, rows: int, as_csv: bool
) -> None:
    """Show what the daemon knows about a topic."""
    if as_csv:
        if topic not in CSV_COLUMNS or as_json:
            raise click.UsageError("--csv goes with media or readings, and not with --json")
        _export(socket, topic)
        return
    request = {"show": topic, "rows": rows}
    if not (follow or watch):
        print_result(topic, ask(socket, request), as_json)
        return
    with suppress(KeyboardInterrupt):
        for result in answers(socket, {"follow": topic}) if follow else _watched(socket, request):
            if watch and not as_json:
                click.clear()
            print_result(topic, result, as_json, indent=None)


def _watched(socket: Path, request: dict[str, Any]) -> Iterator[Any]:
    while True:
        yield ask(socket, request)
        time.sleep(WATCH_S)


def print_result(topic: str, result: object, as_json: bool, indent: int | None = 2) -> None:
    if as_json:
        click.echo(json.dumps(result, indent=indent, ensure_ascii=False))
    else:
        from trainrouterd.cli import views

        views.show(topic, result)


def set_and_show(socket: Path, topic: str, body: object) -> None:
    print_result(topic, ask(socket, {"set": topic, "to": body}), as_json=False)


def _all_rows(socket: Path, topic: str) -> Iterator[dict[str, Any]]:
    before = sys.maxsize
    while page := ask(socket, {"show": topic, "before": before, "rows": PAGE_ROWS}):
        yield from page
        before = page[-1]["id"]


def _export(socket: Path, topic: str) -> None:
    writer = csv.writer(sys.stdout)
    writer.writerow(CSV_COLUMNS[topic])
    for row in _all_rows(socket, topic):
        row["time"] = datetime.fromtimestamp(row["time"], UTC).isoformat(timespec="milliseconds")
        writer.writerow(_as_text(row.get(column)) for column in CSV_COLUMNS[topic])


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell
