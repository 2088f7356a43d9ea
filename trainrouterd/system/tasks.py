"""Work that runs beside the packets for as long as the daemon does."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

log = logging.getLogger(__name__)


def in_background(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """asyncio would keep quiet about a failure until the task was freed, which ours never are."""

    def report(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task has stopped", exc_info=error)

    task = asyncio.create_task(work)
    task.add_done_callback(report)
    return task
