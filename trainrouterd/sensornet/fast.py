"""The default procedure. No I/O, and no clock.

Each car has a slot, by its place in the list, in a cycle that repeats along the train. So near cars
never collide, and distant ones work at once. In its slot a car sends one beat, if it has a reason:

- The next cars lack part of the list. A relay joins a train only by finding its own id there.
- It has just joined, and probes; or a car beyond it probes. A beat is a reply to all that hear it.
- It has records for the host, or has just been given some. It waits for those from beyond, so that
  they travel merged. Records that go unanswered take another hop, which is all of repair.
- The round has begun or ended. After the end it sleeps until the next.

A relay whose records go unanswered for long gives up, and only listens. Otherwise relays that had
missed the end would keep each other awake, and jam the next attempts.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count, islice, takewhile
from random import Random

from trainrouterd.config.sensornet import MAX_READINGS
from trainrouterd.sensornet.frames import ENDED, PROBING, Beat, Call, Frame, Kind, Record, fitting
from trainrouterd.sensornet.node import Rest, Timing

LIST_TRIES = 6
HOP_TRIES = 3
LEARNING = 0.15
HEALING = 0.03  # each round, so that a link that once faded is tried again
PAUSE_CHANCE = 0.4
UNHEARD = 0.01
PATIENCE = 3  # times the host's, since other cars' news keeps the host waiting


@dataclass
class Round:
    call: Call
    wants: dict[int, int] = field(default_factory=dict)
    """Of each car beyond us that has been heard."""
    tries: Counter[tuple[int, int]] = field(default_factory=Counter)
    probes: Counter[int] = field(default_factory=Counter)
    serials: dict[int, int] = field(default_factory=dict)
    beats: int = 0
    owes_beat: bool = True
    ends_left: int | None = None


class Beater:
    """What the host and the relays share: the slot, and the care of the cars beyond."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._place = 0
        self._relays: dict[int, int] = {}
        self._round: Round | None = None
        self._familiar: set[int] = set()
        self._slot_at = self._beat_at = self.next_round_at = -math.inf
        self.deadline = math.inf

    def _cycle_s(self, call: Call) -> float:
        return self._timing.cycle_s(call.reach, call.length)

    def _wake_for_slot(self, call: Call, now: float) -> None:
        cycle_s = self._cycle_s(call)
        earliest = max(now - self._timing.slot_s / 2, self._beat_at + cycle_s / 2)
        self.deadline = earliest + (self._slot_at - earliest) % cycle_s

    def _wants(self) -> int:
        return next(place for place in count(self._place + 1) if place not in self._relays)

    def _hear_from_beyond(self, this: Round, beat: Beat) -> bool:
        """Says whether its records are for us."""
        this.wants[beat.place] = beat.wants
        if beat.flags & PROBING:
            this.probes[beat.place] += 1
            this.owes_beat = True
        if ours := beat.place - beat.stride == self._place:
            this.serials[beat.place], this.owes_beat = beat.serial, True
        return ours

    def _list_to_send(self, this: Round) -> tuple[tuple[int, int], ...]:
        most = max(LIST_TRIES, 2 * self._timing.rounds.doze / self._cycle_s(this.call))
        needs = [
            (place, this.wants.get(place, place))
            for place in range(self._place + 1, self._place + 1 + this.call.reach)
            if self._relays.get(place) and (this.beats or place not in self._familiar)
        ]
        needs = [need for need in needs if need[1] in self._relays and this.tries[need] < most]
        if not needs:
            return ()
        first = min(needs, key=lambda need: (this.tries[need], need[1]))[1]
        room = (Beat.room(self._timing.room, this.call.reach) - 1) // 4
        places = list(islice(takewhile(self._relays.__contains__, count(first)), room))
        this.tries.update(need for need in needs if need[1] in places)
        return tuple((place, self._relays[place]) for place in places)

    def _beat(self, this: Round, flags: int, now: float) -> Beat:
        beyond = range(self._place + 1, self._place + 1 + this.call.reach)
        answers = tuple((min(15, this.probes[p]), this.serials.get(p, 0)) for p in beyond)
        this.beats, this.owes_beat, self._beat_at = this.beats + 1, False, now
        return Beat(this.call, self._place, flags, self._wants(), self.next_round_at - now, answers)

    def _leave_round(self) -> None:
        self._familiar = set(self._round.wants) if self._round else set()
        self._round, self.deadline = None, math.inf


