"""The HTTP routes of feeds that are not plain JSON. Imported only if HTTP is configured."""

from collections.abc import Callable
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


def wayside_routes(sender_of: "Callable[[str], Sender]") -> list[web.RouteDef]:
    async def post(request: web.Request) -> web.Response:
        sender = sender_of(request.match_info["name"])
        picture = await request.clone(client_max_size=MAX_FRAME_BYTES).read()
        if sender.settings.format != "jpeg" or not picture.startswith(JPEG_START):
            raise UserError('the body must be a JPEG file, and the feed have format = "jpeg"')
        sender.take_frame(picture)
        return web.json_response([sender.describe()])

    return [web.post(PICTURE, post)]


def cab_routes(watch: "Callable[[str], Reception | None]") -> list[web.RouteDef]:
    async def get(request: web.Request) -> web.Response:
        if not (feed := watch(request.match_info["name"])):
            raise web.HTTPNotFound(reason="no such feed is arriving")
        if not feed.picture:
            return web.Response(status=204)
        age = {"X-Age-Seconds": f"{feed.picture_age_s(monotonic()):.3f}"}
        return web.Response(body=feed.picture, content_type="image/jpeg", headers=age)

    return [web.get(PICTURE, get)]
