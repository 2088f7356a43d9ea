"""The HTTP API, for programs on other hosts. docs/commands.md lists the routes.

With a token, every request for data must bear it. Without one the API listens only on loopback,
where the danger is a web page open on the same machine. So a request from another site's page is
refused, and so is a host name that a stranger's DNS could have pointed here.
"""

import errno
import hmac
import json
import logging
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from ssl import SSLContext
from typing import Any, Protocol

from aiohttp import web
from aiohttp.http import HttpProcessingError

from trainrouterd.api import calls, metrics, openapi, pages
from trainrouterd.api.handlers import Handlers
from trainrouterd.config.values import SocketAddress
from trainrouterd.errors import STATUSES, SettingError, UserError
from trainrouterd.system.listener import Listener, Service, connection_of
from trainrouterd.system.turns import Turns

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 1 << 16
MAX_CONNECTIONS = 256
BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\n"
    b'Connection: close\r\n\r\n{"error": "the router has too many requests in hand; try again"}'
)
CLIENTS_FAULTS = ConnectionError, HttpProcessingError, web.RequestPayloadError
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "[::1]")
METRICS = "text/plain; version=0.0.4; charset=utf-8"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Secrets(Protocol):
    """They are looked up for each use, since a reload may renew them."""

    token: str | None
    tls: SSLContext | None


def _is_local(request: web.Request, where: SocketAddress) -> bool:
    site, host = request.headers.get("Sec-Fetch-Site", "none"), request.host.lower()
    names = (*LOOPBACK_NAMES, str(where).rpartition(":")[0])
    is_ours = re.sub(r":\d+$", "", host) in names
    return is_ours and "Origin" not in request.headers and site in ("none", "same-origin")


def _tls(secrets: Secrets) -> SSLContext | None:
    def use_the_newest(connection: Any, name: object, context: object) -> None:
        connection.context = secrets.tls

    if secrets.tls:
        secrets.tls.sni_callback = use_the_newest
    return secrets.tls


def _refusal(status: int, message: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": message}, status=status, headers=headers)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would log a traceback for each request that is broken or broken off."""
    return not (record.exc_info and isinstance(record.exc_info[1], CLIENTS_FAULTS))


def _size_of(request: web.Request) -> int:
    """As it was sent, near enough."""
    headers = sum(len(name) + len(value) + len(": \r\n") for name, value in request.raw_headers)
    first_line = f"{request.method} {request.raw_path} HTTP/1.1\r\n\r\n"
    return len(first_line) + headers + (request.content_length or 0)


def _bound(where: SocketAddress, parts: ExitStack) -> list[socket.socket]:
    """An address that is unspecified means all of them, of both families."""
    hosts = ["0.0.0.0", "::"] if where.address.is_unspecified else [str(where.address)]
    sockets = []
    try:
        for host in hosts:
            found = socket.getaddrinfo(host, where.port, flags=socket.AI_NUMERICHOST)
            family, *_, address = found[0]
            sockets.append(parts.enter_context(socket.create_server(address, family=family)))
    except OSError as error:
        if not sockets or error.errno != errno.EAFNOSUPPORT:
            raise SettingError(
                ("http", "listen"), f"cannot listen on {where}; is the address ours, and free?"
            ) from None
    return sockets


def _route_of(call: calls.Call) -> web.RouteDef:
    async def handle(request: web.Request) -> web.StreamResponse:
        options = {**request.query, **request.match_info}
        for key, value in request.query.items():
            if value != options[key]:
                raise UserError(f"{key}: it takes one value, but was given several")
        result = await call.make(options, request.content_length, request.content.read)
        if not isinstance(result, calls.Download):
            return web.json_response(calls.as_json(result))
        response = web.StreamResponse(headers={"X-About": json.dumps(calls.as_json(result.about))})
        response.content_type, response.content_length = "application/octet-stream", result.size
        with result.file, suppress(OSError):
            await response.prepare(request)
            await result.send(response.write)
        return response

    method, path = call.route.split()
    return web.route(method, path.replace("{name}", "{name:.+}"), handle)


@asynccontextmanager
async def serving(where: SocketAddress, secrets: Secrets, api: Handlers) -> AsyncIterator[None]:
    """Each topic is a GET route, and each action a POST route."""
    public = pages.routes(["status", *api.pages])
    turns = Turns()

    @web.middleware
    async def in_turn(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = connection_of(request.transport)
        connection.allow(_size_of(request))
        with connection.busy():
            await connection.turn()
            return await handler(request)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if any(request.match_info.handler is route.handler for route in public):
            return await handler(request)
        if token := secrets.token:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {token}".encode()):
                return _refusal(401, "send the header Authorization: Bearer TOKEN")
        elif not _is_local(request, where):
            return _refusal(403, "without a token, only programs on this machine may ask")
        connection_of(request.transport).vouch()
        try:
            return await handler(request)
        except UserError as error:
            return _refusal(STATUSES.get(type(error), 422), str(error))
        except web.HTTPClientError as error:
            return _refusal(error.status, error.reason)

    async def get(request: web.Request) -> web.Response:
        return web.json_response(api.topics[request.path.rpartition("/")[2]]())

    async def post(request: web.Request) -> web.Response:
        data = await request.read()
        await connection_of(request.transport).turn()
        try:
            body = json.loads(data)
        except (ValueError, RecursionError):
            return _refusal(400, "the body must be JSON")
        return web.json_response(api.actions[request.path.rpartition("/")[2]](body))

    async def query(request: web.Request) -> web.Response:
        given = {
            k: int(v) if re.fullmatch(r"[0-9]{1,19}", v) else v for k, v in request.query.items()
        }
        async with turns.elsewhere(request.remote):
            result = await api.queries[request.path.rpartition("/")[2]](given)
        return web.json_response(result)

    async def scrape(request: web.Request) -> web.Response:
        async with turns.elsewhere(request.remote):
            text = await metrics.scrape(api)
        return web.Response(body=text, headers={"Content-Type": METRICS})

    async def describe(request: web.Request) -> web.Response:
        return web.json_response(openapi.describe(api))

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    app = web.Application(middlewares=[in_turn, guard], client_max_size=MAX_BODY_BYTES)
    app.on_response_prepare.append(add_headers)
    app.add_routes([*public, *api.routes])
    app.add_routes(map(_route_of, api.calls.values()))
    app.add_routes([web.get("/v1/openapi.json", describe), web.get("/metrics", scrape)])
    app.add_routes(web.get(f"/v1/{name}", query) for name in api.queries)
    app.add_routes(web.get(f"/v1/{name}", get) for name in api.topics)
    app.add_routes(web.post(f"/v1/{name}", post) for name in api.actions)
    log.addFilter(_is_our_fault)
    runner = web.AppRunner(
        app, access_log=None, logger=log, auto_decompress=False, shutdown_timeout=1
    )
    await runner.setup()
    assert runner.server
    service = Service("HTTP", runner.server, MAX_CONNECTIONS, BUSY, _tls(secrets), turns)
    with ExitStack() as parts:
        try:
            listener = parts.enter_context(closing(Listener(service, *_bound(where, parts))))
            yield
            listener.stop_accepting()
        finally:
            await runner.cleanup()
