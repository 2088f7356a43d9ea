"""`trainrouterctl position`."""

import json
from pathlib import Path

import click

from trainrouterd.cli.show import json_option, set_and_show
from trainrouterd.errors import UserError


@click.group()
def position() -> None:
    """Check a line file against a log, or tell the router where the train is."""


@position.command()
@click.option("--line", "line_path", type=Path, required=True, metavar="FILE", help="GeoJSON.")
@click.argument("log_path", metavar="LOG", type=Path)
@json_option
def replay(line_path: Path, log_path: Path, as_json: bool) -> None:
    """Print the post for each fix of an NMEA or CSV log. It needs no daemon."""
    from trainrouterd.position.line import load_line
    from trainrouterd.position.logs import read_log
    from trainrouterd.position.replay import replay

    line, log = load_line(line_path), read_log(log_path)
    if not log.fixes:
        raise UserError(f"{log_path}: it holds no fix with a time and a good checksum")
    rows = list(replay(line, log.fixes))
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    else:
        # Plain columns, because a day's log has too many rows for a table that measures them.
        click.echo(f"{'Time':<31}{'Post':>10}  {'Direction':<10}{'km/h':>5}  Fix")
        for row in rows:
            speed = "-" if row["speed_kmh"] is None else f"{row['speed_kmh']:.0f}"
            post, direction = row["post"] or "unknown", row["direction"] or "-"
            click.echo(f"{row['time']:<31}{post:>10}  {direction:<10}{speed:>5}  {row['fix']}")
    if log.unreadable:
        click.echo(f"{log_path}: passed over {log.unreadable} broken lines", err=True)
    if not any(row["fix"] == "taken" for row in rows):
        click.echo("No fix is on the line. Are latitude and longitude swapped?", err=True)


@position.command("set")
@click.option("--post", help="Such as 10k300m.")
@click.option("--beacon", help="The beacon that the train has just passed.")
@click.option("--odometer", "odometer_m", type=float, metavar="METRES", help="A running total.")
@click.option("--direction", help="up or down.")
@click.option("--speed", "speed_kmh", type=float, metavar="KMH")
@click.option("--line", help="The line's name, if that post is on several.")
@click.option("--force", is_flag=True, help="Take the post even if the train cannot be there.")
@click.pass_obj
def set_position(socket: Path, /, **report: object) -> None:
    """Report as the train's own systems would."""
    set_and_show(socket, "position", report)
