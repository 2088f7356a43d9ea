"""What a train knows of the line ahead, and whether it can know. No I/O, and no clock.

- A warning stays until the train has passed it, or its router has withdrawn it. Silence is neither.
- "Nothing is reported" needs a position, and contact with each router of the areas there.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.railway import Direction
from trainrouterd.config.wayside import MAX_FEEDS, Area
from trainrouterd.crossing.audience import SILENCE_S
from trainrouterd.crossing.reception import Reception, nearest_first
from trainrouterd.crossing.wayside import LinkDelay, Links, Wayside
from trainrouterd.crossing.wire import Answer, Mark, Notice
from trainrouterd.position.tracker import Position

MAX_ROUTERS = 256
MAX_ALL_FEEDS = 2 * MAX_FEEDS
FORGET_S = 60.0  # a feed with no warning stays on the page for this long after it is cut off
OVERTAKING_S = 1.0  # an answer may be this much older than a notice that came before it
SURE_S = SILENCE_S + 1  # by then a router has either had a report, or our link is down


class Standing(NamedTuple):
    """A warning, as it is kept over a restart."""

    router: int
    sensor: int
    notice: Notice
    heading: Direction | None


class Lookout:
    def __init__(self) -> None:
        self.feeds: dict[tuple[int, int], Reception] = {}
        """By router and sensor."""
        self._waysides: dict[int, Wayside] = {}
        self._position: Position | None = None
        self._links, self._delay = Links(), LinkDelay()
        self._here: dict[int, str] = {}  # the routers of the areas that the train is in
        self._areas: Sequence[Area] = ()

    def wayside(self, router: int) -> Wayside:
        if router not in self._waysides:
            if len(self._waysides) >= MAX_ROUTERS and router not in self._here:
                raise ValueError("too many routers are speaking")
            self._waysides[router] = Wayside()
            self._waysides[router].round_trip_s = self._links.round_trip_s
        return self._waysides[router]

    def echo(self, router: int, now: float) -> tuple[int, float] | None:
        return self._waysides[router].clock.echo(now) if router in self._waysides else None

    def take_notice(self, router: int, sensor: int, notice: Notice, now: float) -> None:
        wayside, known = self.wayside(router), self.feeds.get((router, sensor))
        wayside.noticed_at = now
        if known and (notice.ended or known.can_continue(notice)):
            known.notice, known.noticed_at = notice, now
        elif not notice.ended:
            self.feeds.pop((router, sensor), None)
            name = self._free_name(notice.name)
            self.feeds[router, sensor] = Reception(notice, now, wayside, name)
            self._make_room(router)

    def standing(self) -> list[Standing]:
        return [
            Standing(*key, f.notice, f.heading) for key, f in self.feeds.items() if f.is_warning
        ]

    def recall(self, warnings: list[Standing]) -> None:
        for router, sensor, notice, heading in warnings:
            name = self._free_name(notice.name)
            self.feeds[router, sensor] = feed = Reception(
                notice, -math.inf, self.wayside(router), name
            )
            feed.heading, feed.was_warning = heading, True

    def _free_name(self, name: str) -> str:
        """Each router names its own feeds, but the page asks for a picture by name alone."""
        taken = {feed.name for feed in self.feeds.values()}
        names = (f"{name}~{number}" if number > 1 else name for number in count(1))
        return next(each for each in names if each not in taken)

    def _make_room(self, router: int) -> None:
        """The router with the most feeds gives up one, and a warning last of all."""
        shares = Counter(owner for owner, _ in self.feeds)
        if len(self.feeds) > MAX_ALL_FEEDS:
            [(router, _)] = shares.most_common(1)
        elif shares[router] <= MAX_FEEDS:
            return
        own = {key: feed for key, feed in self.feeds.items() if key[0] == router}
        del self.feeds[min(own, key=lambda key: (own[key].is_warning, own[key].noticed_at))]

    def take_timing(self, router: int, timing: Answer | Mark | None, now: float) -> None:
        if isinstance(timing, Answer):
            self.wayside(router).take_answer(timing, now)
        elif timing and (feed := self.feeds.get((router, timing.sensor))):
            feed.wayside.clock.hear(timing.epoch, timing.clock_s, None, now)
            feed.marks.add(timing)

    def review(
        self, areas: Sequence[Area], position: Position | None, links: Links, now: float
    ) -> None:
        links = links._replace(round_trip_s=self._delay.at(links.round_trip_s, now))
        self._position, self._links = position, links
        self._areas = [area for area in areas if position and _covers(area, position)]
        self._here = {
            tag_of(name): name
            for area in self._areas
            if position and area.direction in (None, position.direction)
            for name in area.routers
        }
        for router in self._here:
            self.wayside(router)
        is_placed = bool(position and position.direction)
        for router, wayside in self._waysides.items():
            wayside.review(router, links, is_placed and router in self._here, now)
        for feed in self.feeds.values():
            feed.follow(position, now)
        self.feeds = {key: f for key, f in self.feeds.items() if self._stays(*key, f, now)}
        needed = self._here.keys() | {router for router, _ in self.feeds}
        self._waysides = {
            router: each
            for router, each in self._waysides.items()
            if router in needed or now < max(each.answered_at, each.noticed_at) + SILENCE_S
        }

    def _stays(self, router: int, sensor: int, feed: Reception, now: float) -> bool:
        if not feed.is_cut_off(now):
            return True
        if not feed.is_warning:
            return not feed.notice.ended and now < feed.noticed_at + FORGET_S
        return not (_is_withdrawn(sensor, feed, now) or self._is_behind(router, feed))

    def _is_behind(self, router: int, feed: Reception) -> bool:
        if not (position := self._position):
            return False
        distance_m, has_left = feed.distance_m(position), router not in self._here
        is_told = feed.notice.ended and feed.wayside.sure_since <= feed.noticed_at
        if distance_m is None:  # only its window says where it matters
            return is_told or (has_left and not self._areas_need_direction())
        return feed.is_passed(position) or (distance_m < 0 and (is_told or has_left))

    def _areas_need_direction(self) -> bool:
        is_lost = self._position and not self._position.direction
        return bool(is_lost) and any(area.direction for area in self._areas)

    def in_order(self) -> list[Reception]:
        return sorted(
            self.feeds.values(), key=lambda f: nearest_first(f.distance_m(self._position))
        )

    def to_ask(self, now: float) -> set[int]:
        """The routers whose warnings stand, though they no longer send them."""
        return {key[0] for key, f in self.feeds.items() if f.is_warning and f.is_cut_off(now)}

    def describe(self) -> dict[str, Any]:
        waysides = {name: self._waysides[router] for router, name in self._here.items()}
        silent = sorted(name for name, each in waysides.items() if not each.is_in_contact)
        answers = [each.answer for each in waysides.values()]
        state = "in contact"
        if not self._position:
            state = "position unknown"
        elif silent or not (waysides or self._links.is_any_up):
            state = "no contact"
        elif self._areas_need_direction() or (
            not self._position.direction and any(not a or a.needs_direction for a in answers)
        ):
            state = "direction unknown"
        return {"state": state, "routers": sorted(waysides), "silent": silent}


def _covers(area: Area, position: Position) -> bool:
    return area.holds(position.line.name, area.direction, round(position.post_m, 1))


def _is_withdrawn(sensor: int, feed: Reception, now: float) -> bool:
    wayside, notice = feed.wayside, feed.notice
    if answer := wayside.answer:
        return (
            sensor not in answer.warnings and wayside.answered_at > feed.noticed_at + OVERTAKING_S
        )
    if notice.warning is not None:  # its router answers, whenever it can be reached
        return False
    # An older router ends a feed in the same way whether it is over or the train is lost to it.
    if notice.ended and wayside.sure_since <= feed.noticed_at:
        is_sure = now > wayside.sure_since + SURE_S or wayside.sure_since < feed.begun_at + 1
        return is_sure and not notice.triggered
    return now > max(wayside.sure_since, feed.noticed_at) + SURE_S
