"""The HTTP API, for programs on other hosts. docs/commands.md lists the routes.

With a token, every request must bear it. Without one the API listens only on loopback, where the
danger is a web page open on the same machine. So a request from any page is refused, and so is a
host name that a stranger's DNS could have pointed here.
"""

import hmac
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from trainrouterd.api.offer import Offer
from trainrouterd.config import models
from trainrouterd.config.textfile import read_text
from trainrouterd.config.values import SocketAddress
from trainrouterd.errors import SettingError, UserError

MAX_BODY_BYTES = 1 << 16
MIN_TOKEN_CHARACTERS = 16
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def read_token(settings: models.Http) -> str | None:
    if not settings.token_file:
        return None
    try:
        token = read_text(settings.token_file, most_mib=1).strip()
    except UserError as error:
        raise SettingError(("http", "token_file"), str(error)) from None
    if len(token) < MIN_TOKEN_CHARACTERS or not (token.isascii() and token.isprintable()):
        raise SettingError(
            ("http", "token_file"),
            f"a token is one line of {MIN_TOKEN_CHARACTERS} or more ASCII characters;"
            " `openssl rand -hex 24` makes one",
        )
    return token


def _refusal(status: int, message: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": message}, status=status, headers=headers)


@asynccontextmanager
async def serving(where: SocketAddress, token: str | None, offer: Offer) -> AsyncIterator[None]:
    """Each action is a POST route, and its topic the matching GET."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if token:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {token}".encode()):
                return _refusal(401, "send the header Authorization: Bearer TOKEN")
        elif "Origin" in request.headers or request.url.host not in (
            *LOOPBACK_NAMES,
            str(where.address),
        ):
            return _refusal(403, "without a token, only programs on this machine may ask")
        return await handler(request)

    async def get(request: web.Request) -> web.Response:
        return web.json_response(offer.topics[request.path.rpartition("/")[2]]())

    async def post(request: web.Request) -> web.Response:
        try:
            body = json.loads(await request.read())
        except (ValueError, RecursionError):
            return _refusal(400, "the body must be JSON")
        try:
            return web.json_response(offer.actions[request.path.rpartition("/")[2]](body))
        except UserError as error:
            return _refusal(422, str(error))

    app = web.Application(middlewares=[guard], client_max_size=MAX_BODY_BYTES)
    for name in offer.actions:
        app.add_routes([web.get(f"/v1/{name}", get), web.post(f"/v1/{name}", post)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            host = None if where.address.is_unspecified else str(where.address)
            await web.TCPSite(runner, host, where.port).start()
        except OSError:
            raise SettingError(
                ("http", "listen"), f"cannot listen on {where}; is the address ours, and free?"
            ) from None
        yield
    finally:
        await runner.cleanup()
