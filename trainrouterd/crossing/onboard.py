"""A train's side of feeds: it keeps what arrives for the cab, and passes video to a player."""

import math
import socket
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from trainrouterd.config.wayside import Cab
from trainrouterd.crossing.decoder import Decoder
from trainrouterd.crossing.framing import out_of_rtp
from trainrouterd.crossing.reception import Reception, nearest_first
from trainrouterd.crossing.wire import Notice
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.notes import Kind, Note, Notes
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.udp import datagram_socket

MAX_FEEDS = 32
DECODED = 2  # the nearest videos, while a page is open
WATCHING_S = 5.0
FORGET_S = 60.0  # a feed that was cut off stays on the page for this long, as stale
CLEARING_S = 1.0
REVIEW_S = 0.1
PLAYER_DATAGRAM = 1316


class OnBoard:
    def __init__(
        self, settings: Cab, notes: Notes, position: Callable[[], Position | None]
    ) -> None:
        self._position = position
        self._feeds: dict[int, Reception] = {}
        self._videos: list[Reception] = []
        self._decoders: dict[Reception, Decoder] = {}
        self._playing: Reception | None = None
        self._watched_at = self._first_at = -math.inf
        self._alarm = Alarm(self._review)
        self._player: socket.socket | None = None
        self.set(settings)
        notes.listen(Kind.FEED_NOTICE, self._take_notice)
        notes.listen(Kind.FEED_PIECE, self._take_piece)

    def set(self, settings: Cab) -> None:
        if self._player:
            self._player.close()
        self._settings = settings
        self._player = datagram_socket(settings.player.address) if settings.player else None
        if self._player and self._player.family == socket.AF_INET:
            self._player.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)

    def close(self) -> None:
        self._feeds.clear()
        self._review()
        self._alarm.cancel()
        if self._player:
            self._player.close()

    def _take_notice(self, note: Note) -> None:
        notice, known = Notice.model_validate_json(note.body), self._feeds.get(note.source)
        if note.from_train:
            raise ValueError("only the wayside has feeds")
        if notice.ended:
            self._feeds.pop(note.source, None)
        elif known and known.notice.format == notice.format:
            known.notice, known.noticed_at = notice, monotonic()
        elif known or len(self._feeds) < MAX_FEEDS:
            self._feeds[note.source] = Reception(notice, monotonic())
        self._review()

    def _take_piece(self, note: Note) -> None:
        feed = self._feeds.get(note.source)  # a train's note has no source
        now = monotonic()
        frames = feed.take(note.body, now) if feed else []
        if not frames or feed not in self._videos:
            return
        # A feed that was being cut short goes on losing, in fits, until the wayside has ranked it
        # first and the queues have cleared.
        if feed is self._videos[0] and (feed.is_whole(now) or now > self._first_at + CLEARING_S):
            self._playing = feed
        watched = now < self._watched_at + WATCHING_S and feed in self._videos[:DECODED]
        for frame in frames:
            if feed is self._playing is self._videos[0]:
                self._play(frame, feed.notice.format)
            if watched and feed.notice.format != "jpeg":
                self._decode(feed, frame)

    def _play(self, frame: bytes, kind: str) -> None:
        if self._player and (to := self._settings.player):
            size = PLAYER_DATAGRAM if kind == "jpeg" else len(frame)
            with suppress(OSError):
                for start in range(0, len(frame), size):
                    self._player.sendto(frame[start : start + size], (str(to.address), to.port))

    def _decode(self, feed: Reception, frame: bytes) -> None:
        stream, data = out_of_rtp(frame) if feed.notice.format == "rtp" else ("mpegts", frame)
        if feed not in self._decoders:
            self._decoders[feed] = Decoder(
                self._settings.decoder, stream, lambda picture: feed.show(picture, monotonic())
            )
        self._decoders[feed].add(data)
        feed.problem = self._decoders[feed].problem

    def _in_order(self) -> list[Reception]:
        position = self._position()
        return sorted(self._feeds.values(), key=lambda f: nearest_first(f.distance_m(position)))

    def _review(self) -> None:
        now = monotonic()
        self._feeds = {key: f for key, f in self._feeds.items() if now < f.noticed_at + FORGET_S}
        videos = [feed for feed in self._in_order() if feed.notice.format != "number"]
        videos.sort(key=lambda feed: not feed.is_arriving(now))
        if videos[:1] != self._videos[:1]:
            self._playing, self._first_at = None, now
        self._videos = videos
        wanted = self._videos[:DECODED] if now < self._watched_at + WATCHING_S else []
        for feed in self._decoders.keys() - wanted:
            self._decoders.pop(feed).close()
        if self._feeds:
            self._alarm.set(now + REVIEW_S)

    def describe(self) -> list[dict[str, Any]]:
        position, now = self._position(), monotonic()
        return [feed.describe(position, now) for feed in self._in_order()]

    def watch(self, name: str) -> Reception | None:
        self._watched_at = monotonic()
        return next((feed for feed in self._feeds.values() if feed.notice.name == name), None)
