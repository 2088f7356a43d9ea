"""Views of the daemon itself."""

from datetime import timedelta

from trainrouterd.cli.views.parts import Row, View, table


def show_about(about: Row) -> View:
    uptime = timedelta(seconds=about["uptime_s"])
    yield f"{about['name']}, a {about['role']}; trainrouterd {about['version']}, up for {uptime}"
    yield f"Config: {about['config']}"
    if about["config_problem"]:
        fate = "undone" if about.get("undone") else "refused"
        yield f"The last reload was {fate}:\n{about['config_problem']}"
    yield from filter(None, [about.get("certificate_problem")])
    yield from _trial(about)
    yield from (f"Needs a restart: {change}" for change in about["needs_restart"])
    yield from about.get("store_problems", ())


def show_reload(changes: Row) -> View:
    yield from (f"Applied: {change}" for change in changes["applied"])
    yield from (f"Needs a restart: {change}" for change in changes["needs_restart"])
    if not changes["applied"] and not changes["needs_restart"]:
        yield "Nothing has changed."
    yield from _trial(changes)


def _trial(row: Row) -> View:
    if (left_s := row.get("confirm_within_s")) is not None:
        left = timedelta(seconds=round(left_s))
        yield f"These settings are undone in {left}, unless you run `trainrouterctl confirm`."


def show_explain(fate: Row) -> View:
    yield from (f"{step['stage']:<9}{step['says']}" for step in fate["steps"])


def show_doctor(findings: list[Row]) -> View:
    yield table(["Check", "Verdict", "Finding"], (finding.values() for finding in findings))
