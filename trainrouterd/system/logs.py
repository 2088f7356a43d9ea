"""Log lines for the journal or a terminal, with floods held back."""

import logging
import os
import select
import sys
from collections import Counter
from contextlib import suppress
from time import monotonic

QUIET_S = 10
MAX_WARNINGS = 100  # from each place in the code, so that one kind cannot silence another
MAX_OTHERS = 500
MAX_CHARACTERS = 1 << 15
SYSLOG_LEVELS = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class Repeats(logging.Filter):
    """Passes each warning once in a period, and only so many lines: strangers can provoke them."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[int] = set()
        self._passed: Counter[tuple[str, int]] = Counter()
        self._until, self._held_back = 0.0, 0

    def filter(self, record: logging.LogRecord) -> bool:
        if monotonic() > self._until:
            self._seen, self._passed, self._until = set(), Counter(), monotonic() + QUIET_S
            if self._held_back:
                record.msg = (
                    f"{record.getMessage()} ({self._held_back} earlier lines were held back)"
                )
                record.args, self._held_back = None, 0
        place = record.pathname, record.lineno
        if record.levelno < logging.WARNING:
            passes = self._passed[place] < MAX_OTHERS
        elif self._passed[place] >= MAX_WARNINGS:
            passes = False
        elif passes := (text := hash(record.getMessage())) not in self._seen:
            self._seen.add(text)
        self._passed[place] += passes
        self._held_back += not passes
        return passes


class ForJournal(logging.Formatter):
    """The journal has its own times, and takes each line's priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{SYSLOG_LEVELS.get(record.levelno, 2)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


class Unblocking(logging.Handler):
    """Drops the lines that a pipe or the journal has no room for. Packets would wait with them."""

    def __init__(self, fd: int) -> None:
        super().__init__()
        self._fd, self._lost = fd, 0

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)[:MAX_CHARACTERS]
        except Exception:
            self.handleError(record)
            return
        text += f" ({self._lost} earlier lines found no room in the log)" * bool(self._lost)
        data = f"{text}\n".encode(errors="backslashreplace")
        room = select.poll()
        room.register(self._fd, select.POLLOUT)
        with suppress(OSError):
            while data and room.poll(0):  # which promises room for this much
                data = data[os.write(self._fd, data[: select.PIPE_BUF]) :]
        self._lost = self._lost + 1 if data else 0


def start() -> None:
    handler = Unblocking(sys.stderr.fileno())
    handler.addFilter(Repeats())
    own = os.fstat(sys.stderr.fileno())
    if os.environ.get("JOURNAL_STREAM") == f"{own.st_dev}:{own.st_ino}":
        handler.setFormatter(ForJournal())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[handler])
    logging.getLogger("trainrouterd").setLevel(logging.INFO)
