"""Reads the files that a config names. `check`, a start and a reload all come through here.

A feature's libraries are imported only if it is configured: most cars have no radio or receiver.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trainrouterd import errors
from trainrouterd.config import modem_checks
from trainrouterd.config.models import Config
from trainrouterd.config.textfile import read_text
from trainrouterd.errors import SettingError, UserError

if TYPE_CHECKING:
    from ssl import SSLContext

    from dns.tsig import Key

    from trainrouterd.position.line import Line
    from trainrouterd.trust.certificates import Identity

log = logging.getLogger(__name__)

MIN_SECRET_CHARACTERS = 16
RENEWABLE = "identity", "token", "lines", "tls"


@dataclass
class NamedFiles:
    identity: "Identity | None" = None
    token: str | None = None
    tls: "SSLContext | None" = None
    lines: "list[Line]" = field(default_factory=list)
    fleet_key: str | None = None
    dns_key: "Key | None" = None


def read_files(config: Config, *, only: tuple[str, ...] | None = None) -> NamedFiles:
    return NamedFiles(
        **{name: read() for name, read in _readers(config) if not only or name in only}
    )


def read_files_to_start(config: Config) -> NamedFiles:
    """A car routes between cars with or without a certificate. A reload can give it one later."""
    found = {}
    for name, read in _readers(config):
        try:
            found[name] = read()
        except SettingError as fault:
            if name != "identity" or not config.formation:
                raise
            found[name] = _without_certificate(config, fault)
    return NamedFiles(**found)


def _without_certificate(config: Config, fault: SettingError) -> "Identity":
    from trainrouterd.trust.authority import stand_in
    from trainrouterd.trust.certificates import Holder

    reason = f"{'.'.join(map(str, fault.key))}: {fault}; then reload"
    identity = stand_in(Holder.in_config(config), reason)
    log.error("%s", identity.problem)
    return identity


def faults_in_files(config: Config) -> Iterator[SettingError]:
    """For `check`. It also refuses what would not stop the daemon, but would leave it useless."""
    for name, read in _readers(config):
        try:
            found = read()
        except SettingError as fault:
            yield fault
        else:
            if name == "identity":
                ends = found.expiries()
                yield from (SettingError(("trust", e.key), str(e)) for e in ends if e.days < 0)
    if config.feeds:
        from trainrouterd.crossing import inputs

        yield from inputs.faults_in_files(config)
    if config.sensornet and isinstance(config.sensornet.consist, Path):
        from trainrouterd.sensornet import consist

        try:
            consist.load(config.sensornet.consist, config.sensornet.consist_encoding)
        except UserError as error:
            yield SettingError(("sensornet", "consist"), str(error))


def _readers(config: Config) -> Iterator[tuple[str, Callable[[], Any]]]:
    if config.trust and config.ritp.lead is not False:
        from trainrouterd.trust.certificates import load_identity

        yield "identity", lambda: load_identity(config)
    if position := config.position:
        from trainrouterd.position.line import load_lines

        def read_lines() -> object:
            lines = load_lines(position.lines)
            modem_checks.check_lines(config, [line.name for line in lines])
            return lines

        yield "lines", read_lines
    if config.http and (token_file := config.http.token_file):
        yield "token", lambda: _read_secret(("http", "token_file"), token_file)
    if config.http and (certificate := config.http.certificate) and (key := config.http.key):
        yield "tls", lambda: _read_tls(certificate, key)
    if sensornet := config.sensornet:
        yield "fleet_key", lambda: _read_secret(("sensornet", "key_file"), sensornet.key_file)
    if config.dns and (publish := config.dns.publish):
        from trainrouterd.ground.publish import read_key

        yield "dns_key", lambda: read_key(publish)


def _read_tls(certificate: Path, key: Path) -> "SSLContext":
    import ssl

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise SettingError(
            ("http", "certificate"),
            f"cannot use it and its key: {error.strerror}; both must be PEM, with no password",
        ) from None
    return context


def _read_secret(key: errors.Key, path: Path) -> str:
    try:
        secret = read_text(path, most_mib=1).strip()
    except UserError as error:
        raise SettingError(key, str(error)) from None
    if len(secret) < MIN_SECRET_CHARACTERS or not (secret.isascii() and secret.isprintable()):
        raise SettingError(
            key,
            f"a secret is one line of {MIN_SECRET_CHARACTERS} or more ASCII characters;"
            " `openssl rand -hex 24` makes one",
        )
    return secret
