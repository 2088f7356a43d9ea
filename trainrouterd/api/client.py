"""The other end of the control socket."""

import json
import socket
from pathlib import Path
from typing import Any

from trainrouterd.errors import UserError

PATIENCE_S = 10


def ask(path: Path, request: dict[str, str]) -> Any:
    try:
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(PATIENCE_S)
            control.connect(str(path))
            control.sendall(json.dumps(request).encode() + b"\n")
            answer = json.loads(control.makefile("rb").readline())
    except PermissionError:
        raise UserError(f"not allowed to use {path}; run as root, or join its group") from None
    except (OSError, ValueError):
        raise UserError(
            f"no daemon answers on {path}; start trainrouterd, or name its socket with --socket"
        ) from None
    if "error" in answer:
        raise UserError(answer["error"])
    return answer["result"]
