"""Views of the sensor network."""

from datetime import datetime

from trainrouterd.cli.views.parts import Row, View, table

MARKS = {"heard": "", "waiting": "?", "silent": "x", "no relay": "-", "stale": "~"}


def _state(car: Row) -> str:
    return "stale" if car["state"] == "heard" and car.get("stale") else str(car["state"])


def _readings(node: Row) -> list[str]:
    def spell(name: str, value: float) -> str:
        if (age_s := node.get("value_ages_s", {}).get(name)) is None:  # an older relay's
            return f"{name} {value:g}"
        return f"{name} {value:g} ({age_s} s{', stale' * (name in node.get('stale', ()))})"

    return [spell(*each) for each in node["values"].items()]


def show_consist(train: Row) -> View:
    def cells(car: Row) -> list[object]:
        return [
            *(car[key] for key in ("order", "car", "relay")),
            _state(car),
            None if car["age_s"] is None else f"{car['age_s']:.0f} s",
            ", ".join(_readings(car)) or None,
            ", ".join(car["alarms"]) or None,
            None
            if car["route"] is None
            else " ".join(str(orders[n]) for n in car["route"]) + " cab",
        ]

    cars = train["cars"]
    orders = {car["car"]: car["order"] for car in cars}
    drawn = (f"[{car['order']}{MARKS[_state(car)]}{'!' * bool(car['alarms'])}]" for car in cars)
    for car in (car for car in cars if car["alarms"]):
        yield f"ALARM on car {car['order']} ({car['car']}): {', '.join(car['alarms'])}"
    yield f"[cab] {' '.join(drawn)}\n"
    headings = ["Order", "Car", "Relay", "State", "Relay heard", "Values", "Alarms", "Route"]
    yield table(headings, map(cells, cars))
    if train["rounds"]:
        yield f"\nRound {train['rounds']} took {train['round_s']:g} s."
    if train["problem"]:
        yield f"\nThe list is not up to date: {train['problem']}"


def show_readings(readings: list[Row]) -> View:
    rows = [
        [
            datetime.fromtimestamp(row["time"]).strftime("%F %T"),
            *(row[key] for key in ("car", "relay", "name", "value")),
        ]
        for row in readings
    ]
    yield table(["Time", "Car", "Relay", "Name", "Value"], rows) if rows else "No readings yet."


def show_radio(radio: Row) -> View:
    state = "listening" if radio["listening"] else "asleep"
    yield f"The radio is out of use: {radio['problem']}" if radio["problem"] else f"It is {state}."
    yield "Frames: " + ", ".join(f"{count} {kind}" for kind, count in radio["frames"].items())
    yield from _readings(radio)
    if radio["unreadable"]:
        yield f"{radio['unreadable']} readings could not be read"


def show_battery(report: Row) -> View:
    yield "Simulated. Counts, times and energy are for one run of the plan.\n"
    headings = ["Stop", "Cars", "First round, s", "Last round, s", "Cars missed"]
    yield table(headings, (stop.values() for stop in report["stops"]))
    yield ""
    times = [f"{state}, s" for state in ("Sending", "Listening", "Processing", "Asleep")]
    headings = ["Relay", "Sent", "Received", *times, "Charge, mAh", "Energy, J", "Battery, mAh"]
    rows = (
        [f"{cell:,.2f}" if isinstance(cell, float) else cell for cell in relay.values()]
        for relay in report["relays"]
    )
    yield table(headings, rows)
    yield f"\nA battery of {report['battery_mah']:,.0f} mAh lasts every relay until it is replaced."
