"""This router, as all the parts of RITP need it."""

from dataclasses import dataclass, field

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Pipeline, Ritp
from trainrouterd.ritp.link.totals import LinkTotals
from trainrouterd.system.edges import random_below
from trainrouterd.trust.handshake import Party


@dataclass(frozen=True)
class Node:
    config: Config
    pipeline: Pipeline
    ritp: Ritp
    party: Party
    incarnation: int = field(default_factory=lambda: random_below(1 << 32))
    """Tells the others that we have restarted."""
    totals: LinkTotals = field(default_factory=LinkTotals)

    @property
    def epoch(self) -> int:
        """The same, as the top of our reception numbers."""
        return self.incarnation >> 8

    def free_session_number(self) -> int:
        while not self.pipeline.sessions.is_free(number := random_below(1 << 32)):
            pass
        return number
