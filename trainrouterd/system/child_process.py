"""Child processes: one job whose libraries must not stay in ours, or a program between pipes."""

import asyncio
import fcntl
import logging
import os
import pickle
import subprocess
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial

from trainrouterd.errors import SettingError, UserError
from trainrouterd.system import sandbox
from trainrouterd.system.readers import Reader

log = logging.getLogger(__name__)

OUTPUT_BYTES = 1 << 20


def in_a_child(job: Callable[[], None]) -> None:
    """Call it before there is any thread. The job's `SettingError` is raised here."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            job()
        except SettingError as fault:
            os.write(writing, pickle.dumps((fault.key, str(fault))))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        report = pipe.read()
    if os.waitpid(child, 0)[1]:
        raise UserError("setting up the local port failed; the lines above say why")
    if report:
        raise SettingError(*pickle.loads(report))


@cache
def _warn_of_shortfalls(program: str) -> None:
    for shortfall in sandbox.shortfalls():
        log.warning("%s is not fully confined: %s", program, shortfall)


class Piped:
    """A program in a sandbox. `take` and `hear` get its stdout and stderr, and b"" at each's end.

    uvloop would start it with a fork, which holds packets up while our memory map is copied.
    """

    def __init__(
        self,
        command: list[str],
        take: Callable[[bytes], None],
        hear: Callable[[bytes], None],
        *,
        network: bool = False,
    ) -> None:
        _warn_of_shortfalls(command[0])
        pipe, command = subprocess.PIPE, sandbox.wrapped(command, network=network)
        self._process = process = subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, stderr=pipe)
        assert process.stdin and process.stdout and process.stderr
        self._input, self._loop = process.stdin, asyncio.get_running_loop()
        self._readers: dict[int, Reader] = {}
        self._files = ExitStack()
        for file in (process.stdin, process.stdout, process.stderr):
            os.set_blocking(self._files.enter_context(file).fileno(), False)
        with suppress(OSError):
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, OUTPUT_BYTES)
        for fd, taker in ((process.stdout.fileno(), take), (process.stderr.fileno(), hear)):
            self._readers[fd] = Reader(fd, partial(self._read, fd, taker))

    def _read(self, fd: int, take: Callable[[bytes], None]) -> None:
        with suppress(BlockingIOError):
            if not (data := os.read(fd, 1 << 17)):
                self._readers.pop(fd).close()
            take(data)

    @property
    def has_ended(self) -> bool:
        return not self._readers

    def write(self, data: bytes) -> int:
        """How many bytes it had room for."""
        try:
            return os.write(self._input.fileno(), data)
        except (BlockingIOError, BrokenPipeError):
            return 0

    def end_input(self) -> None:
        self._input.close()

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()
        self._files.close()
        self._process.kill()
        self._reap()

    def _reap(self) -> None:
        if self._process.poll() is None:
            self._loop.call_later(0.1, self._reap)
