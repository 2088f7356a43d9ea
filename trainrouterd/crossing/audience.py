"""The trains that have reported to this router lately. No I/O, and no clock."""

import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from trainrouterd.config.addressing import train_id
from trainrouterd.config.wayside import Window
from trainrouterd.crossing.wire import Presence
from trainrouterd.limits.ranks import Place

SILENCE_S = 3.5
MAX_TRAINS = 2000
MAX_NOTES_PER_S = 100  # from each train


class NearbyTrain(NamedTuple):
    presence: Presence
    heard_at: float

    def place(self, now: float) -> Place | None:
        """Carried on from the report, so that a feed stops when the train passes, not later."""
        if not (at := self.presence.at):
            return None
        run_m = at.speed_mps * (now - self.heard_at) * (at.direction or 0)
        return Place(at.line, at.direction, at.post_m + run_m)


class Audience:
    def __init__(self) -> None:
        self._nearby_trains: dict[int, NearbyTrain] = {}
        self._notes: Counter[int] = Counter()
        self._second = 0
        self.epoch = secrets.randbits(32)
        """Tells this run's clock from that of another."""

    def admit(self, origin: int, now: float) -> None:
        """Call it before any work is done for a train's note."""
        if int(now) != self._second:
            self._second, self._notes = int(now), Counter()
        self._notes[origin] += 1
        if self._notes[origin] > MAX_NOTES_PER_S:
            raise ValueError("the train sends too many notes")

    def hear(self, origin: int, presence: Presence, now: float) -> None:
        if origin != train_id(presence.formation):
            raise ValueError("a train reports only for itself")
        self._nearby_trains.pop(origin, None)
        if presence.at or presence.groups:
            if len(self._present(now)) >= MAX_TRAINS:
                raise ValueError("too many trains are reporting")
            self._nearby_trains[origin] = NearbyTrain(presence, now)

    def _present(self, now: float) -> dict[int, NearbyTrain]:
        nearby_trains = self._nearby_trains  # the longest silent first
        while (
            nearby_trains
            and now > nearby_trains[first := next(iter(nearby_trains))].heard_at + SILENCE_S
        ):
            del nearby_trains[first]
        return nearby_trains

    def is_timed(self, train: int) -> bool:
        return train in self._nearby_trains and self._nearby_trains[train].presence.timed

    def of(
        self,
        windows: Sequence[Window],
        group: IPv4Address | None,
        now: float,
        among: Iterable[int] | None = None,
    ) -> Iterator[tuple[int, str]]:
        """The id and formation of each train that is inside a window, or in the group."""
        present = self._present(now)
        for train in present if among is None else filter(present.__contains__, among):
            nearby = present[train]
            place = nearby.place(now)
            inside = place and any(window.holds(*place) for window in windows)
            if inside or group in nearby.presence.groups:
                yield train, nearby.presence.formation

    def places(self, now: float) -> dict[str, Place]:
        nearby_trains = self._present(now).values()
        return {v.presence.formation: place for v in nearby_trains if (place := v.place(now))}

    def describe(self, now: float) -> list[dict[str, Any]]:
        return [
            {
                "formation": presence.formation,
                "line": presence.at and presence.at.line,
                "direction": presence.at and presence.at.direction and str(presence.at.direction),
                "post_m": presence.at and presence.at.post_m,
                "groups": [str(group) for group in presence.groups],
                "age_s": round(now - heard_at, 2),
            }
            for presence, heard_at in sorted(
                self._present(now).values(), key=lambda nearby: nearby.presence.formation
            )
        ]
