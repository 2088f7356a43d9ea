"""Reads the files that a config names. `check` and the daemon both come through here.

A feature's libraries are imported only if it is configured: most cars have no radio or receiver.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from trainrouterd.config.models import Config

if TYPE_CHECKING:
    from dns.tsig import Key

    from trainrouterd.position.line import Line
    from trainrouterd.trust.certificates import Identity


@dataclass
class Files:
    identity: "Identity | None" = None
    lines: "list[Line]" = field(default_factory=list)
    token: str | None = None
    dns_key: "Key | None" = None


def read_files(config: Config) -> Files:
    files = Files()
    if config.trust:
        from trainrouterd.trust.certificates import load_identity

        files.identity = load_identity(config)
    if config.position:
        from trainrouterd.position.line import load_lines

        files.lines = load_lines(config.position.lines)
    if config.http:
        from trainrouterd.api.http import read_token

        files.token = read_token(config.http)
    if config.dns and config.dns.publish:
        from trainrouterd.ground.publish import read_key

        files.dns_key = read_key(config.dns.publish)
    return files
