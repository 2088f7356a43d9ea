"""`trainrouterctl check`, `reload`, `explain`, `doctor` and `schema`."""

import json
import sys
from pathlib import Path

import click

from trainrouterd.api.client import ask
from trainrouterd.cli.show import json_option, print_result
from trainrouterd.config import values

FILE = click.Path(dir_okay=False, readable=False, path_type=Path)


@click.command()
@click.argument("file", type=FILE)
def check(file: Path) -> None:
    """Check a config file and the files that it names."""
    from trainrouterd.config import zone_checks
    from trainrouterd.config.loader import load
    from trainrouterd.daemon.doctor import expiring
    from trainrouterd.daemon.named_files import faults_in_files, read_files
    from trainrouterd.ground.block_checks import remarks_on_blocks
    from trainrouterd.ritp.choice.classes import remarks_on_media

    config, _ = load(file, faults_in_files)
    where = f" at {config.address}" if config.is_router else ""
    click.echo(f"{file}: good, for {config.role} {config.name}{where}")
    for warning in expiring(read_files(config, only=("identity",))):
        click.echo(f"{file}: warning: {warning}", err=True)
    for kind, remark in (
        *remarks_on_blocks(config),
        *remarks_on_media(config),
        *zone_checks.remarks(config),
    ):
        click.echo(f"{file}: {kind}: {remark}", err=True)


@click.command()
@click.option(
    "--confirm-within",
    "period_s",
    type=values.duration,
    metavar="TIME",
    help="Go back to the last good settings unless `confirm` follows in this time, such as 5m.",
)
@json_option
@click.pass_obj
def reload(socket: Path, period_s: float | None, as_json: bool) -> None:
    """Apply what has changed in the config and the files it names. A bad file changes nothing."""
    # A daemon that knows no trials must refuse one, and not take it for a plain reload.
    request = {"do": "reload"} if period_s is None else {"do": "try", "confirm_within_s": period_s}
    print_result("reload", ask(socket, request), as_json)


@click.command()
@click.pass_obj
def confirm(socket: Path) -> None:
    """Keep the settings that are on trial."""
    waiting = ask(socket, {"do": "confirm"})["needs_restart"]
    click.echo("The new settings stay.")
    for change in waiting:
        click.echo(f"Not tried, since it needs a restart: {change}")


@click.command()
@click.argument("source")
@click.argument("destination")
@click.option("--zone", metavar="NAME", help="The one that it starts in; main if left out.")
@click.option("--dscp", metavar="N", help="A number, or a name such as EF.")
@click.option("--protocol", metavar="NAME", help="udp if left out.")
@click.option("--source-port", "--sport", metavar="N")
@click.option("--destination-port", "--dport", "--port", metavar="N")
@click.option("--size", type=int, metavar="BYTES")
@json_option
@click.pass_obj
def explain(socket: Path, /, as_json: bool, **packet: object) -> None:
    """Say what would happen to a packet now, and why."""
    given = {key: value for key, value in packet.items() if value is not None}
    print_result("explain", ask(socket, {"show": "explain"} | given), as_json)


@click.command()
@click.argument("file", type=FILE, required=False)
@json_option
@click.pass_obj
def doctor(socket: Path, file: Path | None, as_json: bool) -> None:
    """Check the box and the running daemon; or, given a config FILE, the box for one run as you."""
    if file:
        from trainrouterd.config.loader import loaded
        from trainrouterd.daemon.doctor import examine
        from trainrouterd.daemon.named_files import read_files

        with loaded(file) as config:
            findings = examine(config, read_files(config))
    else:
        findings = ask(socket, {"show": "doctor"})
    print_result("doctor", findings, as_json)
    if file and not as_json:
        click.echo("Links and cars are not checked. For that, leave FILE out once the daemon runs.")
    sys.exit(any(finding["verdict"] == "fault" for finding in findings))


@click.command()
def schema() -> None:
    """Print the config file's JSON Schema, for an editor."""
    from trainrouterd.cli.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=1, ensure_ascii=False))


COMMANDS = check, reload, confirm, explain, doctor, schema
