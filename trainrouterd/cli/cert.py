"""`trainrouterctl cert`."""

from pathlib import Path

import click

from trainrouterd.config import values

DAYS = click.IntRange(1, 36500)
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group()
def cert() -> None:
    """Make a certificate authority, and certificates for routers."""


@cert.command()
@click.argument("folder", type=FOLDER)
@click.option(
    "--name", type=values.name, default="trainrouterd-ca", metavar="NAME", show_default=True
)
@click.option("--days", type=DAYS, default=10950, show_default=True, help="Its lifetime.")
def ca(folder: Path, name: str, days: int) -> None:
    """Make a CA in FOLDER. Every router needs ca.crt; keep ca.key off them all."""
    from trainrouterd.trust import authority

    for path in authority.create(folder, name, days):
        click.echo(f"wrote {path}")


@cert.command()
@click.argument("name", type=values.name)
@click.option("--ca", "ca_folder", type=FOLDER, required=True, help="The CA's folder.")
@click.option("--role", type=click.Choice(["car", "wayside", "ground"]), required=True)
@click.option("--formation", type=values.name, metavar="NAME", help="A car's formation.")
@click.option("--days", type=DAYS, default=1825, show_default=True, help="Its lifetime.")
@click.option("--out", type=FOLDER, help="Where to write, if not in the CA's folder.")
def issue(
    name: str, ca_folder: Path, role: str, formation: str | None, days: int, out: Path | None
) -> None:
    """Make NAME.crt and NAME.key for the router with that name."""
    from trainrouterd.trust import authority
    from trainrouterd.trust.certificates import Holder

    if (role == "car") != (formation is not None):
        raise click.UsageError("give --formation for a car, and only for a car")
    for path in authority.issue(ca_folder, Holder(name, role, formation), days, out or ca_folder):
        click.echo(f"wrote {path}")


@cert.command()
@click.argument("which", metavar="NAME|FILE")
@click.option("--ca", "ca_folder", type=FOLDER, required=True, help="The CA's folder.")
def revoke(which: str, ca_folder: Path) -> None:
    """Add a certificate to ca.crl. Copy that beside each router's ca.crt, and reload."""
    from trainrouterd.trust import authority

    path = Path(which) if Path(which).is_file() else ca_folder / f"{which}.crt"
    click.echo(f"wrote {authority.revoke(ca_folder, path)}")
