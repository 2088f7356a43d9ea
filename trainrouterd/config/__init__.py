"""The TOML file: its models, how it is read, and its error messages."""

from pathlib import Path

DEFAULT_SOCKET = Path("/run/trainrouterd/control.sock")
