"""The cars that the ground has known each formation to have.

A formation keeps its own roster, and reports what is missing. This one stands in for it where the
lead is too old for that, or does not report.
"""

from collections import defaultdict
from collections.abc import Sequence
from ipaddress import IPv4Network
from pathlib import Path

from trainrouterd.formation.roster import Roster
from trainrouterd.formation.roster_store import RosterStore


class Rosters:
    def __init__(self, folder: Path) -> None:
        self._store = RosterStore(folder)
        self._rosters: dict[str, Roster] = defaultdict(Roster)

    def close(self) -> None:
        self._store.close()

    def see(self, formation: str, cars: Sequence[int]) -> None:
        self._rosters[formation].see(cars)

    def missing(self, formation: str) -> list[int]:
        """With no car present, the lead has not said which there are."""
        roster = self._rosters.get(formation)
        return roster.missing if roster and roster.present else []

    def forget(self, formation: str, cars: Sequence[int]) -> None:
        self._rosters[formation].forget(cars)

    def recall(self) -> None:
        for formation, kept in self._store.newly_recalled().items():
            self._rosters[formation].merge(kept.counts)
            if self._rosters[formation].present:  # it may have been saved without these
                self.save(formation, None)

    def save(self, formation: str, block: IPv4Network | None) -> None:
        roster = self._rosters[formation]
        self._store.keep(formation, roster, sorted(roster.present), block)
