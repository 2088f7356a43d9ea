"""Reads the files that a config names. `check` and the daemon both come through here.

A feature's libraries are imported only if it is configured: most cars have no radio or receiver.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from trainrouterd import errors
from trainrouterd.config.models import Config
from trainrouterd.config.textfile import read_text
from trainrouterd.errors import SettingError, UserError

if TYPE_CHECKING:
    from dns.tsig import Key

    from trainrouterd.position.line import Line
    from trainrouterd.trust.certificates import Identity

MIN_SECRET_CHARACTERS = 16


@dataclass
class Files:
    identity: "Identity | None" = None
    lines: "list[Line]" = field(default_factory=list)
    token: str | None = None
    fleet_key: str | None = None
    dns_key: "Key | None" = None


def read_files(config: Config) -> Files:
    files = Files()
    if config.trust:
        from trainrouterd.trust.certificates import load_identity

        files.identity = load_identity(config)
    if config.position:
        from trainrouterd.position.line import load_lines

        files.lines = load_lines(config.position.lines)
    if config.http and config.http.token_file:
        files.token = _read_secret(("http", "token_file"), config.http.token_file)
    if config.sensornet:
        files.fleet_key = _read_secret(("sensornet", "key_file"), config.sensornet.key_file)
    if config.dns and config.dns.publish:
        from trainrouterd.ground.publish import read_key

        files.dns_key = read_key(config.dns.publish)
    return files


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
