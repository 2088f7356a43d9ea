"""Runs a medium's `up` and `down` commands as its sections near and end."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from trainrouterd.config import models
from trainrouterd.system.edges import edge

log = logging.getLogger(__name__)

LOOK_S = 0.2
RETRY_S = 5.0
COMMAND_S = 30.0
LEAVING_SLACK = 1.5  # so that standing at the limit does not switch it on and off


async def follow_sections(
    name: str, settings: models.Medium, is_needed: Callable[[str, float], bool]
) -> None:
    """`is_needed` takes the medium, and how many times the usual distance counts as near."""
    is_up = None
    while True:
        wanted = is_needed(name, LEAVING_SLACK if is_up else 1)
        if wanted != is_up:
            command = settings.up if wanted else settings.down
            if problem := command and await run(command):
                log.warning("cannot bring %s %s: %s", name, "up" if wanted else "down", problem)
                is_up = None
                await asyncio.sleep(RETRY_S)
                continue
            is_up = wanted
            if command:
                log.info("brought %s %s", name, "up" if wanted else "down")
        await asyncio.sleep(LOOK_S)


@edge
async def run(command: list[str]) -> str | None:
    """What went wrong, if anything did. The command's own output goes to our log."""
    try:
        process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL)
    except OSError as error:
        return f"{command[0]}: {error.strerror}"
    try:
        code = await asyncio.wait_for(process.wait(), COMMAND_S)
    except TimeoutError:
        return f"{command[0]} took over {COMMAND_S:g} s"
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    return f"{command[0]} exited with {code}" if code else None
