"""`trainrouterctl cert`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from trainrouterd.api.client import call
from trainrouterd.cli.enrol import install, request
from trainrouterd.cli.output import writing
from trainrouterd.config import values
from trainrouterd.config.textfile import read_bytes
from trainrouterd.errors import UserError

if TYPE_CHECKING:
    from trainrouterd.trust.authority import Authority

DAYS = click.IntRange(1, 36500)
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group()
def cert() -> None:
    """Make a certificate authority, and certificates for routers."""


cert.add_command(request)
cert.add_command(install)


def _authority(folder: Path, old_folder: Path | None = None) -> "Authority":
    from trainrouterd.trust.authority import Authority

    authority = Authority(folder, old_folder)
    if doubt := authority.doubt_of_clock():
        click.echo(f"warning: {doubt}", err=True)
    return authority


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
    click.echo(f"`show certificates` will call it {_authority(folder)}", err=True)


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
    _authority(ca_folder)
    for path in authority.issue(ca_folder, Holder(name, role, formation), days, out or ca_folder):
        click.echo(f"wrote {path}")


@cert.command()
@click.argument("which", metavar="NAME|FILE")
@click.option("--ca", "ca_folder", type=FOLDER, required=True, help="The CA's folder.")
@click.option("--old-ca", "old_folder", type=FOLDER, help="Revoke at that CA too.")
@click.option("--unrecorded", is_flag=True, help="Revoke a name that the CA has no record of.")
def revoke(which: str, ca_folder: Path, old_folder: Path | None, unrecorded: bool) -> None:
    """Add a router's name to ca.crl, or one certificate. Then `cert publish` that."""
    try:
        name = None if Path(which).is_file() else values.name(which)
    except ValueError:
        raise UserError(f"{which} is no file, and no router's name") from None
    authority = _authority(ca_folder, old_folder)
    paths = (
        authority.revoke_name(name, unrecorded=unrecorded)
        if name
        else authority.revoke(Path(which))
    )
    for path in paths:
        click.echo(f"wrote {path}")
    if name and not all(map(authority.has_issued, authority.known_of(name))):
        click.echo(
            f"{name} has also had a certificate from another CA. While any router trusts only"
            " that one, revoke at both: --ca NEW --old-ca OLD",
            err=True,
        )


@cert.command()
@click.argument("paths", metavar="FILE...", type=Path, nargs=-1, required=True)
@click.option("--ca", "ca_folder", type=FOLDER, required=True, help="The CA's folder.")
def merge(paths: tuple[Path, ...], ca_folder: Path) -> None:
    """After a restore from a backup: add what `cert collect --lists` wrote to ca.crl."""
    from trainrouterd.trust import pem

    bundles = [pem.bundle_in(read_bytes(path, pem.MAX_BUNDLE_MIB), path) for path in paths]
    for path in _authority(ca_folder).merge(each for bundle in bundles for each in bundle.lists):
        click.echo(f"wrote {path}")