class Leader(Beater):
    """The host's side."""

    kind = Kind.BEAT

    def __init__(self, timing: Timing, take: Callable[[Record], bool]) -> None:
        super().__init__(timing)
        self._take, self._edition = take, 0
        self._news_at = self.asked_at = 0.0

    def begin(self, call: Call, relays: Mapping[int, int], now: float) -> None:
        if call.edition != self._edition:
            self._edition, self._familiar = call.edition, set()
        self._round, self._relays = Round(call), dict(relays)
        self._slot_at = self._news_at = self.asked_at = self.deadline = now

    def is_spent(self, now: float) -> bool:
        return not self._round or now > self._news_at + self._timing.quiet_s(self._round.call)

    def end(self) -> None:
        if self._round:
            self._round.ends_left = 2

    def hear(self, frame: Frame, now: float) -> None:
        beat, this = Beat.decode(frame.body), self._round
        if not this or beat.call != this.call or self._relays.get(beat.place) != frame.sender:
            return
        if this.wants.get(beat.place) != beat.wants:
            self._news_at = now
        if self._hear_from_beyond(this, beat) and sum(map(self._take, beat.records)):
            self._news_at = now

    def tick(self, now: float) -> Frame | None:
        this = self._round
        assert this, "there is no deadline outside a round"
        beat = None
        if this.ends_left:
            this.ends_left -= 1
            beat = self._beat(this, ENDED, now)
        elif (relays := self._list_to_send(this)) or this.owes_beat:
            beat = self._beat(this, 0, now)._replace(relays=relays)
        self._beat_at = now
        self._wake_for_slot(this.call, now)
        if this.ends_left == 0:
            self._leave_round()
        return Frame(Kind.BEAT, beat.encode()) if beat else None


@dataclass
class Hop:
    stride: int
    serial: int
    records: list[Record]
    tries: int = 0


