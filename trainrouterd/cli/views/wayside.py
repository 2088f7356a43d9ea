"""Views of limits, sensors and feeds."""

from trainrouterd.cli.views.parts import Row, View, bits, table
from trainrouterd.config.railway import spell_post


def show_limits(limits: list[Row]) -> View:
    def rate(per_s: float, unit: str) -> str:
        return bits(round(per_s)) if unit == "bits" else f"{per_s:.4g} packets/s"

    def cells(row: Row, limit: Row) -> list[object]:
        unit, per_s = limit["unit"], limit["limit_per_s"]
        allowed = "none" if per_s is None else rate(per_s, unit) if per_s else "blocked"
        return [rate(row["demand_per_s"], unit), allowed, row["passed"], row["dropped"]]

    def zone(row: Row) -> str:
        names = row.get("zones") or [
            each for each in [row.get("zone")] if each not in (None, "main")
        ]
        return f" of {', '.join(names)}" * bool(names)

    rows = []
    for limit in limits:
        port, source = limit["port"], limit["source"] or "(the rest)"
        if limit["kind"] == "shared":
            port += f" to {limit['peer']}" * bool(limit["peer"])
            source += zone(limit) + f" for {limit['formation']}" * bool(limit["formation"])
            rows.append([port, source, limit["sensor"], *cells(limit, limit)])
        elif source.endswith("/32"):
            rows.append(
                [port, source.removesuffix("/32") + zone(limit), None, *cells(limit, limit)]
            )
        else:
            rows.append([port, f"each in {source}{zone(limit)}", None, *cells(limit, limit)])
            rows += [
                ["", f"  {s['address']}{zone(s)}", None, *cells(s, limit)] for s in limit["senders"]
            ]
    headings = ["Port", "Source", "Sensor", "Demand", "Limit", "Passed", "Dropped"]
    yield table(headings, rows) if rows else "No limit has applied to anything."


def show_sensors(sensors: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("name", "address", "kind", "line")),
            _post(row),
            "removed" if row["removed"] else row["priority"],
        ]
        for row in sensors
    ]
    headings = ["Sensor", "Address", "Kind", "Line", "Post", "Priority"]
    yield table(headings, rows) if rows else "No sensors."


def show_feeds(feeds: list[Row]) -> View:
    def cells(feed: Row) -> list[object]:
        age = None if feed["age_s"] is None else f"{feed['age_s']:.1f} s"
        common = [feed["name"], feed["format"], feed["state"], feed["value"], age]
        if "sent_to" in feed:
            return [*common, *(", ".join(feed[key]) or None for key in ("triggers", "sent_to"))]
        distance = None if feed["distance_m"] is None else f"{feed['distance_m']} m"
        return [
            *common,
            distance,
            "held" if feed.get("held") else "yes" if feed["warning"] else "no",
        ]

    if not feeds:
        yield "No feed is arriving."
        return
    last = ["Triggers", "Sent to"] if "sent_to" in feeds[0] else ["Distance", "Warning"]
    yield table(["Feed", "Format", "State", "Value", "Age", *last], map(cells, feeds))
    yield from (f"{feed['name']}: {feed['problem']}" for feed in feeds if feed["problem"])


def show_cab(cab: Row) -> View:
    routers = ", ".join(cab["silent"] or cab["routers"])
    has_routers = routers and cab["state"] in ("in contact", "no contact")
    yield cab["state"].capitalize() + (f" with {routers}." if has_routers else ".")
    yield from show_feeds(cab["feeds"])


def show_nearby(trains: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("formation", "line", "direction")),
            _post(row),
            ", ".join(row["groups"]) or None,
            f"{row['age_s']:.1f} s",
        ]
        for row in trains
    ]
    headings = ["Formation", "Line", "Direction", "Post", "Groups", "Age"]
    yield table(headings, rows) if rows else "No train is reporting here."


def _post(row: Row) -> str | None:
    return None if row["post_m"] is None else spell_post(row["post_m"])
