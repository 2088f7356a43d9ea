"""An event loop and threads for a simulated box: as much of each as routing uses."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor, Future
from contextvars import Context
from typing import Any, cast

from netlab.engine.core import Box, Event

log = logging.getLogger("trainrouterd")


class Inline(Executor):
    """Does each job at once."""

    def submit(self, job: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(job(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


class Loop:
    """It lasts as long as one daemon. What that has left waiting never runs."""

    def __init__(self, box: Box) -> None:
        self._box, self.time, self._is_closed = box, box.monotonic, False
        self.as_asyncio = cast(asyncio.AbstractEventLoop, self)

    def close(self) -> None:
        self._is_closed = True

    def is_closed(self) -> bool:
        return self._is_closed

    def is_running(self) -> bool:
        return not self._is_closed

    def get_debug(self) -> bool:
        return False

    def call_later(
        self, delay: float, callback: Any, *arguments: object, context: Context | None = None
    ) -> Event:
        return self._box.call_later(delay, callback, arguments, context)

    def call_at(self, when: float, *call: Any, context: Context | None = None) -> Event:
        return self.call_later(when - self.time(), *call, context=context)

    def call_soon(self, callback: Any, *arguments: object, context: Context | None = None) -> Event:
        return self._box.call_later(0, callback, arguments, context)

    call_soon_threadsafe = call_soon

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self.as_asyncio)

    def create_task(self, work: Coroutine[Any, Any, Any], **options: Any) -> asyncio.Task[Any]:
        return asyncio.Task(work, loop=self.as_asyncio, **options)

    def run_in_executor(self, _: object, *job: Any) -> asyncio.Future[Any]:
        return asyncio.wrap_future(Inline().submit(*job), loop=self.as_asyncio)

    def add_reader(self, fd: int, read: Callable[[], object]) -> None:
        self._box.watch(fd, read)

    def remove_reader(self, fd: int) -> None:
        self._box.watch(fd, None)

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        if not self._is_closed:
            log.error("%s", context["message"], exc_info=context.get("exception"))
