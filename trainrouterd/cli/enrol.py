"""`trainrouterctl cert request` and `cert install`: a box's first certificate, by file."""

import grp
import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from trainrouterd.cli.output import writing
from trainrouterd.errors import UserError

if TYPE_CHECKING:
    from trainrouterd.config.models import Config, Trust

GROUP = "trainrouterd"

config_option = click.option(
    "--config",
    "config_path",
    type=Path,
    default="/etc/trainrouterd/trainrouterd.toml",
    show_default=True,
    metavar="FILE",
    help="This box's.",
)


def _settings(path: Path) -> "tuple[Config, Trust]":
    from trainrouterd.config.loader import load

    config, _ = load(path)
    if not config.trust:
        raise UserError(f"{path} has no media, so this box needs no certificate")
    return config, config.trust


@click.command()
@config_option
@click.option("-o", "--output", type=Path, metavar="FILE", help="Where to write, if not NAME.csr.")
def request(config_path: Path, output: Path | None) -> None:
    """On a new box: make its key, and a request for its first certificate."""
    from trainrouterd.trust import authority, pem, requests
    from trainrouterd.trust.certificates import Holder, read_key

    config, trust = _settings(config_path)
    if not trust.key.exists():
        authority.save({trust.key: (pem.text_of(requests.new_key()), 0o600)})
        with suppress(KeyError, OSError):  # with no such group, the daemon runs as this user
            os.chown(trust.key, -1, grp.getgrnam(GROUP).gr_gid)
            trust.key.chmod(0o640)
        click.echo(f"wrote {trust.key}", err=True)
    asked = requests.first(Holder.in_config(config), read_key(trust.key))
    with writing(output := output or Path(f"{config.name}.csr")) as file:
        file.write(pem.text_of(asked))
    click.echo(f"wrote {output}", err=True)


@click.command()
@click.argument("path", metavar="FILE", type=Path)
@config_option
def install(path: Path, config_path: Path) -> None:
    """On a new box: take its certificate out of what `cert sign` wrote."""
    from trainrouterd.config.textfile import read_bytes
    from trainrouterd.trust import pem
    from trainrouterd.trust.certificates import (
        CLOCK_SLACK,
        check_own,
        life_of,
        read_certificates,
        read_key,
    )

    config, trust = _settings(config_path)
    key, authorities = read_key(trust.key).public_key(), read_certificates(trust.ca)
    signed = pem.bundle_in(read_bytes(path, pem.MAX_BUNDLE_MIB), path).certificates
    if not (own := next((each for each in signed if each.public_key() == key), None)):
        raise UserError(f"{path} has no certificate for {trust.key}; was its request signed?")
    check_own(own, config, authorities)
    if (
        not own.not_valid_before_utc - CLOCK_SLACK
        <= (now := datetime.now(UTC))
        <= own.not_valid_after_utc
    ):
        doubt = f"it is {life_of(own)}, but here it is {now:%F}; is the CA's clock right?"
        click.echo(f"warning: {doubt}", err=True)
    with writing(trust.certificate) as file:
        file.write(pem.text_of(own))
    with suppress(OSError):
        trust.certificate.chmod(0o644)
    click.echo(f"wrote {trust.certificate}")
