"""Views of the sensor network."""

from datetime import datetime

from trainrouterd.cli.views.parts import Row, View, table

MARKS = {"heard": "", "waiting": "?", "silent": "x", "no relay": "-"}


def show_consist(train: Row) -> View:
    def cells(car: Row) -> list[object]:
        return [
            *(car[key] for key in ("order", "car", "relay", "state")),
            None if car["age_s"] is None else f"{car['age_s']:.0f} s",
            ", ".join(f"{name} {value:g}" for name, value in car["values"].items()) or None,
            ", ".join(car["alarms"]) or None,
            None
            if car["route"] is None
            else " ".join(str(orders[n]) for n in car["route"]) + " cab",
        ]

    cars = train["cars"]
    orders = {car["car"]: car["order"] for car in cars}
    drawn = (f"[{car['order']}{MARKS[car['state']]}{'!' * bool(car['alarms'])}]" for car in cars)
    yield f"[cab] {' '.join(drawn)}\n"
    headings = ["Order", "Car", "Relay", "State", "Age", "Values", "Alarms", "Route"]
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
    yield from (f"{name} {value:g}" for name, value in radio["values"].items())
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
