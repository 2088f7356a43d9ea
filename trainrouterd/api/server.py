"""The control socket: one line of JSON in, lines of JSON out. docs/commands.md has the rest."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path

from trainrouterd.api.feed import Feed, line
from trainrouterd.errors import SettingError

MAX_REQUEST_BYTES = 4096
PATIENCE_S = 10

Topics = Mapping[str, Callable[[], object]]
Feeds = Mapping[str, Feed]


@asynccontextmanager
async def serving(path: Path, topics: Topics, feeds: Feeds) -> AsyncIterator[None]:
    listener = _listen(path)
    try:
        server = await asyncio.start_unix_server(
            partial(_serve, topics, feeds), sock=listener, limit=MAX_REQUEST_BYTES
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
    topics: Topics, feeds: Feeds, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with closing(writer), suppress(OSError, asyncio.CancelledError):
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), PATIENCE_S))
        except (ValueError, RecursionError):
            request = None
        answer: dict[str, object]
        match request:
            case {"follow": str(topic)} if topic in feeds:
                await feeds[topic].serve(reader, writer)
                return
            case {"follow": str(topic)}:
                answer = {"error": "only a car's formation can be followed"}
            case {"show": str(topic)} if topic in topics:
                answer = {"result": topics[topic]()}
            case {"show": str(topic)}:
                answer = {
                    "error": f"this router has no {topic!r} to show, only {', '.join(topics)}"
                }
            case _:
                answer = {"error": 'a request is one short line of JSON, such as {"show": "drops"}'}
        if not writer.is_closing():
            writer.write(line(answer))
            await asyncio.wait_for(writer.drain(), PATIENCE_S)
