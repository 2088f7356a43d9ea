"""`trainrouterctl`. Each verb imports what it needs, so that `show` starts quickly."""

from pathlib import Path

import click

from trainrouterd.cli import messages
from trainrouterd.cli.battery import battery
from trainrouterd.cli.cert import cert
from trainrouterd.cli.errors import reported
from trainrouterd.cli.position import position
from trainrouterd.cli.show import show
from trainrouterd.cli.train import train
from trainrouterd.cli.wayside import sensor, trigger
from trainrouterd.config import DEFAULT_SOCKET


@click.group()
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
    """Check settings, make certificates, and see what a running trainrouterd is doing."""
    context.obj = socket
    context.with_resource(reported())


for command in (battery, cert, position, show, train, sensor, trigger, *messages.COMMANDS):
    main.add_command(command)


@main.command()
@click.argument("file", type=Path)
def check(file: Path) -> None:
    """Check a config file and the files that it names."""
    from trainrouterd.config.loader import loaded
    from trainrouterd.files import read_files

    with loaded(file) as config:
        read_files(config)
        if config.sensornet and isinstance(config.sensornet.consist, Path):
            from trainrouterd.sensornet import consist

            consist.load(config.sensornet.consist)
    where = f" at {config.address}" if config.is_router else ""
    click.echo(f"{file}: good, for {config.role} {config.name}{where}")
