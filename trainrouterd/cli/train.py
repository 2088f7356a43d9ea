"""`trainrouterctl train`."""

from pathlib import Path

import click

from trainrouterd.api.client import ask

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
    _change(socket, number, formation)


@train.command()
@formation_option
@click.pass_obj
def clear(socket: Path, formation: str | None) -> None:
    """Run under no number."""
    _change(socket, None, formation)


def _change(socket: Path, number: str | None, formation: str | None) -> None:
    from trainrouterd.cli import views

    request = {"set": "trains", "to": {"number": number, "formation": formation}}
    views.show("trains", ask(socket, request))
