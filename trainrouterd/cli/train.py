"""`trainrouterctl train`."""

from pathlib import Path

import click

from trainrouterd.api.client import ask
from trainrouterd.cli.show import print_result, set_and_show

formation_option = click.option("--formation", help="Which one; needed on the ground.")


@click.group()
def train() -> None:
    """Set or clear the number under which a formation runs, or forget a car that has left it."""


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


@train.command()
@click.argument("cars", type=click.IntRange(1, 255), nargs=-1, metavar="[CAR]...")
@formation_option
@click.pass_obj
def forget(socket: Path, cars: tuple[int, ...], formation: str | None) -> None:
    """Stop expecting these missing cars, or all that are missing."""
    result = ask(socket, {"set": "formation", "to": {"forget": cars, "formation": formation}})
    print_result("trains" if isinstance(result, list) else "formation", result, as_json=False)
