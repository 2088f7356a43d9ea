"""Log lines for the journal or a terminal, with repeats held back."""

import logging
import os
from time import monotonic

QUIET_S = 10
MAX_WARNINGS = 100


class Repeats(logging.Filter):
    """Passes each warning once in a period, and only so many: strangers can provoke them."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()
        self._until = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if monotonic() > self._until:
            self._seen.clear()
            self._until = monotonic() + QUIET_S
        message = record.getMessage()
        if message in self._seen or len(self._seen) == MAX_WARNINGS:
            return False
        self._seen.add(message)
        return True


def start() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(Repeats())
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(format=stamp + "%(levelname)s %(message)s", handlers=[handler])
    logging.getLogger("trainrouterd").setLevel(logging.INFO)
