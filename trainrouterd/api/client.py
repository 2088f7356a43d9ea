"""The other end of the control socket."""

import json
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from trainrouterd.errors import UserError

PATIENCE_S = 10


def ask(path: Path, request: dict[str, Any]) -> Any:
    return next(answers(path, request))


def answers(path: Path, request: dict[str, Any]) -> Iterator[Any]:
    """Each result as it comes. It is an error when the daemon has no more."""
    try:
        with socket.socket(socket.AF_UNIX) as control, control.makefile("rb") as lines:
            control.settimeout(PATIENCE_S)
            control.connect(str(path))
            control.sendall(json.dumps(request).encode() + b"\n")
            while "error" not in (answer := json.loads(lines.readline())):
                control.settimeout(None)
                yield answer["result"]
    except PermissionError:
        raise UserError(f"not allowed to use {path}; run as root, or join its group") from None
    except (OSError, ValueError):
        raise UserError(
            f"no daemon answers on {path}; start trainrouterd, or name its socket with --socket"
        ) from None
    raise UserError(answer["error"])
