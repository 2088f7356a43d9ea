"""`trainrouterctl`. Each verb imports what it needs, so that `show` starts quickly."""

import json
from pathlib import Path

import click

from trainrouterd.api.client import answers, ask
from trainrouterd.cli.cert import cert
from trainrouterd.cli.errors import reported
from trainrouterd.cli.position import position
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


main.add_command(cert)
main.add_command(position)


@main.command()
@click.argument("file", type=Path)
def check(file: Path) -> None:
    """Check a config file and the files that it names."""
    from trainrouterd.config.loader import loaded
    from trainrouterd.files import read_files

    with loaded(file) as config:
        read_files(config)
    click.echo(f"{file}: good, for {config.role} router {config.name} at {config.address}")


@main.command()
@click.argument("topic", type=click.Choice(["links", "formation", "position", "limits", "drops"]))
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@click.option("--follow", is_flag=True, help="For formation: print it again at each change.")
@click.pass_obj
def show(socket: Path, topic: str, as_json: bool, follow: bool) -> None:
    """Show what the daemon knows about a topic."""
    results = answers(socket, {"follow": topic}) if follow else [ask(socket, {"show": topic})]
    for result in results:
        if as_json:
            click.echo(json.dumps(result, indent=None if follow else 2, ensure_ascii=False))
        else:
            from trainrouterd.cli import views

            views.show(topic, result)
