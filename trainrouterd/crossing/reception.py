"""One feed as a train receives it. No I/O, and no clock.

A narrow radio thins every video but the nearest. When one becomes the nearest, its frames with
gaps between them are still in the wayside's queues, and more are dropped until the ranks have
changed. So for a moment the train asks again for what is missing, and the player need not wait.
"""

import math
from itertools import islice
from typing import Any

from trainrouterd.config.railway import Direction
from trainrouterd.crossing import wire
from trainrouterd.crossing.clocks import Marks
from trainrouterd.crossing.framing import is_picture
from trainrouterd.crossing.gate import exceeds
from trainrouterd.crossing.wayside import Wayside
from trainrouterd.crossing.wire import MAX_WANTED, READING, Assembler, Frame, Notice
from trainrouterd.position.tracker import Position

SILENT_S = 3.0
PATIENCE_S = 0.15
BROKEN_S = 2.0  # about as long as a decoder takes to recover from a loss
MENDING_S = 1.5
MENDING_PATIENCE_S = 0.8
ASK_AGAIN_S = 0.25


class Reception:
    def __init__(
        self, notice: Notice, now: float, wayside: Wayside | None = None, name: str | None = None
    ) -> None:
        self.notice, self.noticed_at, self.begun_at = notice, now, now
        self.wayside, self.name, self.marks = wayside or Wayside(), name or notice.name, Marks()
        self.is_stream = notice.format in ("mpegts", "rtp")
        is_large = notice.format == "jpeg"
        self._assembler = Assembler(
            0, wire.MAX_FRAME_BYTES if is_large else wire.MAX_DATAGRAM_BYTES
        )
        self._came_at = self._fresh_at = self._lost_at = self._mending_until = -math.inf
        self.heading: Direction | None = None
        self.was_warning = False
        """It is recalled from before a restart, and has no value to judge by."""
        self._skipping = False
        self._asked_at: dict[int, float] = {}
        self.value: float | None = None
        self.picture: bytes | None = None
        self.pictured_at = -math.inf
        self.frames = 0
        self.problem: str | None = None

    def can_continue(self, notice: Notice) -> bool:
        was = self.notice
        is_same = (was.name, was.format) == (notice.name, notice.format)
        return is_same and not (was.ended or self.was_warning)

    def take(self, piece: bytes, now: float) -> list[Frame]:
        """The frames that this piece lets through."""
        self._assembler.patience_s = self._patience_s(now)
        frames = self._assembler.add(piece, now)
        if self.is_stream and any(frame.follows_loss for frame in frames):
            self._lost_at = now
        if frames and self._skipping:
            frames[-1].follows_loss |= len(frames) > 1
            frames, self._skipping = frames[-1:], False
        for frame in frames:
            frame.taken_at = taken_at = self._taken_at(frame)
            if self.notice.format == "number":
                value, age_s = READING.unpack(frame)
                if not (math.isfinite(value) and age_s >= 0):
                    raise ValueError("not a reading")
                self.value, taken_at = value, taken_at - age_s
            elif self.notice.format == "jpeg":
                self.show(frame, taken_at)
                self.problem = None if is_picture(frame) else "its JPEG files hold no picture"
            self._came_at, self.frames = now, self.frames + 1
            self._fresh_at = taken_at if taken_at > -math.inf else self._fresh_at
        return frames

    def _taken_at(self, frame: Frame) -> float:
        if self.notice.timed:
            return min(frame.came_at, self.marks.taken_at(frame.serial, self.wayside.clock))
        return frame.came_at - self.wayside.round_trip_s

    def become_nearest(self, now: float) -> None:
        if self.is_stream:
            self._skipping = not self.is_whole(now) or now > self._came_at + PATIENCE_S
            self._mending_until = now + MENDING_S if self.notice.resends else -math.inf
            self._asked_at = {}

    def cease_to_be_nearest(self) -> None:
        self._mending_until = -math.inf

    def wanted(self, now: float) -> list[int]:
        """The serials of the frames to ask for now."""
        if now >= self._mending_until or self._skipping:
            return []
        asked_at, long_ago = self._asked_at, now - ASK_AGAIN_S
        due = (n for n in self._assembler.missing() if asked_at.get(n, long_ago) <= long_ago)
        wanted = list(islice(due, MAX_WANTED))
        asked_at |= dict.fromkeys(wanted, now)
        return wanted

    def _patience_s(self, now: float) -> float:
        if self._skipping or not self.is_stream:
            return 0
        return MENDING_PATIENCE_S if now < self._mending_until + ASK_AGAIN_S else PATIENCE_S

    def is_whole(self, now: float) -> bool:
        return now >= self._lost_at + BROKEN_S

    def show(self, picture: bytes, taken_at: float) -> None:
        self.picture, self.pictured_at = picture, taken_at

    def is_arriving(self, now: float) -> bool:
        """It has only just begun, or has not been silent for long."""
        return now < max(self.begun_at, self._came_at) + SILENT_S

    def is_cut_off(self, now: float) -> bool:
        return self.notice.ended or now > self.noticed_at + SILENT_S

    @property
    def is_warning(self) -> bool:
        notice = self.notice
        if notice.ended and notice.warning is not None:
            return notice.warning
        is_over = self.was_warning or exceeds(self.value, notice.warn_above)
        return bool(notice.warning) or notice.triggered or is_over

    def picture_age_s(self, now: float) -> float:
        return now - self.pictured_at

    def follow(self, position: Position | None, now: float) -> None:
        """Note which way the train runs while the feed is meant for it."""
        if position and position.direction and not (self.heading and self.is_cut_off(now)):
            self.heading = position.direction

    def is_passed(self, position: Position) -> bool:
        """A train that only rolls back has passed nothing."""
        return (self._gap_m(position) or 0) * (self.heading or 0) < 0

    def distance_m(self, position: Position | None) -> float | None:
        """Along the track, and negative once the train has passed it."""
        if not position or (gap_m := self._gap_m(position)) is None:
            return None
        return gap_m * position.direction if position.direction else abs(gap_m)

    def _gap_m(self, position: Position) -> float | None:
        notice = self.notice
        if notice.post_m is None or notice.line not in (None, position.line.name):
            return None
        places_m = position.line.posts.distances_of(notice.post_m)
        gaps_m = [place_m - position.distance_m for place_m in places_m]
        return min(gaps_m, key=abs, default=notice.post_m - position.post_m)

    def describe(self, position: Position | None, now: float) -> dict[str, Any]:
        notice, age_s, distance_m = self.notice, now - self._fresh_at, self.distance_m(position)
        state = "live" if self.is_whole(now) and not self.problem else "broken"
        return notice.model_dump(exclude={"ended", "resends", "timed"}) | {
            "name": self.name,
            "distance_m": None if distance_m is None else round(distance_m),
            "state": "stale" if age_s > notice.stale_after_s else state,
            "value": self.value,
            "age_s": round(age_s, 3) if age_s < math.inf else None,
            "warning": self.is_warning,
            "held": self.is_warning and self.is_cut_off(now),
            "frames": self.frames,
            "frames_lost": self._assembler.lost,
            "problem": self.problem,
        }


def nearest_first(distance_m: float | None) -> tuple[bool, bool, float]:
    """Those ahead, then those passed, then those whose place is unknown."""
    return distance_m is None, (distance_m or 0) < 0, abs(distance_m or 0)
