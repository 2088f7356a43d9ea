"""Turns a video stream into JPEG pictures for the cab page, in an ffmpeg of its own."""

import asyncio
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Callable
from contextlib import suppress

from trainrouterd.crossing.framing import JpegSplitter
from trainrouterd.system.streams import reason_of
from trainrouterd.system.tasks import in_background

MAX_WAITING_BYTES = 1 << 16  # a decoder that falls behind must skip, not show the past
RETRY_S = 0.5
BEFORE = "-nostdin -loglevel quiet -threads 1 -flags low_delay -probesize 32768 -analyzeduration 1"
AFTER = "-an -vsync passthrough -threads 1 -q:v 5 -flush_packets 1 -f mjpeg pipe:1"


class Decoder:
    def __init__(self, command: list[str], stream: str, show: Callable[[bytes], None]) -> None:
        self._command = [*command, *BEFORE.split(), "-f", stream, "-i", "pipe:0", *AFTER.split()]
        self._show = show
        self._process: Process | None = None
        self._early = b""
        self.problem: str | None = None
        self._task = in_background(self._keep_running())

    def close(self) -> None:
        self._task.cancel()

    def add(self, data: bytes) -> None:
        pipe = self._process.stdin if self._process else None
        if not pipe:
            self._early = (self._early + data)[-MAX_WAITING_BYTES:]
        elif pipe.transport.get_write_buffer_size() > MAX_WAITING_BYTES:
            self.problem = "the decoder cannot keep up"
            self._end()
        elif not pipe.is_closing():
            pipe.write(self._early + data)
            self._early = b""

    def _end(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()

    async def _keep_running(self) -> None:
        while True:
            try:
                self._process = process = await asyncio.create_subprocess_exec(
                    *self._command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL
                )
                assert process.stdout
                splitter = JpegSplitter()
                while (data := await process.stdout.read(1 << 18)) and self._process:
                    for picture in splitter.add(data):
                        self.problem = None
                        self._show(picture)
                self.problem = self.problem or "the decoder cannot read this stream"
            except OSError as error:
                self.problem = f"cannot run {self._command[0]}: {reason_of(error)}"
            finally:
                self._end()
            await asyncio.sleep(RETRY_S)
