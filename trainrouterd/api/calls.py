"""Requests that take options and may carry data. The control socket and HTTP both serve them."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import asdict, is_dataclass
from typing import Any, BinaryIO, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from trainrouterd.config.wording import one_line
from trainrouterd.errors import UserError

CHUNK_BYTES = 1 << 18
PATIENCE_S = 60


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class Upload(NamedTuple):
    size: int
    chunks: AsyncIterator[bytes]


class Download(NamedTuple):
    about: object
    file: BinaryIO
    size: int

    async def send(self, write: Callable[[bytes], Awaitable[object]]) -> None:
        with self.file:
            while chunk := await asyncio.to_thread(self.file.read, CHUNK_BYTES):
                await asyncio.wait_for(write(chunk), PATIENCE_S)


class Call(NamedTuple):
    route: str
    summary: str
    options: type[Options]
    handler: Callable[..., Awaitable[Any]]
    gives: Any
    data: Literal["in", "out"] | None = None

    async def make(
        self, given: Mapping[str, object], size: object, read: Callable[[int], Awaitable[bytes]]
    ) -> Any:
        try:
            options = self.options.model_validate(given)
        except ValidationError as error:
            raise UserError(one_line(error, self.options)) from None
        if self.data != "in":
            return await self.handler(options)
        if type(size) is not int or size < 0:
            raise UserError("give the size of the data first; in HTTP, as Content-Length")
        return await self.handler(options, Upload(size, _chunks(read, size)))


async def _chunks(read: Callable[[int], Awaitable[bytes]], size: int) -> AsyncIterator[bytes]:
    try:
        while size and (chunk := await asyncio.wait_for(read(min(size, CHUNK_BYTES)), PATIENCE_S)):
            size -= len(chunk)
            yield chunk
    except OSError:
        raise UserError("the data stopped coming") from None


def as_json(result: Any) -> Any:
    if isinstance(result, list):
        return [as_json(each) for each in result]
    return asdict(result) if is_dataclass(result) and not isinstance(result, type) else result
