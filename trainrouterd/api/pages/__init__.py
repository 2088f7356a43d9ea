"""The pages for browsers. They hold no data, so they need no token; their scripts send it."""

from importlib.resources import files

from aiohttp import web

TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


def routes(pages: list[str]) -> list[web.RouteDef]:
    shared = [
        each.name for each in files(__name__).iterdir() if each.name.endswith((".css", ".js"))
    ]
    return [_route(name) for name in [*shared, *(f"{page}.html" for page in pages)]]


def _route(name: str) -> web.RouteDef:
    text, kind = (files(__name__) / name).read_text("utf-8"), TYPES[name.rpartition(".")[2]]

    async def get(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=kind)

    return web.get("/" + ("" if name == "status.html" else name.removesuffix(".html")), get)
