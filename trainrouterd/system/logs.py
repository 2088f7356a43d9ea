"""Log lines for the journal or a terminal, with floods held back."""

import logging
import os
from time import monotonic

QUIET_S = 10
MAX_WARNINGS = 100
MAX_OTHERS = 500
SYSLOG_LEVELS = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class Repeats(logging.Filter):
    """Passes each warning once in a period, and only so many lines: strangers can provoke them."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()
        self._until = 0.0
        self._others = self._held_back = 0

    def filter(self, record: logging.LogRecord) -> bool:
        if monotonic() > self._until:
            self._seen, self._others, self._until = set(), 0, monotonic() + QUIET_S
            if self._held_back:
                record.msg = (
                    f"{record.getMessage()} ({self._held_back} earlier lines were held back)"
                )
                record.args, self._held_back = None, 0
        if record.levelno < logging.WARNING:
            self._others += 1
            passes = self._others <= MAX_OTHERS
        elif passes := len(self._seen) < MAX_WARNINGS and record.getMessage() not in self._seen:
            self._seen.add(record.getMessage())
        self._held_back += not passes
        return passes


class ForJournal(logging.Formatter):
    """The journal has its own times, and takes each line's priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{SYSLOG_LEVELS.get(record.levelno, 2)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def start() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(Repeats())
    own = os.fstat(handler.stream.fileno())
    if os.environ.get("JOURNAL_STREAM") == f"{own.st_dev}:{own.st_ino}":
        handler.setFormatter(ForJournal())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[handler])
    logging.getLogger("trainrouterd").setLevel(logging.INFO)
