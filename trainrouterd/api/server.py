"""The control socket: one line of JSON in, one line of JSON out. docs/commands.md has the rest."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path

from trainrouterd.errors import SettingError

VERSION = 1
MAX_REQUEST_BYTES = 4096
PATIENCE_S = 10

Topics = Mapping[str, Callable[[], object]]


@asynccontextmanager
async def serving(path: Path, topics: Topics) -> AsyncIterator[None]:
    listener = _listen(path)
    try:
        server = await asyncio.start_unix_server(
            partial(_serve, topics), sock=listener, limit=MAX_REQUEST_BYTES
        )
        with closing(server):
            yield
    finally:
        path.unlink(missing_ok=True)


def _listen(path: Path) -> socket.socket:
    key = ("control_socket",)
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise SettingError(key, f"a daemon already answers on {path}; stop it, or name another")
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_socket():  # left by a daemon that was killed
            path.unlink()
        listener.bind(str(path))
        path.chmod(0o660)  # before it listens, so that nobody else gets in first
    except OSError as error:
        listener.close()
        raise SettingError(key, f"cannot make {path}: {error.strerror}; name another") from None
    return listener


async def _serve(
    topics: Topics, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with closing(writer), suppress(ConnectionError, TimeoutError):
        async with asyncio.timeout(PATIENCE_S):
            try:
                answer = _answer(topics, json.loads(await reader.readline()))
            except (ValueError, RecursionError):
                answer = {
                    "error": f"a request is one line of JSON, up to {MAX_REQUEST_BYTES} bytes"
                }
            if not writer.is_closing():
                writer.write(json.dumps({"version": VERSION} | answer).encode() + b"\n")
                await writer.drain()


def _answer(topics: Topics, request: object) -> dict[str, object]:
    match request:
        case {"show": str(topic)} if topic in topics:
            return {"result": topics[topic]()}
        case {"show": str(topic)}:
            return {"error": f"this router has no {topic!r} to show, only {', '.join(topics)}"}
    return {"error": 'unknown request; try {"show": "drops"}'}