@cert.command()
@click.argument("paths", metavar="FILE...", type=Path, nargs=-1, required=True)
@click.option("--ca", "ca_folder", type=FOLDER, required=True, help="The CA's folder.")
@click.option("--new", "enrols", is_flag=True, help="Sign for new routers too, not only renewals.")
@click.option("--old-ca", "old_folder", type=FOLDER, help="Also renew that CA's certificates.")
@click.option("--unrecorded", is_flag=True, help="Renew even if all on record are revoked.")
@click.option("--days", type=DAYS, default=1825, show_default=True, help="Their lifetime.")
@click.option("-o", "--output", type=Path, default="signed.pem", show_default=True, metavar="FILE")
def sign(
    paths: tuple[Path, ...],
    ca_folder: Path,
    enrols: bool,
    old_folder: Path | None,
    unrecorded: bool,
    days: int,
    output: Path,
) -> None:
    """Where the CA is: sign the requests in these files. A refusal does not stop the others."""
    from trainrouterd.trust import pem, requests

    authority = _authority(ca_folder, old_folder)
    bundles = {path: pem.bundle_in(read_bytes(path, pem.MAX_BUNDLE_MIB), path) for path in paths}
    for path in (path for path, bundle in bundles.items() if not bundle.requests):
        raise UserError(f"{path} holds no request; `cert collect` and `cert request` write them")
    signed, refusals = [], 0
    for path, bundle in bundles.items():
        for number, each in enumerate(bundle.requests, start=1):
            who: object = f"request {number} in {path}"
            try:
                who = (asked := requests.read(each)).holder
                signed.append(authority.sign(asked, days, enrols=enrols, unrecorded=unrecorded))
            except ValueError as error:
                click.echo(f"refused {who}: {error}", err=True)
                refusals += 1
            else:
                what, end = (
                    "renewed" if asked.renews else "enrolled",
                    signed[-1].not_valid_after_utc,
                )
                click.echo(f"{what} {who}, until {end:%F}", err=True)
    if signed:
        with writing(output) as file:
            file.write(pem.text_of(*dict.fromkeys(signed)))
        click.echo(f"wrote {output}", err=True)
    sys.exit(bool(refusals))


def _hand_over(socket: Path, paths: tuple[Path, ...]) -> None:
    """A file that is refused does not stop the others."""
    from trainrouterd.trust import pem

    refusals = []
    for path in paths:
        data = read_bytes(path, pem.MAX_BUNDLE_MIB)
        pem.bundle_in(data, path)  # so that a key which is named by mistake goes nowhere
        try:
            taken, _ = call(socket, "POST /v1/certificates", {}, data)
        except UserError as error:
            refusals.append(f"{path}: {error}")
            continue
        counts = ", ".join(f"{kind.replace('_', ' ')}: {n}" for kind, n in taken.items() if n)
        click.echo(f"{path}: {counts or 'nothing in it is new'}", err=True)
    if refusals:
        raise UserError("\n".join(refusals))


@cert.command()
@click.argument("paths", metavar="[FILE]...", type=Path, nargs=-1)
@click.option("--lists", is_flag=True, help="Write the revocation lists in force instead.")
@click.option(
    "-o", "--output", type=Path, metavar="FILE", help="If not requests.pem, or in-force.crl."
)
@click.pass_obj
def collect(socket: Path, paths: tuple[Path, ...], lists: bool, output: Path | None) -> None:
    """On the ground: add new boxes' requests, and write out all that wait to be signed."""
    _hand_over(socket, paths)
    if lists:
        _collect_lists(socket, output or Path("in-force.crl"))
        return
    output = output or Path("requests.pem")
    about, data = call(socket, "GET /v1/certificates/requests", {})
    if not data:
        raise UserError("no request is waiting; `show certificates` says how each router stands")
    with writing(output) as file:
        file.write(data)
    click.echo(f"wrote {output}, with the requests of {', '.join(about)}", err=True)


def _collect_lists(socket: Path, output: Path) -> None:
    if not (data := call(socket, "GET /v1/certificates/lists", {})[1]):
        raise UserError("no revocation list is in force")
    with writing(output) as file:
        file.write(data)
    click.echo(f"wrote {output}, for `cert merge`", err=True)


@cert.command()
@click.argument("paths", metavar="FILE...", type=Path, nargs=-1, required=True)
@click.pass_obj
def publish(socket: Path, paths: tuple[Path, ...]) -> None:
    """On the ground: send signed certificates to their routers, or ca.crl to all."""
    _hand_over(socket, paths)


@cert.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--all", "everyone", is_flag=True, help="Every router that has reported.")
@click.pass_obj
def renew(socket: Path, names: tuple[str, ...], everyone: bool) -> None:
    """On the ground: ask routers for their requests now, before they are due."""
    if bool(names) == everyone:
        raise click.UsageError("name the routers, or give --all")
    for options in [{"name": name} for name in names] or [{}]:
        click.echo(f"asked {', '.join(call(socket, 'POST /v1/certificates/renew', options)[0])}")
