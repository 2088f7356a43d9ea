"""`trainrouterctl`. Each verb imports what it needs, so that `show` starts quickly."""

import io
import sys
from pathlib import Path

import click

from trainrouterd.cli import messages, operate
from trainrouterd.cli.battery import battery
from trainrouterd.cli.capture import capture
from trainrouterd.cli.cert import cert
from trainrouterd.cli.errors import reported
from trainrouterd.cli.init import init
from trainrouterd.cli.position import position
from trainrouterd.cli.repeats import StrictGroup
from trainrouterd.cli.show import show
from trainrouterd.cli.train import train
from trainrouterd.cli.wayside import sensor, trigger
from trainrouterd.config import DEFAULT_SOCKET


@click.group(cls=StrictGroup)
@click.option(
    "--socket",
    type=Path,
    metavar="PATH",
    default=DEFAULT_SOCKET,
    envvar="TRAINROUTERD_SOCKET",
    show_default=True,
    show_envvar=True,
    help="The daemon's control socket.",
)
@click.version_option(package_name="trainrouterd")
@click.pass_context
def main(context: click.Context, socket: Path) -> None:
    """Set trainrouterd up, change it while it runs, and see what it is doing."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding == "ascii":
        sys.stdout.reconfigure(encoding="utf-8")  # a box with no locale still has names to print
    context.obj = socket
    context.with_resource(reported())


for command in (battery, cert, position, show, train, sensor, trigger, init, capture):
    main.add_command(command)
for command in (*messages.COMMANDS, *operate.COMMANDS):
    main.add_command(command)


@main.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands in a shell."""
    from click.shell_completion import shell_complete

    shell_complete(main, {}, "trainrouterctl", "_TRAINROUTERCTL_COMPLETE", f"{shell}_source")
