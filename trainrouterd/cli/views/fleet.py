"""Views of the fleet, on the ground."""

from datetime import datetime

from trainrouterd.cli.views.parts import SIGNAL_HEADINGS, Row, View, bits, signal_cells, table
from trainrouterd.cli.views.trains import troubles_of_cars
from trainrouterd.config.railway import spell_post
from trainrouterd.config.values import spell_size


def _when(time: float | None, form: str) -> str | None:
    return None if time is None else datetime.fromtimestamp(time).strftime(form)


def show_fleet(trains: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        troubles, was = troubles_of_cars(row), "was at " * bool(row.get("is_position_old"))
        return [
            row["formation"],
            row["number"],
            "; ".join(troubles.get(each, each) for each in row["problems"]) or None,
            row["line"]
            and f"{was}{row['line']} {spell_post(row['post_m'])} {row['direction'] or ''}",
            ", ".join(f"{link['medium']} {link['state']}" for link in row["links"]) or None,
            ", ".join(f"{e['medium']} {spell_size(e['used_bytes'])}" for e in row["data"]) or None,
            row["version"],
            _when(row["certificate_ends"], "%F"),
            _when(row["reported_at"], "%F %T"),
        ]

    headings = (
        "Formation, Number, Problems, Place, Links, Data, Version, Certificate ends, Reported"
    )
    yield table(headings.split(", "), map(cells, trains)) if trains else "No formation has a block."


def show_certificates(routers: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        lists = {True: "current", False: "old", None: None}[row["has_revocations"]]
        first = row["router"], row["formation"], row["state"], _when(row["ends"], "%F")
        trusts = [", ".join(row["trusts"] or ()) or None] if is_moving else []
        return [*first, lists, row.get("issuer"), *trusts]

    is_moving = any(len(row.get("trusts") or ()) > 1 for row in routers)
    headings = ["Router", "Formation", "State", "Ends", "Revocations", "Issuer"]
    yield table(headings + ["Trusts"] * is_moving, map(cells, routers))


def show_coverage(stretches: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        posts = spell_post(row["start_m"]), spell_post(row["end_m"])
        figures = f"{row['dead_share']:.0%}", bits(row["rate_bps"]), row["passes"]
        return [
            row["line"],
            row["medium"],
            *posts,
            *figures,
            *(signal_cells(row) if has_signals else ()),
        ]

    has_signals = any(row.get("technology") for row in stretches)
    headings = ["Line", "Medium", "From", "To", "No link", "Rate", "Passes"]
    headings += SIGNAL_HEADINGS * has_signals
    yield table(headings, map(cells, stretches)) if stretches else "No moving train has reported."
