"""The life of the process, in any role: signals, systemd, the control socket and HTTP."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from trainrouterd.api.server import serving
from trainrouterd.config import worker
from trainrouterd.config.models import Config
from trainrouterd.config.snapshots import Snapshot
from trainrouterd.daemon import doctor
from trainrouterd.daemon.named_files import NamedFiles
from trainrouterd.daemon.reloading import Reloader
from trainrouterd.daemon.trial import Trial
from trainrouterd.feature import Context
from trainrouterd.system import database, descriptors, systemd
from trainrouterd.system.edges import monotonic

log = logging.getLogger(__name__)

SWITCH_S = 0.0002  # the longest that a thread's work keeps the interpreter from the packets


class Process:
    def __init__(
        self, config: Config, path: Path, files: NamedFiles, in_force: Snapshot, trial: Trial
    ) -> None:
        self.config, self._path, self.files = config, path.absolute(), files
        self.context, self.stop = Context(config), asyncio.Event()
        self._reloader = Reloader(self.context, self._path, files, in_force, trial)
        self.restarts = False
        self._started_at = monotonic()
        api = self.context.api
        api.topics["about"] = self._about
        api.topics["doctor"] = lambda: doctor.examine(config, files, api.topics)
        api.commands |= {
            "reload": lambda _: self._reloader.reload(),
            "try": self._reloader.try_out,
            "confirm": lambda _: self._reloader.confirm(),
        }

    async def serve(self, start: Callable[[], Awaitable[str]]) -> None:
        """`start` starts the role's features, and says what they do."""
        loop, api, cleanup = asyncio.get_running_loop(), self.context.api, self.context.cleanup
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.hung_up.set)
        sys.setswitchinterval(SWITCH_S)
        descriptors.claim()
        if self.config.http:  # before packets flow, which a slow import would hold up
            from trainrouterd.api import http
        async with cleanup:
            cleanup.callback(worker.stop_all)
            doing = await start()
            if self.config.http:
                listener = http.serving(self.config.http.listen, self.files, api)
                await cleanup.enter_async_context(listener)
            await cleanup.enter_async_context(serving(self.config.control_socket, api))
            self.context.run(self._reloader.reload_on_hangup())
            self.context.run(self._undo_when_due())
            self.context.run(systemd.keep_watchdog())
            log.info("%s is %s", self.config.name, doing)
            for warning in doctor.expiring(self.files):
                log.warning("%s", warning)
            gc.freeze()  # else packets would wait while each full collection walks the modules
            systemd.notify("READY=1")
            await self.stop.wait()
            systemd.notify("RELOADING=1" if self.restarts else "STOPPING=1")

    async def _undo_when_due(self) -> None:
        while await self._reloader.undo_when_due():
            pass
        self.restarts = True
        self.stop.set()

    def _about(self) -> dict[str, Any]:
        ends = [each.end for each in self.files.identity.expiries()] if self.files.identity else []
        return {
            "name": self.config.name,
            "role": self.config.role,
            "version": _version(),
            "uptime_s": round(monotonic() - self._started_at),
            "config": str(self._path),
            **self._reloader.describe(),
            "store_problems": database.problems(),
            "certificate_ends": min(ends).timestamp() if ends else None,
            "certificate_problem": self.files.identity.problem if self.files.identity else None,
            "topics": [*self.context.api.topics, *self.context.api.queries],
        }


@cache
def _version() -> str:
    return version("trainrouterd")
