"""A client for messages and items, on the standard library alone.

    router = Client("http://10.64.1.1:4783", token)
    sent = router.send(b"door 3 has failed", to="ground", within="now")

Every failure is a `UserError`, or one of its kinds. docs/messages.md has the rest.
"""

import http.client
import io
import json
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit

from trainrouterd.api.client import checked, connected
from trainrouterd.api.results import Incoming, Item, Outgoing, Partial
from trainrouterd.config import DEFAULT_SOCKET
from trainrouterd.errors import FullError, NotFoundError, NotYetError, UserError

__all__ = [
    "Client",
    "FullError",
    "Incoming",
    "Item",
    "NotFoundError",
    "NotYetError",
    "Outgoing",
    "Partial",
    "UserError",
]

_CHUNK_BYTES = 1 << 18
_PATIENCE_S = 300  # a large message is hashed and synced before the answer

Data = bytes | bytearray | memoryview | str | IO[bytes] | IO[str]
"""Text goes as UTF-8. A file, which may be a pipe, goes from where it stands to its end."""

Progress = Callable[[int, int | None], object]
"""Takes the bytes done, and their total if it is known."""

_Record = TypeVar("_Record", Incoming, Item, Outgoing, Partial)
_Answer = tuple[Any, Callable[[int], bytes]]


def _quietly(done: int, total: int | None) -> None:
    pass


