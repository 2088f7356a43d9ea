"""The HTTP routes of feeds that are not plain JSON. Imported only if HTTP is configured."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from time import monotonic
from typing import TYPE_CHECKING

from aiohttp import web

from trainrouterd.crossing.framing import JPEG_START
from trainrouterd.crossing.wire import MAX_FRAME_BYTES
from trainrouterd.errors import UserError

if TYPE_CHECKING:
    from trainrouterd.crossing.reception import Reception
    from trainrouterd.crossing.sender import Sender

PICTURE = "/v1/feeds/{name}/picture"
MAX_TRANSFERS = 8  # for each client; a browser makes six at most
TRANSFER_S = 5.0


class _Transfers:
    """A picture stays in memory while a client sends or takes it, however slowly."""

    def __init__(self) -> None:
        self._counts: Counter[str | None] = Counter()

    @asynccontextmanager
    async def one(self, request: web.Request) -> AsyncIterator[None]:
        if self._counts[client := request.remote] >= MAX_TRANSFERS:
            raise web.HTTPTooManyRequests(reason=f"up to {MAX_TRANSFERS} pictures at a time")
        self._counts[client] += 1
        try:
            async with asyncio.timeout(TRANSFER_S):
                yield
        except TimeoutError:
            if request.transport:
                request.transport.abort()
            raise web.HTTPRequestTimeout from None
        finally:
            self._counts -= Counter([client])


def wayside_routes(sender_of: "Callable[[str], Sender]") -> list[web.RouteDef]:
    transfers = _Transfers()

    async def post(request: web.Request) -> web.Response:
        begun_at = monotonic()
        async with transfers.one(request):
            picture = await request.clone(client_max_size=MAX_FRAME_BYTES).read()
        sender = sender_of(request.match_info["name"])
        if sender.settings.format != "jpeg" or not picture.startswith(JPEG_START):
            raise UserError('the body must be a JPEG file, and the feed have format = "jpeg"')
        sender.take_frame(picture, begun_at)
        return web.json_response([sender.describe()])

    return [web.post(PICTURE, post)]


def cab_routes(watch: "Callable[[str], Reception | None]") -> list[web.RouteDef]:
    transfers = _Transfers()

    async def get(request: web.Request) -> web.StreamResponse:
        if not (feed := watch(request.match_info["name"])):
            raise web.HTTPNotFound(reason="no such feed is arriving")
        picture, age_s = feed.picture, feed.picture_age_s(monotonic())
        if not picture or age_s == math.inf:
            return web.Response(status=204)
        response = web.StreamResponse(headers={"X-Age-Seconds": f"{age_s:.3f}"})
        response.content_type, response.content_length = "image/jpeg", len(picture)
        async with transfers.one(request):
            with suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof(picture)
        return response

    return [web.get(PICTURE, get)]
