"""A train's side of feeds: it keeps what arrives for the cab, and passes video to a player."""

import math
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from pydantic import TypeAdapter

from trainrouterd.config.models import Config
from trainrouterd.crossing import wire
from trainrouterd.crossing.lookout import Lookout, Standing
from trainrouterd.crossing.player import Player
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.video.decoding import Decoding
from trainrouterd.crossing.wayside import Links
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Carriage, Treatment
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.notes import Kind, Note, Notes
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.allowance import Allowances
from trainrouterd.system.records import Records

WATCHED = 2  # the nearest videos are decoded throughout, while somebody watches
CHECKED = 3  # how many others may be decoded at once, each until it has given a picture
WATCHING_S = 5.0
REVIEW_S = 0.1
HURRIES_PER_S, HURRIES_AT_ONCE = 100, 8
ASK_S = 0.02
REQUESTS = Carriage(Treatment(Policy.LEAST_LOSS, priority=1, lifetime_s=0.5))


class OnBoard:
    def __init__(
        self,
        config: Config,
        notes: Notes,
        position: Callable[[], Position | None],
        links: Callable[[], Links],
    ) -> None:
        self._config, self._notes, self._position, self._links = config, notes, position, links
        self.lookout = Lookout()
        self._store = Records(config.state_dir / "warnings.sqlite", TypeAdapter(list[Standing]))
        self._stored = self._store.earlier("standing") or []
        self.lookout.recall(self._stored)
        self._videos: list[Reception] = []
        self._decodings: dict[Reception, Decoding] = {}
        self._decoded: list[Reception] = []
        self._watched_at = self._asked_at = -math.inf
        self._hurries, self._is_closed = Allowances(HURRIES_PER_S, HURRIES_AT_ONCE), False
        self._alarm = Alarm(self._review)
        self._player: Player | None = None
        self.follow_settings()
        self._review()
        notes.listen(Kind.FEED_NOTICE, self._take_notice)
        notes.listen(Kind.FEED_PIECE, self._take_piece)

    def follow_settings(self) -> None:
        if self._player:
            self._player.close()
        self._settings = settings = self._config.cab
        self._player = Player(settings.player) if settings.player else None

    def close(self) -> None:
        self._alarm.cancel()
        self._store.close()
        self.lookout.feeds.clear()
        self._is_closed = True  # a notice may yet come, and must start nothing
        for decoding in self._decodings.values():
            decoding.rest()
        if self._player:
            self._player.close()

    def _take_notice(self, note: Note) -> None:
        notice, now = wire.Notice.model_validate_json(note.body), monotonic()
        if note.from_train:
            raise ValueError("only the wayside has feeds")
        known = self.lookout.feeds.get((note.origin, note.source))
        self.lookout.take_notice(note.origin, note.source, notice, now)
        if not known or not known.can_continue(notice):
            self._review_at_once(now)

    def _review_at_once(self, now: float) -> None:
        """So that a new feed's first frames are played. A flood of notices must wait."""
        if not self._is_closed and self._hurries.take(None, 1, now):
            self._review()

    def _take_piece(self, note: Note) -> None:
        now = monotonic()
        if not note.source and not note.from_train:
            self.lookout.take_timing(note.origin, wire.read_timing(note.body), now)
        feed = self.lookout.feeds.get((note.origin, note.source))
        frames = feed.take(note.body, now) if feed else []
        if not feed or feed not in self._videos:
            return
        if now >= self._asked_at + ASK_S and feed is self._videos[0]:
            self._asked_at = now
            if wanted := feed.wanted(now):
                body = wire.request(note.source, wanted)
                self._notes.send(note.origin, Kind.FEED_PIECE, [body], REQUESTS, exempt=True)
        for frame in frames:
            self._play(feed, frame, is_picture=not feed.is_stream)
        if decoding := self._decodings.get(feed):
            decoding.add(frames, now, self._settings.decoder if feed in self._decoded else None)

    def _play(self, feed: Reception, frame: bytes, *, is_picture: bool) -> None:
        if self._player and self._videos[:1] == [feed]:
            wants_pictures = self._settings.player_format == "jpeg" or not feed.is_stream
            if is_picture == wants_pictures:
                (self._player.show if is_picture else self._player.send)(frame)

    def _look(self, now: float) -> Position | None:
        self.lookout.review(self._config.areas, position := self._position(), self._links(), now)
        return position

    def _review(self) -> None:
        self._look(now := monotonic())
        if (standing := self.lookout.standing()) != self._stored:
            self._store.put("standing", standing)
            self._stored = standing
        videos = [
            feed
            for feed in self.lookout.in_order()
            if feed.notice.format != "number" and not feed.notice.ended
        ]
        videos.sort(key=lambda feed: not feed.is_arriving(now))
        if videos[:1] != self._videos[:1]:
            for feed in self._videos[:1]:
                feed.cease_to_be_nearest()
            for feed in videos[:1]:
                feed.become_nearest(now)
        self._videos = videos
        self._choose_what_to_decode(now)
        self._alarm.set(now + REVIEW_S)

    def _choose_what_to_decode(self, now: float) -> None:
        before = self._decodings
        self._decodings = {
            feed: before.get(feed) or Decoding(feed, partial(self._play, feed, is_picture=True))
            for feed in self._videos
            if feed.is_stream
        }
        is_watched = now < self._watched_at + WATCHING_S or (
            self._player and self._settings.player_format == "jpeg"
        )
        watched = self._videos[:WATCHED] if is_watched else []
        due = [
            feed
            for feed, decoding in self._decodings.items()
            if decoding.is_due(now) and feed.is_arriving(now) and feed not in watched
        ]
        self._decoded = watched + due[:CHECKED]
        for feed, decoding in self._decodings.items():
            decoding.is_watched = feed in watched
        for feed in before.keys() - self._decoded:
            before[feed].rest()

    def describe(self) -> list[dict[str, Any]]:
        position = self._look(now := monotonic())
        rows = {feed: feed.describe(position, now) for feed in self.lookout.in_order()}
        for feed in rows.keys() & self._decodings.keys():
            rows[feed] = self._decodings[feed].qualify(rows[feed], now)
        return list(rows.values())

    def describe_cab(self) -> dict[str, Any]:
        feeds = self.describe()
        return self.lookout.describe() | {"feeds": feeds}

    def watch(self, name: str) -> Reception | None:
        self._watched_at = monotonic()
        return next((feed for feed in self.lookout.feeds.values() if feed.name == name), None)
