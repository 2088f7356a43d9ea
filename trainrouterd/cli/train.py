"""`trainrouterctl train`."""

from pathlib import Path

import click

from trainrouterd.cli.show import set_and_show

formation_option = click.option("--formation", help="Which one; needed on the ground.")


@click.group()
def train() -> None:
    """Set or clear the number under which a formation runs."""


@train.command("set")
@click.argument("number")
@formation_option
@click.pass_obj
def set_number(socket: Path, number: str, formation: str | None) -> None:
    """Run as train NUMBER, such as 1234M."""
    set_and_show(socket, "trains", {"number": number, "formation": formation})


@train.command()
@formation_option
@click.pass_obj
def clear(socket: Path, formation: str | None) -> None:
    """Run under no number."""
    set_and_show(socket, "trains", {"number": None, "formation": formation})
