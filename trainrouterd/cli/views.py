"""What `show` prints for people. Names come from the network, so rich's markup stays off."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table

from trainrouterd.config.railway import spell_post

Row = dict[str, Any]
View = Iterator[RenderableType]

UNWRAPPED = 200
NUMERIC = {
    "Passed",
    "Dropped",
    "Packets",
    "Sent",
    "Received",
    "MTU",
    "Relative",
    "Post",
    "Cost",
    "Copies",
    "Confirmed",
    "Resent",
    "Given up",
}


def show(topic: str, result: Any) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = UNWRAPPED
    for part in _VIEWS[topic](result):
        console.print(part)


def _table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(
            heading, justify="right" if heading in NUMERIC else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*("-" if cell is None else str(cell) for cell in row))
    return table


def _bits(count: float | None, suffix: str = "/s") -> str:
    if count is None:
        return "-"
    size, prefix = next(
        ((s, p) for s, p in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if count >= s), (1, "")
    )
    return f"{count / size:.4g} {prefix}bit{suffix}"


def _links(links: list[Row]) -> View:
    if not links:
        yield "No links."
        return

    def cells(link: Row) -> list[object]:
        measured = link["round_trip_ms"] is not None
        return [
            link["peer"],
            link["medium"],
            link["state"],
            f"{link['round_trip_ms']:.1f} ms" if measured else None,
            f"{_bits(link['rate_out_bps'])}, {link['loss_out']:.1%}" if measured else None,
            f"{_bits(link['rate_in_bps'])}, {link['loss_in']:.1%}" if measured else None,
            ", ".join(link["chosen_for"]) or None,
        ]

    headings = [
        "Peer",
        "Medium",
        "State",
        "Round trip",
        "Rate, loss out",
        "Rate, loss in",
        "Used for",
    ]
    yield _table(headings, map(cells, links))
    yield from (f"{link['medium']}: {link['problem']}" for link in links if link["problem"])


def _media(rows: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        return [
            datetime.fromtimestamp(row["time"]).strftime("%F %T"),
            f"{_bits(row['rate_bps'])}, {row['loss']:.1%}",
            f"{_bits(row['rate_in_bps'])}, {row['loss_in']:.1%}",
            None if row["post_m"] is None else spell_post(row["post_m"]),
            row["direction"],
        ]

    if not rows:
        yield "Nothing has been measured yet."
    for (peer, medium), own in groupby(rows, lambda row: (row["peer"], row["medium"])):
        yield f"{medium} to {peer}, newest first"
        yield _table(
            ["Time", "Rate, loss out", "Rate, loss in", "Post", "Direction"], map(cells, own)
        )
        yield ""


def _classes(classes: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        resending = (
            row[key] if row["resend"] else None for key in ("confirmed", "resent", "unconfirmed")
        )
        lifetime = row["lifetime_s"] and f"{row['lifetime_s']:g} s"
        return [
            row["name"] or "(the rest)",
            row["use"],
            row["priority"],
            lifetime,
            row["sent"],
            row["copies"],
            *resending,
        ]

    headings = ["Class", "By", "Priority", "Lifetime", "Sent", "Copies"]
    yield _table([*headings, "Confirmed", "Resent", "Given up"], map(cells, classes))


def _routes(routes: list[Row]) -> View:
    rows = [
        [
            row["to"],
            row["kind"],
            ", ".join(row["networks"]),
            ", ".join(row["by"]) or "no route",
            row["cost"],
        ]
        for row in routes
    ]
    yield _table(["To", "Kind", "Networks", "By", "Cost"], rows)


def _trains(trains: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("formation", "number", "place")),
            row["block"] and row["block"] + " (leased)" * bool(row["leased"]),
            "yes" if row["reachable"] else "no",
        ]
        for row in trains
    ]
    yield _table(["Formation", "Train", "Place", "Block", "In contact"], rows)


def _formation(train: Row) -> View:
    def drawn(formation: Row) -> str:
        ours = train["car"] if formation["relative"] == 0 else None
        name = formation["name"]
        return "=".join(f"[{'*' * (car == ours)}{name} {car}]" for car in formation["cars"])

    def formation_cells(formation: Row) -> list[object]:
        return [
            f"{formation['relative']:+}" if formation["relative"] else 0,
            formation["name"],
            " ".join(map(str, formation["cars"])),
            formation["orientation"],
            formation["addresses"],
        ]

    def port_cells(port: Row) -> list[object]:
        other = port["neighbour"]
        return [
            *(port[key] for key in ("side", "interface", "state")),
            other and f"{other['formation']} car {other['car']}, {other['side']} port",
            *(port[key] for key in ("mtu", "packets_sent", "packets_received")),
        ]

    yield f"Topology {train['topology_counter']}, seen from the car marked *\n"
    yield "low  " + " >< ".join(map(drawn, train["formations"])) + "  high\n"
    headings = ["Relative", "Formation", "Cars", "Orientation", "Addresses"]
    yield _table(headings, map(formation_cells, train["formations"]))
    if train.get("ports"):
        yield ""
        headings = ["Port", "Interface", "State", "Neighbour", "MTU", "Sent", "Received"]
        yield _table(headings, map(port_cells, train["ports"]))
    yield from (f"\nFault: {fault['message']}" for fault in train["faults"])


def _position(position: Row) -> View:
    if position["state"] == "unknown":
        yield "The position is unknown."
    else:
        speed_kmh = position["speed_kmh"]
        cells = [
            *(position[key] for key in ("line", "post", "direction")),
            None if speed_kmh is None else f"{speed_kmh:.0f} km/h",
            f"{position['age_s']:.1f} s",
            position["source"] + (", carried on" if position["state"] == "estimated" else ""),
        ]
        yield _table(["Line", "Post", "Direction", "Speed", "Age", "Source"], [cells])
    yield "\nFixes: " + ", ".join(f"{count} {kind}" for kind, count in position["fixes"].items())
    for source in position["sources"]:
        state = source["problem"] or "receiving"
        yield f"{source['name']} at {source['at']}: {state}; {source['unreadable']} broken lines"


def _limits(limits: list[Row]) -> View:
    rows = []
    for limit in limits:
        if limit["unit"] == "bits":
            sizes = [_bits(limit["rate_per_s"]), _bits(limit["burst"], "")]
        else:
            sizes = [f"{limit['rate_per_s']:g} packets/s", f"{limit['burst']:g} packets"]
        rows.append([limit["port"], limit["source"], *sizes, limit["passed"], limit["dropped"]])
        if not limit["source"].endswith("/32"):
            rows += [
                ["", f"  {sender['address']}", "", "", sender["passed"], sender["dropped"]]
                for sender in limit["senders"]
            ]
    headings = ["Port", "Source", "Rate of each", "Burst", "Passed", "Dropped"]
    yield _table(headings, rows) if rows else "No limits."


def _drops(drops: list[Row]) -> View:
    rows = [[drop["reason"], drop["packets"], drop["meaning"]] for drop in drops if drop["packets"]]
    yield _table(["Reason", "Packets", "Meaning"], rows) if rows else "No packet has been dropped."


_VIEWS: dict[str, Callable[[Any], View]] = {
    "links": _links,
    "media": _media,
    "classes": _classes,
    "routes": _routes,
    "trains": _trains,
    "formation": _formation,
    "position": _position,
    "limits": _limits,
    "drops": _drops,
}