class Follower(Beater):
    """A relay's side."""

    def __init__(
        self, timing: Timing, own_id: int, rest: Rest, records: Callable[[int, float], list[Record]]
    ) -> None:
        super().__init__(timing)
        self._own_id, self._rest, self._own_records = own_id, rest, records
        self._last: Call | None = None
        self._quality: dict[int, float] = {}  # by stride; empty until the probes are judged
        self._replies: Counter[int] = Counter()
        self._credited: dict[int, int] = {}
        self._sent: Counter[int] = Counter()
        self._queue: list[Record] = []
        self._seen: dict[int, set[str]] = {}
        self._hop: Hop | None = None
        self._chance = Random(own_id)
        self._holds = 0
        self._heard_at, self._gives_up_at = 0.0, math.inf

    def hear(self, frame: Frame, now: float) -> None:
        beat = Beat.decode(frame.body)
        if not (this := self._round_of(beat, now)):
            return
        self._heard_at, stride = now, self._place - beat.place
        self._rest.stay_alert(now + 3 * self._timing.quiet_s(this.call))
        if stride > 0:
            sent_at = now - self._timing.latency_s(len(frame.body))
            self._slot_at = sent_at + stride * self._timing.slot_s
            self._relays |= {place: id_ for place, id_ in beat.relays if place > self._place}
            this.owes_beat |= bool(beat.relays)
        if beat.flags & ENDED:
            this.ends_left, self.next_round_at = 1, now + beat.next_in_s
        elif now > self._gives_up_at:
            pass  # records that we took now would go no further
        elif 0 < stride <= this.call.reach:
            self._hear_from_before(stride, *beat.answers[stride - 1])
        elif 0 < -stride <= this.call.reach and self._hear_from_beyond(this, beat):
            self._holds = 0
            self._enqueue(beat.records)
        if stride > 0:
            self._wake_for_slot(this.call, now)

    def _round_of(self, beat: Beat, now: float) -> Round | None:
        """The round that a beat is part of, if it is our train's. It may begin one."""
        call, last = beat.call, self._last
        if call == last or beat.flags & ENDED:
            return self._round if call == last else None
        if not last or call._replace(round=last.round) != last:
            place = next((place for place, id_ in beat.relays if id_ == self._own_id), None)
            if not place:
                if beat.relays:  # our own may be next
                    self._rest.stay_alert(now + 2 * self._cycle_s(call))
                return None
            self._place, self._relays, self._quality = place, {}, {}
            self._round, self._familiar = None, set()
        elif beat.place >= self._place:
            return None  # only a car before us can give us our slot
        self._round, self._last, self.next_round_at = Round(call), call, now + beat.next_in_s
        self._queue, self._seen, self._hop, self._gives_up_at = [], {}, None, math.inf
        self._replies, self._credited, self._sent = Counter(), {}, Counter()
        self._quality = {stride: q + HEALING * (1 - q) for stride, q in self._quality.items()}
        self._holds = math.ceil((call.length - self._place) / call.reach)
        self._enqueue(self._own_records(self._place, now))
        return self._round

    def _enqueue(self, records: Iterable[Record]) -> None:
        for record in records:
            seen = self._seen.setdefault(record.place, set())
            if record.name not in seen and len(seen) < MAX_READINGS:
                seen.add(record.name)
                self._queue.append(record)

    def _hear_from_before(self, stride: int, probes: int, serial: int) -> None:
        self._replies[stride] += bool(probes)
        self._credited[stride] = probes
        if self._hop and (self._hop.stride, self._hop.serial) == (stride, serial):
            del self._queue[: len(self._hop.records)]
            self._quality[stride] += LEARNING * (1 - self._quality[stride])
            self._hop, self._gives_up_at = None, math.inf

    def _judge(self, call: Call) -> None:
        for stride in range(1, 1 + min(call.reach, self._place)):
            there, back = self._credited.get(stride, 0), min(self._replies[stride], call.probes)
            self._quality[stride] = max(UNHEARD, there * back / call.probes**2)

    def _next_hop(self, call: Call) -> Hop | None:
        if hop := self._hop:
            self._quality[hop.stride] *= (1 - LEARNING) * (0.5 if hop.tries == HOP_TRIES else 1)
        if not hop or hop.tries == HOP_TRIES:
            records = fitting(self._queue, Beat.room(self._timing.room, call.reach))
            if not records or (self._holds > 0 and len(records) == len(self._queue)):
                return None
            stride = max(self._quality, key=lambda stride: stride * self._quality[stride])
            own = [r._replace(stride=stride) if r.place == self._place else r for r in records]
            self._sent[stride] += 1
            hop = self._hop = Hop(stride, 1 + (self._sent[stride] - 1) % 15, own)
        hop.tries += 1
        return hop

    def _gives_way(self) -> bool:
        """If another sender shares our slot, one of us must."""
        has_failed = self._hop is not None and self._hop.tries == HOP_TRIES
        return has_failed and self._chance.random() < PAUSE_CHANCE

    def tick(self, now: float) -> Frame | None:
        this = self._round
        assert this, "there is no deadline outside a round"
        call, beat = this.call, None
        if this.ends_left or now > self._heard_at + 2 * self._timing.quiet_s(call):
            beat = self._beat(this, ENDED, now) if this.ends_left else None
            self._leave_round()
            self._rest.sleep(now, self.next_round_at, self._timing.quiet_s(call))
            return Frame(Kind.BEAT, beat.encode()) if beat else None
        probing = not self._quality and this.beats < call.probes
        if not (probing or self._quality):
            self._judge(call)
        if now > self._gives_up_at or self._gives_way():
            pass
        elif (relays := self._list_to_send(this)) or probing:
            beat = self._beat(this, PROBING * probing, now)._replace(relays=relays)
        elif hop := self._next_hop(call):
            beat = self._beat(this, 0, now)
            beat = beat._replace(stride=hop.stride, serial=hop.serial, records=tuple(hop.records))
            self._gives_up_at = min(self._gives_up_at, now + PATIENCE * self._timing.quiet_s(call))
        elif this.owes_beat:
            beat = self._beat(this, 0, now)
        self._holds -= not probing
        self._beat_at = now
        self._wake_for_slot(call, now)
        return Frame(Kind.BEAT, beat.encode()) if beat else None