class Client:
    """`where` is the HTTP API's address, or the path of the control socket."""

    def __init__(
        self,
        where: str | Path = DEFAULT_SOCKET,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._where, self._token, self._tls = str(where), token, tls

    def send(
        self,
        data: Data,
        to: str,
        *,
        within: str | None = None,
        max_cost: float | None = None,
        name: str | None = None,
        key: str | None = None,
        traffic_class: str | None = None,
        progress: Progress = _quietly,
    ) -> Outgoing:
        """Returns once it is on the router's disk. `within` is a time such as "10m", or "now"."""
        options = {"to": to, "within": within, "max_cost": max_cost, "name": name, "key": key}
        options["class"] = traffic_class
        return _record(Outgoing, self._ask("POST /v1/outbox", options, data, progress))

    def state(self, message: str) -> Outgoing:
        return _record(Outgoing, self._ask("GET /v1/outbox/{id}", {"id": message}))

    def cancel(self, message: str) -> Outgoing:
        return _record(Outgoing, self._ask("DELETE /v1/outbox/{id}", {"id": message}))

    def outbox(self, after: int = 0) -> list[Outgoing]:
        return [_record(Outgoing, row) for row in self._rows("GET /v1/outbox", after)]

    def inbox(self, after: int = 0) -> list[Incoming]:
        """In order of arrival. Give the last `serial` seen, to get only what is new."""
        return [_record(Incoming, row) for row in self._rows("GET /v1/inbox", after)]

    def partial(self) -> list[Partial]:
        """The messages of which only a part has come. `remove` refuses one."""
        return [_record(Partial, row) for row in self._rows("GET /v1/partial", 0)]

    def read(self, message: str, into: IO[bytes], progress: Progress = _quietly) -> Incoming:
        return _record(Incoming, self._save("GET /v1/inbox/{id}", {"id": message}, into, progress))

    def remove(self, message: str) -> Incoming:
        return _record(Incoming, self._ask("DELETE /v1/inbox/{id}", {"id": message}))

    def publish(
        self,
        name: str,
        data: Data,
        lifetime: str,
        *,
        version: int | None = None,
        to: str | None = None,
        progress: Progress = _quietly,
    ) -> Item | Outgoing:
        """Away from the ground, it gives the message that takes the item there."""
        options = {"name": name, "lifetime": lifetime, "version": version, "to": to}
        answer = self._ask("PUT /v1/items/{name}", options, data, progress)
        return _record(Outgoing, answer) if "id" in answer else _record(Item, answer)

    def items(self) -> list[Item]:
        return [_record(Item, row) for row in self._ask("GET /v1/items", {})]

    def get(
        self,
        name: str,
        into: IO[bytes],
        *,
        min_version: int = 0,
        patience_s: float = 30,
        progress: Progress = _quietly,
    ) -> Item:
        """Gives up with `NotYetError` when no more of it has come for `patience_s`."""
        options = {"name": name, "min_version": min_version, "wait": "300ms"}
        had, until = 0, time.monotonic() + patience_s
        while True:
            try:
                return _record(Item, self._save("GET /v1/items/{name}", options, into, progress))
            except NotYetError:
                for item in self.items():
                    if (item.name, item.state) == (name, "fetching") and item.held_bytes != had:
                        had, until = item.held_bytes, time.monotonic() + patience_s
                        progress(had, item.size)
                if time.monotonic() > until:
                    raise

    def _rows(self, route: str, after: int) -> Iterator[dict[str, Any]]:
        while page := self._ask(route, {"after": after}):
            yield from page
            after = page[-1]["serial"]

    def _ask(
        self, route: str, options: dict[str, Any], data: Data = b"", progress: Progress = _quietly
    ) -> Any:
        with self._call(route, options, data, progress) as (result, _):
            return result

    def _save(
        self, route: str, options: dict[str, Any], into: IO[bytes], progress: Progress
    ) -> Any:
        with self._call(route, options, b"", _quietly) as (about, read):
            for chunk in _chunks(read, about["size"], progress):
                _write(into, chunk)
            return about

    @contextmanager
    def _call(
        self, route: str, options: dict[str, Any], data: Data, progress: Progress
    ) -> Iterator[_Answer]:
        given = {key: value for key, value in options.items() if value is not None}
        way = self._by_http if "://" in self._where else self._by_socket
        with ExitStack() as files:
            with _own_file("read"):
                file, size = _measured(data, files)
            read = _own_file("read")(file.read)
            with way(route, given, size, _chunks(read, size, progress)) as answer:
                yield answer

    @contextmanager
    def _by_socket(
        self, route: str, options: dict[str, Any], size: int, chunks: Iterator[bytes]
    ) -> Iterator[_Answer]:
        with connected(Path(self._where)) as control, control.makefile("rb") as answer:
            control.settimeout(_PATIENCE_S)
            request = json.dumps({"call": route, "with": options, "size": size}).encode()
            with suppress(ConnectionError):  # it may have refused already, and then says why
                control.sendall(request + b"\n")
                for chunk in chunks:
                    control.sendall(chunk)
            yield checked(json.loads(answer.readline()))["result"], answer.read

    @contextmanager
    def _by_http(
        self, route: str, options: dict[str, Any], size: int, chunks: Iterator[bytes]
    ) -> Iterator[_Answer]:
        (method, path), url = route.split(), urlsplit(self._where)
        inside = {key: options.pop(key) for key in ("id", "name") if f"{{{key}}}" in path}
        path = path.format(**{key: quote(value, safe="") for key, value in inside.items()})
        headers = {"Content-Length": str(size)}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        try:
            link = (
                http.client.HTTPSConnection(url.netloc, timeout=_PATIENCE_S, context=self._tls)
                if url.scheme == "https"
                else http.client.HTTPConnection(url.netloc, timeout=_PATIENCE_S)
            )
            with closing(link):
                link.connect()
                with suppress(ConnectionError):
                    target = f"{url.path.rstrip('/')}{path}?{urlencode(options)}"
                    link.request(method, target, chunks, headers)
                response = link.getresponse()
                result = json.loads(response.getheader("X-About") or response.read())
                if response.status != 200:
                    checked(result | {"status": response.status})
                yield result, response.read
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise UserError(f"while talking to {self._where}: {error}") from None


@contextmanager
def _own_file(verb: str) -> Iterator[None]:
    """A failure of the caller's file must not pass for one of the router."""
    try:
        yield
    except (OSError, EOFError, ValueError, TypeError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"cannot {verb} the data: {cause}") from None


def _measured(data: Any, files: ExitStack) -> tuple[IO[bytes], int]:
    """The router wants the size first, so what cannot tell its own is copied."""
    if not hasattr(data, "read"):
        try:
            data = data.encode() if isinstance(data, str) else data
            data = io.BytesIO(data if isinstance(data, bytes) else memoryview(data).tobytes())
        except TypeError:
            raise TypeError(
                f"give bytes, text or an open file, not {type(data).__name__}"
            ) from None
    if hasattr(data, "seekable") and data.seekable() and isinstance(data.read(0), bytes):
        with suppress(OSError):
            start = data.tell()
            size = data.seek(0, io.SEEK_END) - start
            data.seek(start)
            if size > _CHUNK_BYTES:  # devices, and files in /proc and /sys, claim a page or nothing
                return data, size
    copy = files.enter_context(SpooledTemporaryFile(_CHUNK_BYTES))  # noqa: SIM115
    while chunk := data.read(_CHUNK_BYTES):
        copy.write(chunk.encode() if isinstance(chunk, str) else chunk)
    if chunk is None:
        raise ValueError("its file is non-blocking, and has not ended")
    size = copy.tell()
    copy.seek(0)
    return copy, size


def _write(into: IO[bytes], chunk: bytes) -> None:
    with _own_file("write"):
        while chunk:  # an unbuffered file may take only a part
            taken: int | None = into.write(chunk)
            if taken is None and isinstance(into, io.RawIOBase):
                raise ValueError("its file is non-blocking, and is full")
            chunk = chunk[taken or len(chunk) :]


def _chunks(read: Callable[[int], bytes], size: int, progress: Progress) -> Iterator[bytes]:
    done = 0
    while done < size:
        if not (chunk := read(min(size - done, _CHUNK_BYTES))):
            raise UserError(f"the data ended after {done:,} of {size:,} bytes")
        yield chunk
        progress(done := done + len(chunk), size)


def _record(kind: type[_Record], row: dict[str, Any]) -> _Record:
    """A later release may add fields."""
    return kind(**{field.name: row[field.name] for field in fields(kind)})
