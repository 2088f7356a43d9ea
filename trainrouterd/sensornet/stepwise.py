"""The published procedure: one car at a time, each step ordered by the host. No I/O, and no clock.

For each car in turn, the host has every car in reach before it probe it, picks a route from the
counts of replies, and fetches its records. An order and its result travel the whole route, and each
hop is acknowledged. So the time grows with the square of the train's length.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Generator, Mapping
from enum import IntEnum
from typing import NamedTuple, Self

from trainrouterd.config.sensornet import MAX_CARS
from trainrouterd.sensornet.frames import (
    NEXT_UNIT_S,
    Call,
    Frame,
    Kind,
    Record,
    decode_records,
    fitting,
    in_units,
)
from trainrouterd.sensornet.node import Rest, Timing

HOP_TRIES = 8
ANSWER_SLOTS = 3
GOOD_SHARE = 0.6
_STEP = struct.Struct("!IIBBBBB")
_TARGET = struct.Struct("!IBB")  # a relay's id, its place, and how many probes to send it
_NEXT = struct.Struct("!H")

Route = tuple[int, ...]
"""Places, from the host's 0."""


class Verb(IntEnum):
    PROBE = 1
    READ = 2
    RESULT = 3
    ACK = 4
    PING = 5
    PONG = 6
    END = 7


