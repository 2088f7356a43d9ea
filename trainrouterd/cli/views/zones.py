"""Views of zones and their guests."""

from trainrouterd.cli.views.parts import Row, View, table
from trainrouterd.config.values import spell_size


def show_zones(zones: list[Row]) -> View:
    def couplings(row: Row) -> str | None:
        if row["couplings"] is None:
            return None
        return f"from priority {row['coupled_priority']}" if row["couplings"] else "closed"

    rows = [
        [
            *(row[key] for key in ("name", "interface", "network", "address", "best_priority")),
            couplings(row),
            *(row[key] for key in ("guests", "packets_in", "packets_out", "refused")),
        ]
        for row in zones
    ]
    headings = ["Zone", "Port", "Network", "Router", "Best priority", "Couplings", "Guests"]
    yield table([*headings, "Received", "Sent", "Refused"], rows)
    for row in zones:
        if row["groups"]:
            yield f"{row['name']}: has members of {', '.join(g['group'] for g in row['groups'])}"
        if row["reaches_ground"] is False:
            yield f"{row['name']}: the ground router has no port for it"
        if row["problem"]:
            yield f"{row['name']}: {row['problem']}"


def show_guests(guests: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("zone", "address")),
            *(spell_size(row[key]) for key in ("bytes_sent", "bytes_received")),
            row["capped_packets"],
            round(row["idle_s"]),
        ]
        for row in guests
    ]
    headings = ["Zone", "Guest", "Sent", "Received", "Dropped", "Idle, s"]
    yield table(headings, rows) if rows else "No guest has sent by this router."
