"""Views of RITP."""

from datetime import datetime
from itertools import filterfalse, groupby

from trainrouterd.cli.views.parts import SIGNAL_HEADINGS, Row, View, bits, signal_cells, table
from trainrouterd.config.railway import spell_post
from trainrouterd.config.values import spell_size


def show_links(links: list[Row]) -> View:
    if not links:
        yield "No links."
        return

    on_board = any(link.get("car") for link in links)

    def cells(link: Row) -> list[object]:
        measured = link["round_trip_ms"] is not None
        return [
            link["peer"],
            link["medium"],
            *([f"{link['formation']} {link['car']}"] if on_board else []),
            _state(link),
            f"{link['round_trip_ms']:.1f} ms" if measured else None,
            None if link.get("queued_ms") is None else f"{link['queued_ms']:.0f} ms",
            f"{bits(link['rate_out_bps'])}, {link['loss_out']:.1%}" if measured else None,
            f"{bits(link['rate_in_bps'])}, {link['loss_in']:.1%}" if measured else None,
            ", ".join(link["chosen_for"]) or None,
        ]

    headings = [
        "Peer",
        "Medium",
        *["Car"] * on_board,
        "State",
        "Round trip",
        "Queued",
        "Rate, loss out",
        "Rate, loss in",
        "Used for",
    ]
    yield table(headings, map(cells, links))
    for link in filterfalse(_is_left_behind, links):
        problems = dict.fromkeys((link["problem"], link.get("name_problem")))
        yield from (f"{link['medium']}: {problem}" for problem in problems if problem)
        if (worst := link.get("worst_priority")) is not None:
            yield f"{link['medium']} to {link['peer']}: past its quota; only {_priorities(worst)}"


def _state(link: Row) -> str:
    state = "out of section" if _is_left_behind(link) else str(link["state"])
    return (
        "not used" if link.get("barred") else state + ", on TCP" * (link.get("transport") == "tcp")
    )


def _is_left_behind(link: Row) -> bool:
    return bool(link.get("out_of_section") and link["state"] in ("down", "connecting"))


def _priorities(worst: int) -> str:
    return f"priorities 0 to {worst}" if worst else "priority 0"


def show_quotas(quotas: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        resets_at = row["resets_at"] and datetime.fromtimestamp(row["resets_at"])
        return [
            row["medium"] + ", roaming" * row.get("for_roaming", False),
            f"{spell_size(row['used_bytes'])}, {row['used_bytes'] / row['quota_bytes']:.1%}",
            f"{spell_size(row['quota_bytes'])}/{row['period']}",
            f"{resets_at:%F}" if resets_at else "the clock is not set",
            f"only {_priorities(row['quota_priority'])}" if row["over_quota"] else "everything",
        ]

    headings = ["Medium", "Used", "Quota", "Resets", "Carries"]
    yield table(headings, map(cells, quotas)) if quotas else "No medium has a quota."


def show_modems(modems: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        state = row["state"] and row["state"] + ", roaming" * bool(row["roaming"])
        return [row["medium"], row["interface"], state, *signal_cells(row)]

    yield table(["Medium", "Interface", "State", *SIGNAL_HEADINGS], map(cells, modems))
    for row in modems:
        yield from (
            f"{row['medium']}: {row[key]}" for key in ("problem", "unknown_because") if row[key]
        )
        if last := row["last_remedy"]:
            failed = f", which failed: {last['problem']}" * bool(last["problem"])
            when = f"{datetime.fromtimestamp(last['time']):%F %T}"
            yield f"{row['medium']}: it hung, and got a {last['remedy']} at {when}{failed}"


def show_lending(accounts: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        lent_to = row["car"] and f"car {row['car']}"
        sizes = spell_size(row["bytes_sent"]), spell_size(row["bytes_received"])
        return [row["medium"], row["formation"], lent_to, *sizes]

    headings = ["Medium", "Formation", "Lent now to", "Sent", "Received"]
    yield table(headings, map(cells, accounts)) if accounts else "Nothing has been lent."


def show_media(rows: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        return [
            datetime.fromtimestamp(row["time"]).strftime("%F %T"),
            f"{bits(row['rate_bps'])}, {row['loss']:.1%}",
            f"{bits(row['rate_in_bps'])}, {row['loss_in']:.1%}",
            None if row["post_m"] is None else spell_post(row["post_m"]),
            row["direction"],
            *(signal_cells(row) if has_signals else ()),
        ]

    has_signals = any(row.get("technology") for row in rows)
    headings = ["Time", "Rate, loss out", "Rate, loss in", "Post", "Direction"]
    if not rows:
        yield "Nothing has been measured yet."
    for (peer, medium), own in groupby(rows, lambda row: (row["peer"], row["medium"])):
        yield f"{medium} to {peer}, newest first"
        yield table(headings + SIGNAL_HEADINGS * has_signals, map(cells, own))
        yield ""


def show_classes(classes: list[Row]) -> View:
    def cells(row: Row) -> list[object]:
        resending = (
            row[key] if row["resend"] else None for key in ("confirmed", "resent", "unconfirmed")
        )
        lifetime = row["lifetime_s"] and f"{row['lifetime_s']:g} s"
        media, share = ", ".join(row.get("media", ())), row.get("share")
        zones = ", ".join(row.get("zones", ()))
        return [
            (row["name"] or "(the rest)") + f", for {zones}" * bool(zones),
            f"{row['use']}, on {media}" if media else row["use"],
            f"{row['priority']}, with {100 * share:g}%" if share else row["priority"],
            lifetime,
            row["sent"],
            row["copies"],
            *resending,
        ]

    headings = ["Class", "By", "Priority", "Lifetime", "Sent", "Copies"]
    yield table([*headings, "Confirmed", "Resent", "Given up"], map(cells, classes))


def show_routes(routes: list[Row]) -> View:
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
    yield table(["To", "Kind", "Networks", "By", "Cost"], rows)


def show_drops(drops: list[Row]) -> View:
    rows = [[drop["reason"], drop["packets"], drop["meaning"]] for drop in drops if drop["packets"]]
    yield table(["Reason", "Packets", "Meaning"], rows) if rows else "No packet has been dropped."