class Step(NamedTuple):
    edition: int
    round: int
    serial: int
    verb: Verb
    place: int = 0
    to: int = 0
    route: Route = ()
    load: bytes = b""

    def encode(self) -> bytes:
        bits = sum(1 << place for place in self.route)
        route = bits.to_bytes((bits.bit_length() + 7) // 8, "little")
        return _STEP.pack(*self[:6], len(route)) + route + self.load

    @classmethod
    def decode(cls, data: bytes) -> Self:
        edition, number, serial, verb, place, to, size = _STEP.unpack_from(data)
        bits, load = int.from_bytes(data[_STEP.size :][:size], "little"), data[_STEP.size + size :]
        if max(place, to, bits.bit_length() - 1) > MAX_CARS:
            raise ValueError("a place outside any train")
        route = tuple(place for place in range(bits.bit_length()) if bits >> place & 1)
        return cls(edition, number, serial, Verb(verb), place, to, route, load)


class Stepper:
    """What the host and the relays share: acknowledged hops, and probing."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._place = self._edition = 0
        self._replies: deque[Step] = deque(maxlen=4)
        self._hop: Step | None = None
        self._order: Step | None = None  # the probing that is under way
        self._tries_left = self._pongs = 0
        self._handled: tuple[int, int, Verb] | None = None
        self._free_at = self._again_at = -math.inf

    @property
    def deadline(self) -> float:
        if self._replies:
            return self._free_at
        return max(self._free_at, self._again_at) if self._hop or self._order else math.inf

    def _send(self, step: Step) -> None:
        """On along its route, which a result takes backward."""
        route = step.route[::-1] if step.verb is Verb.RESULT else step.route
        if route[-1] == self._place:
            self._arrive(step)
        else:
            to = route[route.index(self._place) + 1]
            self._hop, self._order = step._replace(place=self._place, to=to), None
            self._tries_left, self._again_at = HOP_TRIES, -math.inf

    def _arrive(self, step: Step) -> None:
        if step.verb is Verb.PROBE:
            self._tries_left = _TARGET.unpack(step.load)[2]
            self._hop, self._order, self._pongs, self._again_at = None, step, 0, -math.inf

    def _reply(self, step: Step, verb: Verb, load: bytes = b"") -> None:
        self._replies.append(Step(*step[:3], verb, self._place, step.place, (), load))

    def _take(self, step: Step) -> None:
        if step.edition != self._edition or step.to != self._place:
            return
        if step.verb is Verb.ACK:
            hop = self._hop
            if hop and (hop.serial, hop.to, bytes([hop.verb])) == (
                step.serial,
                step.place,
                step.load,
            ):
                self._hop = None
        elif step.verb is Verb.PONG:
            if self._order and self._order.serial == step.serial:
                self._pongs, self._again_at = self._pongs + 1, -math.inf
        elif step.verb <= Verb.RESULT and self._place in step.route:
            self._reply(step, Verb.ACK, bytes([step.verb]))
            if self._handled != (step.round, step.serial, step.verb):
                self._handled = step.round, step.serial, step.verb
                self._send(step)

    def tick(self, now: float) -> Frame | None:
        step, order = None, self._order
        if self._replies:
            step = self._replies.popleft()
        elif self._tries_left:
            self._tries_left -= 1
            self._again_at = now + ANSWER_SLOTS * self._timing.slot_s
            step = (
                order._replace(verb=Verb.PING, place=self._place, route=()) if order else self._hop
            )
        else:
            self._hop = self._order = None
            if order:
                self._send(order._replace(verb=Verb.RESULT, load=bytes([min(255, self._pongs)])))
        if not step:
            return None
        self._free_at = now + self._timing.slot_s
        return Frame(Kind.STEP, step.encode())


Script = Generator[tuple[Verb, Route, bytes], bytes | None, None]


class Leader(Stepper):
    """The host's side."""

    kind = Kind.STEP

    def __init__(self, timing: Timing, take: Callable[[Record], bool]) -> None:
        super().__init__(timing)
        self._take_record = take
        self._routes: dict[int, Route] = {}
        self._script: Script | None = None
        self._call = Call(0, 0, 0, 0, 0)
        self._serial, self._give_up_at = 0, math.inf
        self._result: bytes | None = None
        self._ending = False
        self.next_round_at = self.asked_at = 0.0

    def begin(self, call: Call, relays: Mapping[int, int], now: float) -> None:
        if call.edition != self._edition:
            self._edition, self._routes = call.edition, {0: (0,)}
        self._call, self._script = call, self._work_outward(dict(relays))
        self._result, self._give_up_at = None, now

    def is_spent(self, now: float) -> bool:
        return not self._script

    def end(self) -> None:
        self._script, self._ending, self._give_up_at = None, True, -math.inf

    def _work_outward(self, relays: dict[int, int]) -> Script:
        for place in (place for place, relay in relays.items() if relay):
            route = self._routes.pop(place, ())
            if route and self._routes.get(route[-2]) == route[:-1]:
                yield from self._read(route)
            if place in self._routes:
                continue
            counts = {}
            for before in range(max(0, place - self._call.reach), place):
                if way := self._routes.get(before):
                    target = _TARGET.pack(relays[place], place, self._call.probes)
                    counts[way] = ((yield Verb.PROBE, way, target) or b"\0")[0]
            good = math.ceil(GOOD_SHARE * self._call.probes)
            best = min(
                counts, key=lambda w: (-min(counts[w], good), len(w), -counts[w]), default=()
            )
            if counts.get(best):
                yield from self._read((*best, place))

    def _read(self, route: Route) -> Script:
        """A route is kept only if it has worked."""
        had, wanted = 0, 1
        while had < wanted:
            try:
                records = list(decode_records((yield Verb.READ, route, bytes([had])) or b""))
            except (ValueError, struct.error):
                return
            if not records:
                return
            for record in records:
                self._take_record(record._replace(place=route[-1], stride=route[-1] - route[-2]))
            had, wanted = had + len(records), records[0].siblings
        self._routes[route[-1]] = route

    def _arrive(self, step: Step) -> None:
        super()._arrive(step)
        awaited = Verb.RESULT, self._call.round, self._serial
        if self._script and (step.verb, step.round, step.serial) == awaited:
            self._result, self._give_up_at = step.load, -math.inf

    @property
    def deadline(self) -> float:
        return min(super().deadline, max(self._free_at, self._give_up_at))

    def hear(self, frame: Frame, now: float) -> None:
        self._take(Step.decode(frame.body))

    def tick(self, now: float) -> Frame | None:
        if now < self._give_up_at or self._replies:
            return super().tick(now)
        self._give_up_at, self._serial = math.inf, (self._serial + 1) % 256
        step = Step(self._edition, self._call.round, self._serial, Verb.END)
        if self._ending:
            self._ending, self._hop, self._order = False, None, None
            self._replies.append(step._replace(load=_NEXT.pack(in_units(self.next_round_at - now))))
        elif self._script:
            try:
                verb, route, load = self._script.send(self._result)
            except StopIteration:
                self._script, self._give_up_at = None, now  # the host ends the round
                return None
            slots = 12 * len(route) + ANSWER_SLOTS * (self._call.probes + 2 * HOP_TRIES)
            self._result, self._give_up_at = None, now + slots * self._timing.slot_s
            self.asked_at = now
            self._send(step._replace(verb=verb, route=route, load=load))
        return super().tick(now)


class Follower(Stepper):
    """A relay's side. It joins a train when a probe names its id."""

    def __init__(
        self, timing: Timing, own_id: int, rest: Rest, records: Callable[[int, float], list[Record]]
    ) -> None:
        super().__init__(timing)
        self._own_id, self._rest, self._records = own_id, rest, records
        self._now = self._next_round_at = 0.0
        self._ended: int | None = None

    def hear(self, frame: Frame, now: float) -> None:
        step, self._now = Step.decode(frame.body), now
        if step.verb is Verb.PING:
            relay, place, _ = _TARGET.unpack(step.load)
            if relay == self._own_id and 0 < place <= MAX_CARS:
                if (step.edition, place) != (self._edition, self._place):
                    self._hop = self._order = None  # their routes are those of the place before
                    self._tries_left = 0
                self._edition, self._place = step.edition, place
                self._reply(step, Verb.PONG)
        elif not self._place or step.edition != self._edition:
            return
        elif step.verb is not Verb.END:
            self._take(step)
        elif step.round != self._ended:
            self._next_round_at = now + _NEXT.unpack(step.load)[0] * NEXT_UNIT_S
            self._ended, self._hop, self._order = step.round, None, None
            self._free_at = now + (abs(self._place - step.place) - 1) * self._timing.slot_s
            self._replies.append(step._replace(place=self._place))

    def _arrive(self, step: Step) -> None:
        super()._arrive(step)
        if step.verb is Verb.READ:
            result = step._replace(verb=Verb.RESULT, load=b"")
            records = self._records(self._place, self._now)[int.from_bytes(step.load) :]
            chosen = fitting(records, self._timing.room - len(result.encode()))
            self._send(result._replace(load=b"".join(record.encode() for record in chosen)))

    def tick(self, now: float) -> Frame | None:
        if self._replies and self._replies[0].verb is Verb.END:
            left = _NEXT.pack(in_units(self._next_round_at - now))
            self._replies[0] = self._replies[0]._replace(load=left)
            self._rest.sleep(now, self._next_round_at, 0)
        return super().tick(now)
