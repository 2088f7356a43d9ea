"""Views of messages and items."""

from datetime import datetime

from trainrouterd.cli.views.parts import Row, View, table


def show_counts(counts: Row) -> View:
    yield f"{counts['waiting']} waiting, of which {counts['late']} late"


def show_outbox(messages: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("id", "to", "name")),
            f"{row['size']:,}",
            row["state"] + ", late" * row["late"],
            f"{row['delivered_bytes'] / row['size']:.0%}" if row["size"] else None,
            ", ".join(row["media"]) or None,
            f"{row['cost']:.4g}",
            row["why"],
        ]
        for row in messages
    ]
    headings = ["Id", "To", "Name", "Bytes", "State", "Done", "By", "Cost", "Why"]
    yield table(headings, rows) if rows else "The outbox is empty."


def show_inbox(messages: list[Row]) -> View:
    rows = [
        [
            row["id"],
            datetime.fromtimestamp(row["arrived"]).strftime("%F %T"),
            row["sender"],
            f"{row['size']:,}",
            row["sha256"],
            row["name"],
        ]
        for row in messages
    ]
    headings = ["Id", "Arrived", "From", "Bytes", "SHA-256", "Name"]
    yield table(headings, rows) if rows else "The inbox is empty."


def show_partial(messages: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("id", "sender", "name")),
            f"{row['size']:,}",
            row["state"],
            f"{row['held_bytes'] / row['size']:.0%}" if row["size"] else None,
            f"{row['silent_s']:.0f}",
        ]
        for row in messages
    ]
    headings = ["Id", "From", "Name", "Bytes", "State", "Done", "Silent, s"]
    yield table(headings, rows) if rows else "No message has come only in part."


def show_items(items: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("name", "state", "version", "publisher")),
            f"{row['held_bytes']:,}",
            None if row["expires_in_s"] is None else f"{row['expires_in_s']:.0f} s",
            row["transfers"],
        ]
        for row in items
    ]
    headings = ["Item", "State", "Version", "Publisher", "Bytes", "Fresh for", "Sent"]
    yield table(headings, rows) if rows else "No item is held here."
