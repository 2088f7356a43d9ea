"""The host: it starts a round each period, and knows what has come in. No I/O, and no clock.

The fast procedure lets distant cars send at once, so it can be spoilt by a radio that reaches
further than was thought, or by another train. A round then has further attempts: see `tactics.py`.
"""

import math
from collections.abc import Callable, Sequence
from random import Random
from typing import NamedTuple

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.sensornet import MAX_READINGS
from trainrouterd.sensornet import fast, stepwise
from trainrouterd.sensornet.frames import Beat, Call, Frame, Kind, Record
from trainrouterd.sensornet.node import Timing
from trainrouterd.sensornet.tactics import Tactics

SPREAD = 0.05  # of the period, so that two trains that once collide do not keep doing so
EMPTY_RETRY_S = 5.0


class Outcome(NamedTuple):
    built: bool
    seconds: float
    missing: list[int]


class Host:
    def __init__(self, timing: Timing, own_id: int, chance: Random) -> None:
        self._timing, self._own_id, self._chance = timing, own_id, chance
        self._fast = fast.Leader(timing, self._take)
        self._stepwise = stepwise.Leader(timing, self._take)
        self.tactics = Tactics(timing, chance)
        self._leader: fast.Leader | stepwise.Leader = self._fast
        self.listed: Sequence[int] = ()
        """The relays' ids, with 0 for a car that has none. A change counts from the next round."""
        self.on_begin: Callable[[], None] = lambda: None
        self.on_record: Callable[[Record], None] = lambda record: None
        self.on_end: Callable[[Outcome], None] = lambda outcome: None
        self._relays: dict[int, int] = {}
        self._edition, self._building, self._is_trying = 0, False, False
        self._awaited: dict[int, set[str]] | None = None
        self._heard: set[int] = set()
        self._in_attempt: dict[int, set[str]] = {}
        self.began_at = self.next_round_at = -math.inf

    @property
    def deadline(self) -> float:
        is_idle = self._leader.deadline == math.inf and (self.listed or self._awaited)
        return self.tactics.start_at(self.next_round_at) if is_idle else self._leader.deadline

    @property
    def asked_at(self) -> float:
        """The age in a record that comes now was true at this time, or later."""
        return self._leader.asked_at

    def hear(self, frame: Frame, now: float) -> None:
        if frame.sender not in self._relays.values():
            self.tactics.hear_neighbour(frame, now)
        elif (
            frame.kind is Kind.BEAT
            and (beat := Beat.decode(frame.body)).call.edition == self._edition
        ):
            self.tactics.hear_own(beat.place)
        if frame.kind is self._leader.kind:
            self._leader.hear(frame, now)

    def _take(self, record: Record) -> bool:
        """Says whether it is news in this attempt."""
        if not self._awaited or not self._relays.get(record.place):
            return False
        had = self._in_attempt.setdefault(record.place, set())
        if is_news := record.name not in had and len(had) < 2 * MAX_READINGS:
            had.add(record.name)
        names = self._awaited.get(record.place)
        if names is not None and record.name not in names:
            names.add(record.name)
            if len(names) >= record.siblings:
                del self._awaited[record.place]
            self._heard.add(record.place)
            self.on_record(record)
        return is_news

    def tick(self, now: float) -> Frame | None:
        if not self._is_trying and self._leader.deadline == math.inf:
            self._begin(now)
        elif self._is_trying and (not self._awaited or self._leader.is_spent(now)):
            self._end(now)
        return self._leader.tick(now)

    def _begin(self, now: float) -> None:
        rounds, tactics = self._timing.rounds, self.tactics
        if self._awaited is None:
            self.on_begin()
            relays = dict(enumerate(self.listed, start=1))
            tactics.begin_round(is_new_list=relays != self._relays)
            self._awaited = {place: set() for place, relay in relays.items() if relay}
            self._relays, self._heard, self.began_at, self._building = relays, set(), now, False
        self._leader = self._stepwise if tactics.is_stepwise else self._fast
        edition = tag_of(f"{self._own_id} {self._relays} {tactics.reach} {rounds.probes}")
        self._building, self._edition = self._building or edition != self._edition, edition
        self._is_trying, self._in_attempt = True, {}
        tactics.begin_attempt()
        self._leader.next_round_at = now + rounds.period * (1 - SPREAD * self._chance.random())
        number, length = self._chance.getrandbits(32), len(self._relays)
        call = Call(edition, number, length, tactics.reach, rounds.probes)
        self._leader.begin(call, self._relays, now)

    def _end(self, now: float) -> None:
        leader, timing, late_s = self._leader, self._timing, 0.0
        missing = [place for place in self._awaited or () if place not in self._heard]
        settled_s = len(self._relays) * timing.slot_s + 3 * timing.cycle_s(self.tactics.reach)
        tries_again = self.tactics.should_try_again(set(missing), len(self._relays))
        if tries_again or not self._heard:  # in the second case, nobody is asleep on our word
            leader.next_round_at = min(leader.next_round_at, now + EMPTY_RETRY_S)
            late_s = EMPTY_RETRY_S * self._chance.random()
        self.next_round_at = leader.next_round_at = (
            max(leader.next_round_at, now + settled_s) + late_s
        )
        self._is_trying = False
        leader.end()
        if not tries_again:
            self._awaited = None
            self.on_end(Outcome(self._building, now - self.began_at, missing))
