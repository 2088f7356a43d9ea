"""The other end of the control socket."""

import json
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from trainrouterd.errors import STATUSES, UserError

PATIENCE_S = 10
COMMAND_PATIENCE_S = 3600  # a reload waits for others, and may have long files to read


def ask(path: Path, request: dict[str, Any]) -> Any:
    return next(answers(path, request))


def answers(path: Path, request: dict[str, Any]) -> Iterator[Any]:
    """Each result as it comes. It is an error when the daemon has no more."""
    with connected(path) as control, control.makefile("rb") as lines:
        with suppress(ConnectionError):  # it may have refused already, and then says why
            control.sendall(json.dumps(request).encode() + b"\n")
        if "do" in request:
            control.settimeout(COMMAND_PATIENCE_S)
        while True:
            result = checked(json.loads(lines.readline()))["result"]
            control.settimeout(None)
            yield result


def call(path: Path, route: str, options: dict[str, str], data: bytes = b"") -> tuple[Any, bytes]:
    """For data that fit in memory. Gives the result, and any data that come with it."""
    request = {"call": route, "with": options, "size": len(data)}
    with connected(path) as control, control.makefile("rb") as lines:
        with suppress(ConnectionError):  # it may have refused already, and then says why
            control.sendall(json.dumps(request).encode() + b"\n" + data)
        answer = checked(json.loads(lines.readline()))
        return answer["result"], lines.read(answer.get("size", 0))


@contextmanager
def connected(path: Path) -> Iterator[socket.socket]:
    try:
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(PATIENCE_S)
            control.connect(str(path))
            yield control
    except PermissionError:
        raise UserError(f"not allowed to use {path}; run as root, or join its group") from None
    except (ConnectionError, FileNotFoundError, TimeoutError, ValueError):
        raise UserError(
            f"no daemon answers on {path}; start trainrouterd, or name its socket with --socket"
        ) from None
    except OSError as error:
        raise UserError(f"while talking to {path}: {error.strerror or error}") from None


def checked(answer: dict[str, Any]) -> dict[str, Any]:
    if "error" in answer:
        kinds = (kind for kind, status in STATUSES.items() if status == answer.get("status"))
        raise next(kinds, UserError)(answer["error"])
    return answer
