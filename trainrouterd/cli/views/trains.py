"""Views of trains: their numbers, formations and positions."""

from trainrouterd.cli.views.parts import Row, View, table
from trainrouterd.config.addressing import spell_cars


def troubles_of_cars(train: Row) -> dict[str, str]:
    """By the name of the problem. An older daemon gives none of these fields."""
    words = {
        "cars missing": ("missing_cars", "{} missing"),
        "cars outside block": ("cars_outside_block", "{} outside the block"),
        "cable down": ("cars_with_cable_down", "cable down at {}"),
    }
    return {
        problem: text.format(spell_cars(train[key]))
        for problem, (key, text) in words.items()
        if train.get(key)
    }


def show_trains(trains: list[Row]) -> View:
    rows = [
        [
            *(row[key] for key in ("formation", "number", "place")),
            row["block"] and row["block"] + " (leased)" * bool(row["leased"]),
            "yes" if row["reachable"] else "no",
        ]
        for row in trains
    ]
    yield table(["Formation", "Train", "Place", "Block", "In contact"], rows)
    for row in trains:
        when = "" if row["reachable"] or row["leased"] is None else ", when last in contact"
        if found := troubles_of_cars(row).values():
            yield f"Warning: formation {row['formation']}{when}: {'; '.join(found)}"


def show_formation(train: Row) -> View:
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

    def interfaces(port: Row) -> str:
        if len(cables := port.get("cables", [])) < 2:
            return str(port["interface"])
        return ", ".join(f"{cable['interface']} ({cable['state']})" for cable in cables)

    def port_cells(port: Row) -> list[object]:
        other = port["neighbour"]
        return [
            port["side"],
            interfaces(port),
            port["state"] + ", congested" * port.get("congested", False),
            other and f"{other['formation']} car {other['car']}, {other['side']} port",
            *(port[key] for key in ("mtu", "packets_sent", "packets_received")),
        ]

    yield f"Topology {train['topology_counter']}, seen from the car marked *\n"
    yield "low  " + " >< ".join(map(drawn, train["formations"])) + "  high\n"
    headings = ["Relative", "Formation", "Cars", "Orientation", "Addresses"]
    yield table(headings, map(formation_cells, train["formations"]))
    if train.get("ports"):
        yield ""
        headings = ["Port", "Interface", "State", "Neighbour", "MTU", "Sent", "Received"]
        yield table(headings, map(port_cells, train["ports"]))
    yield from (f"\nFault: {fault['message']}" for fault in train["faults"])
    yield from (f"\nWarning: {warning}" for warning in train.get("warnings", ()))


def show_multicast(lan: Row) -> View:
    if lan["problem"]:
        yield f"No multicast passes to or from the LAN: {lan['problem']}."
        return
    if lan["querier"]:
        yield f"IGMP {lan['igmp']} on {lan['interface']}; the querier is {lan['querier']}.\n"
        rows = [[row["group"], " ".join(row["sources"] or ["any"])] for row in lan["groups"]]
        yield table(["Group", "Sources"], rows) if rows else "No group has a member."
    if lan["flooding"]:
        why = "its table of members is full" if lan["querier"] else "IGMP is off"
        yield f"{lan['interface']} gets every group, because {why}."


def show_position(position: Row) -> View:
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
        yield table(["Line", "Post", "Direction", "Speed", "Age", "Source"], [cells])
        if (latitude := position.get("latitude")) is not None:
            yield f"\nLatitude and longitude: {latitude:.6f}, {position['longitude']:.6f}"
    yield "\nFixes: " + ", ".join(f"{count} {kind}" for kind, count in position["fixes"].items())
    for source in position["sources"]:
        state = source["problem"] or "receiving"
        yield f"{source['name']} at {source['at']}: {state}; {source['unreadable']} broken lines"
