"""What every role has round it: signals, systemd, the control socket and HTTP."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path

from trainrouterd.api.offer import Offer
from trainrouterd.api.server import serving
from trainrouterd.config.models import Config
from trainrouterd.files import Files
from trainrouterd.system import systemd

log = logging.getLogger(__name__)


class Shell:
    def __init__(self, config: Config, path: Path, files: Files) -> None:
        self.config, self._path, self.files = config, path, files
        self.offer, self.parts, self.stop = Offer(), AsyncExitStack(), asyncio.Event()
        self.offer.topics["about"] = lambda: {"name": config.name, "role": config.role}

    async def serve(self, start: Callable[[], Awaitable[str]]) -> None:
        """`start` builds the role's parts, and says what they do."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop.set)
        async with self.parts:
            doing = await start()
            await self.parts.enter_async_context(serving(self.config.control_socket, self.offer))
            if self.config.http:
                from trainrouterd.api import http

                listener = http.serving(self.config.http.listen, self.files.token, self.offer)
                await self.parts.enter_async_context(listener)
            log.info("%s is %s", self.config.name, doing)
            systemd.notify("READY=1")
            await self.stop.wait()
            systemd.notify("STOPPING=1")
