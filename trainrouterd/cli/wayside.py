"""`trainrouterctl sensor` and `trainrouterctl trigger`."""

from pathlib import Path

import click

from trainrouterd.cli.show import set_and_show


@click.group()
def sensor() -> None:
    """Change the table of sensors while the router runs."""


@sensor.command()
@click.argument("name")
@click.argument("address")
@click.option("--kind", help="Such as camera.")
@click.option("--title", help="What a cab calls it.")
@click.option("--line")
@click.option("--post", help="Such as 10k300m.")
@click.option("--priority", type=int, help="The lower, the more important.")
@click.pass_obj
def add(socket: Path, /, **keys: object) -> None:
    """List a sensor, or replace one of that name."""
    set_and_show(socket, "sensors", keys)


@sensor.command()
@click.argument("name")
@click.pass_obj
def remove(socket: Path, name: str) -> None:
    """Block a sensor's address."""
    set_and_show(socket, "sensors", {"name": name, "remove": True})


@click.command()
@click.argument("feed")
@click.argument("state", type=click.Choice(["on", "off"]))
@click.pass_obj
def trigger(socket: Path, feed: str, state: str) -> None:
    """Start or stop a feed, as its obstacle detector would."""
    set_and_show(socket, "feeds", {"name": feed, "trigger": state == "on"})
