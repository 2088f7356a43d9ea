"""The control socket: one line of JSON in, lines of JSON out. docs/commands.md has the rest."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

from trainrouterd.api import calls
from trainrouterd.api.calls import Download, as_json
from trainrouterd.api.handlers import Handlers
from trainrouterd.api.subscription import MAX_SUBSCRIBERS, TOO_MANY, Subscription, line
from trainrouterd.errors import STATUSES, NotFoundError, SettingError, UserError
from trainrouterd.system import descriptors
from trainrouterd.system.listener import Listener, Service, connection_of, streams
from trainrouterd.system.places import Place, Places
from trainrouterd.system.turns import Turns

MAX_REQUEST_BYTES = 4096
MAX_CONNECTIONS = 256
SHARE = 0.5  # of the packets' thread
BUSY = line({"error": "the daemon has too many requests in hand; try again later", "status": 503})


@asynccontextmanager
async def serving(path: Path, api: Handlers) -> AsyncIterator[None]:
    server = _Server(api)
    protocol = streams(server.serve, MAX_REQUEST_BYTES)
    service = Service("the control socket", protocol, MAX_CONNECTIONS, BUSY, turns=server.turns)
    listener = _listen(path)
    try:
        with listener, closing(Listener(service, listener)):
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


class _Server:
    def __init__(self, api: Handlers) -> None:
        self._api, self.turns = api, Turns(SHARE)
        # They never finish, so they must leave places for those that do.
        most = min(MAX_SUBSCRIBERS, descriptors.for_a_service(MAX_CONNECTIONS) * 2 // 3)
        self._subscribers = Places(most)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def write(data: bytes) -> None:
            if writer.is_closing():
                raise BrokenPipeError
            writer.write(data)
            await asyncio.wait_for(writer.drain(), calls.PATIENCE_S)

        api, connection = self._api, connection_of(writer.transport)
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            try:
                request = json.loads(await reader.readline())
            except (ValueError, RecursionError):
                request = None
            connection.vouch()
            try:
                with connection.busy():
                    await connection.turn()
                    match request:
                        case {"follow": str(topic)} if topic in api.subscriptions:
                            await self._follow(api.subscriptions[topic], reader, writer)
                        case {"follow": str(topic)} if topic in api.streams:
                            await api.streams[topic](request, write, lambda: _is_open(reader))
                        case {"show": str(topic)} if topic in api.queries.keys() - api.topics:
                            async with self.turns.elsewhere(connection.client):
                                result = await api.queries[topic](request)
                            await _answer(result, write)
                        case _:
                            await _answer(await _result(api, request, reader), write)
            except UserError as error:
                await write(line({"error": str(error), "status": STATUSES.get(type(error), 422)}))

    async def _follow(
        self, subscription: Subscription, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        connection = connection_of(writer.transport)
        if not self._subscribers.admit(place := Place(connection.client, connection.end, True)):
            writer.write(TOO_MANY)
            return
        try:
            await subscription.serve(reader, writer)
        finally:
            self._subscribers.release(place)


def _is_open(reader: asyncio.StreamReader) -> bool:
    return not reader.at_eof() and not reader.exception()


async def _answer(result: object, write: Callable[[bytes], Awaitable[None]]) -> None:
    if not isinstance(result, Download):
        return await write(line({"result": as_json(result)}))
    with result.file:
        await write(line({"result": as_json(result.about), "size": result.size}))
        return await result.send(write)


async def _result(api: Handlers, request: object, reader: asyncio.StreamReader) -> object:
    match request:
        case {"call": str(route), "with": dict(options), **rest} if route in api.calls:
            return await api.calls[route].make(options, rest.get("size"), reader.read)
        case {"do": str(command)} if command in api.commands and isinstance(request, dict):
            return await api.commands[command](request)
        case {"call": str(), "with": dict()}:
            raise NotFoundError(
                "this router has no such call; messages need one with media, and the fleet's"
                " certificates a ground router"
            )
        case {"show": str(topic)} if topic in api.topics:
            return api.topics[topic]()
        case {"set": str(topic), "to": body} if topic in api.actions:
            return api.actions[topic](body)
        case {"show": str(topic)}:
            known = ", ".join([*api.topics, *api.queries])
            raise UserError(f"this router has no {topic!r} to show, only {known}")
        case {"set": str(topic)} if topic not in api.actions:
            raise UserError(f"this router has no {topic!r} to set; its config does not ask for it")
        case {"follow": str()}:
            raise UserError("this router has no such thing to follow")
    raise UserError('a request is one short line of JSON, such as {"show": "drops"}')
