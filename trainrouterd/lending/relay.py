"""Lets a car that stands by send messages, and get items and feeds, through the lead.

- The lead sends such a note as its own, and copies the kinds of note that answer it to that car.
- An item goes only to the car that wants it. The ground's notices go to all, and name their car.
- A unit takes a train to be in one place, so only one car at a time reports to it. That is the
  first to begin, which is the one in front.
"""

import json
import struct
from collections.abc import Iterable
from contextlib import suppress

from trainrouterd.config.addressing import Plan, tag_of
from trainrouterd.fastpath.core import Drop, Pipeline, Policy
from trainrouterd.fastpath.tables import Carriage, Treatment, Way
from trainrouterd.lending.cars import Car
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.notes import EXEMPT, HEADER, Kind, Notes, Ways
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.system.edges import monotonic

UPWARD, DOWNWARD = 1, 2
ANY_LINK = 0xFF
ANSWERS = {
    Kind.OFFER: [Kind.RECEIPT],
    Kind.DATA: [Kind.RECEIPT],
    Kind.PRESENCE: [Kind.FEED_NOTICE, Kind.FEED_PIECE],
    Kind.WANT: [],
    Kind.RECEIPT: [],
    Kind.FLEET_REPORT: [],
}
ANSWER_S = 10.0
FETCH_S, MAX_FETCHES = 60.0, 1024
TURN_S = 1.5

# Each has its way first. Then: destination, policy, priority, lifetime in ms, class, whether it may
# have spare copies, and how many links follow.
_UPWARD = struct.Struct("!BIBBIB?B")
_LINK = struct.Struct("!II")
_DOWNWARD = struct.Struct("!BI")  # then its origin

Links = list[tuple[int, int]] | None
"""The tags of each one's router and medium."""


def pack(to: int, carriage: Carriage, links: Links) -> bytes:
    (policy, priority, _, lifetime_s, *_), traffic_class, has_spares = carriage
    count = ANY_LINK if links is None else len(links)
    fields = to, policy, priority, round(1000 * lifetime_s), traffic_class, has_spares, count
    return _UPWARD.pack(UPWARD, *fields) + b"".join(_LINK.pack(*each) for each in links or ())


def unpack(data: bytes) -> tuple[int, Carriage, Links, bytes]:
    """Raises `ValueError` or `struct.error`."""
    _, to, policy, priority, lifetime_ms, traffic_class, has_spares, count = _UPWARD.unpack_from(
        data
    )
    end = _UPWARD.size + _LINK.size * (0 if count == ANY_LINK else count)
    if HEADER.unpack_from(data, end)[0] not in ANSWERS or priority > 7 or lifetime_ms > 300_000:
        raise ValueError("no car sends such a note")
    links = None if count == ANY_LINK else list(_LINK.iter_unpack(data[_UPWARD.size : end]))
    treatment = Treatment(Policy(policy), priority, lifetime_s=lifetime_ms / 1000)
    return to, Carriage(treatment, traffic_class, has_spares), links, data[end:]


def _transfer_of(note: bytes) -> object:
    """Its id, for the notes by which an item is asked for and comes."""
    body = note[HEADER.size :]
    if note[0] == Kind.DATA:
        return int.from_bytes(body[:8])
    if note[0] in (Kind.WANT, Kind.OFFER, Kind.LACK):
        with suppress(ValueError, TypeError, KeyError, RecursionError, OverflowError):
            return int(json.loads(body)["id"])
    return None


class NoteRelay:
    def __init__(self, plan: Plan, pipeline: Pipeline, notes: Notes, train: Train) -> None:
        self._plan, self._pipeline, self._notes, self._train = plan, pipeline, notes, train
        self._routers: set[int] = set()
        self._lead: int | None = None
        self._awaited: dict[int, dict[int, float]] = {}  # until when, by kind and router
        self._fetches: dict[object, tuple[int, float]] = {}  # by id: the router, and until when
        self._turns: dict[int, tuple[int, float]] = {}  # which router reports to each unit
        pipeline.lending.notes.handler = self._receive
        notes.outlet, notes.on_arrival = self._send, self._copy

    def follow_formation(self, cars: Iterable[Car], lead: Car | None) -> None:
        """Only our own formation's cars may speak in its name. A `lead` means that we stand by."""
        self._routers = {car.router(self._plan) for car in cars}
        self._lead = lead.router(self._plan) if lead else None

    def _send(self, to: int, carriage: Carriage, notes: list[bytes], ways: Ways | None) -> None:
        if not self._lead:
            own = None if ways is None else [way for way in ways if isinstance(way, Way)]
            self._send_off(0, to, carriage, notes, own)
            return
        keys = [way for way in ways or () if isinstance(way, Key)]
        links = None if ways is None else [(tag_of(k.router), tag_of(k.medium)) for k in keys]
        header = pack(to, carriage, links)
        for note in notes:
            self._pipeline.lending.send_note(self._lead, header + note)

    def _send_off(
        self, sender: int, to: int, carriage: Carriage, notes: list[bytes], ways: list[Way] | None
    ) -> None:
        if notes and notes[0][0] == Kind.PRESENCE:
            now = monotonic()
            self._turns = {unit: turn for unit, turn in self._turns.items() if now < turn[1]}
            if self._turns.get(to, (sender, 0))[0] != sender:
                return
            self._turns[to] = sender, now + TURN_S
        self._pipeline.send_notes(to, carriage, notes, ways)

    def _receive(self, router: int, data: bytes) -> None:
        try:
            if router not in self._routers:
                raise ValueError("it is no radio car of ours")
            if data[0] == UPWARD:
                self._pass_up(router, *unpack(data))
            elif data[0] != DOWNWARD:
                raise ValueError("no such way")
            elif router == self._lead:
                HEADER.unpack_from(data, _DOWNWARD.size)
                self._notes.deliver(_DOWNWARD.unpack_from(data)[1], data[_DOWNWARD.size :])
        except (ValueError, struct.error):
            self._pipeline.drops.count(Drop.BAD_CONTROL)

    def _pass_up(self, router: int, to: int, carriage: Carriage, links: Links, note: bytes) -> None:
        for kind in ANSWERS[Kind(note[0])]:
            self._awaited.setdefault(kind, {})[router] = monotonic() + ANSWER_S
        most = MAX_FETCHES * (2 if note[1] & EXEMPT else 1)  # the daemon's own have room apart
        if note[0] == Kind.WANT and len(self._fetches) < most:
            self._fetches[_transfer_of(note)] = router, monotonic() + FETCH_S
            self._fetches.pop(None, None)
        ways = [
            Way(adjacency.link)
            for key, adjacency in self._train.adjacencies().items()
            if (tag_of(key.router), tag_of(key.medium)) in (links or ())
        ]
        self._send_off(router, to, carriage, [note], None if links is None else ways)

    def _copy(self, origin: int, note: bytes) -> bool:
        """Returns whether this car has no use for it."""
        now, kind = monotonic(), note[0]
        self._fetches = {key: each for key, each in self._fetches.items() if now < each[1]}
        transfer = _transfer_of(note) if self._fetches else None
        if transfer in self._fetches:
            routers = [self._fetches[transfer][0]]
            self._fetches[transfer] = routers[0], now + FETCH_S
        elif kind == Kind.FLEET_NOTICE:
            routers = list(self._routers)
        else:
            routers = [each for each, until in self._awaited.get(kind, {}).items() if now < until]
        for router in routers:
            self._pipeline.lending.send_note(router, _DOWNWARD.pack(DOWNWARD, origin) + note)
        return transfer in self._fetches or bool(routers and not self._notes.is_listened_for(kind))
