"""Gets pictures from one feed's video: all of them while it is watched, and else one now and then.

The one is how we know that the feed is live, and not only arriving.

Each picture has the time of its own data. But a picture is also made of the frames before it, so
after a gap or a loss the decoder begins again, at a key frame.
"""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from trainrouterd.crossing.clocks import Backlog
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.video import mpeg
from trainrouterd.crossing.video.decoder import Decoder
from trainrouterd.crossing.video.unpacker import Unpacker
from trainrouterd.crossing.video.verdict import Verdict
from trainrouterd.crossing.wire import Frame
from trainrouterd.system.streams import reason_of

RETRY_S = 1.0
RESTART_S = 0.5  # however often a stream changes, since a start holds packets up
RTP_WRAP_S = (1 << 32) / mpeg.TICKS_PER_S


class Decoding:
    def __init__(self, feed: Reception, on_picture: Callable[[bytes], None]) -> None:
        self._feed, self._on_picture = feed, on_picture
        self._unpacker = Unpacker() if feed.notice.format == "rtp" else None
        self._verdict = Verdict()
        self._decoder: Decoder | None = None
        self._stream: tuple[str | None, int | None] = None, None
        self._came_at = self._retry_at = self._progress_at = self._taken_at = -math.inf
        self._is_damaged = self.is_watched = False
        self._follow_new_stream()

    def _follow_new_stream(self) -> None:
        self._transport = mpeg.TransportStream()
        self._backlog = Backlog(mpeg.WRAP_S if self._stream[0] == "mpegts" else RTP_WRAP_S)
        self._video: int | None = None
        self._stamp_s: float | None = None
        self._sent_at, self._is_in_a_frame = math.inf, False

    def is_due(self, now: float) -> bool:
        return now >= self._verdict.check_at

    def rest(self) -> None:
        if self._stream[0] != "mjpeg":
            self._verdict.stop_waiting()
        self._stop()

    def _stop(self) -> None:
        if self._decoder:
            self._decoder.close()
            self._decoder = None

    def add(self, frames: list[Frame], now: float, ffmpeg: list[str] | None) -> None:
        """With no command for ffmpeg, it only follows the stream. A bad frame is raised last."""
        fault = None
        for frame in frames:
            try:
                self._add(frame, now, ffmpeg)
            except ValueError as error:
                fault = error
        if fault:
            raise fault

    def _add(self, frame: Frame, now: float, ffmpeg: list[str] | None) -> None:
        verdict, unpacker = self._verdict, self._unpacker
        if frame.came_at > self._came_at + self._feed.notice.stale_after_s:
            self._begin_again()
        self._came_at = frame.came_at
        self._is_damaged |= frame.follows_loss
        try:
            data = unpacker.add(frame) if unpacker else frame
        finally:
            stream, _ = current = (unpacker.stream, unpacker.source) if unpacker else ("mpegts", 0)
            if current != self._stream:
                self._stream = current
                self._follow_new_stream()
                self._stop()
                verdict.doubt()
            if ffmpeg or stream == "mjpeg":
                verdict.wait(now, unpacker.problem if unpacker else None)
        if stream == "mpegts":
            for run in self._transport.add(data):
                begun = run.beginning
                self._video = self._video or (begun.video if begun else None)
                if begun and begun.video and begun.video == self._video:
                    self._note_stamp(begun.stamp_s, frame)
                    self._is_damaged &= not begun.is_key
                self._decode(run, frame, now, ffmpeg)
        elif stream and unpacker:
            self._note_stamp(unpacker.timestamp / mpeg.TICKS_PER_S, frame)
            self._is_damaged &= not unpacker.can_begin
            if data and stream == "mjpeg":
                self._show(data, min(frame.taken_at, self._sent_at))
            elif data:
                self._decode(mpeg.Run(data), frame, now, ffmpeg)
            self._is_in_a_frame = not unpacker.ends_a_frame

    def _note_stamp(self, stamp_s: float, frame: Frame) -> None:
        """The camera's timestamps show what was held up before it reached the wayside router."""
        if stamp_s != self._stamp_s or not self._is_in_a_frame:
            sent_at = frame.came_at - self._backlog.waited_s(stamp_s, frame.came_at)
            self._stamp_s, self._sent_at = stamp_s, min(sent_at, frame.taken_at)

    def _begin_again(self) -> None:
        self._stop()
        self._is_damaged = False
        if self._verdict.is_good:
            self._verdict.doubt()

    def _decode(self, run: mpeg.Run, frame: Frame, now: float, ffmpeg: list[str] | None) -> None:
        stream, unpacker, feed = self._stream[0], self._unpacker, self._feed
        taken_at = min(frame.taken_at, self._sent_at)
        has_jumped = taken_at > self._taken_at + feed.notice.stale_after_s > -math.inf
        if has_jumped or (self._is_damaged and feed.is_whole(now)):
            self._begin_again()
        self._taken_at = max(self._taken_at, taken_at)
        if stream and ffmpeg:
            self._review(now)
            if not self._decoder and now >= self._retry_at and (not unpacker or unpacker.can_begin):
                self._start(ffmpeg, stream, now)
            if self._decoder:
                self._decoder.add(run, taken_at)

    def _review(self, now: float) -> None:
        if self._decoder and self._decoder.failure:
            self._verdict.fail(self._decoder.failure)
            self._retry_at = now + RETRY_S
            self._stop()
        elif now > self._progress_at + 2 * self._verdict.patience_s:
            self._stop()  # ffmpeg keeps to the stream that it first found

    def _start(self, ffmpeg: list[str], stream: str, now: float) -> None:
        self._retry_at = now + RESTART_S
        try:
            self._decoder, self._progress_at = Decoder(ffmpeg, stream, self._show), now
        except OSError as error:
            self._verdict.fail(f"cannot run {ffmpeg[0]}: {reason_of(error)}")
            self._retry_at = now + RETRY_S

    def _show(self, picture: bytes, taken_at: float) -> None:
        self._progress_at = monotonic()
        self._verdict.succeed(self._progress_at)
        self._feed.show(picture, taken_at)
        self._on_picture(picture)

    def qualify(self, row: dict[str, Any], now: float) -> dict[str, Any]:
        """Correct what the feed says of itself, which goes only by what arrives."""
        verdict, feed, state = self._verdict, self._feed, row["state"]
        is_decoding = self.is_watched and self._decoder and self._decoder.has_shown
        is_showing = self._stream[0] == "mjpeg" or is_decoding
        age_s = feed.picture_age_s(now) if is_showing else now - self._sent_at
        has_stopped = age_s > feed.notice.stale_after_s
        if state == "live" and (has_stopped or not verdict.is_good):
            state = "broken" if verdict.problem else "stale"
        return row | {"state": state, "problem": verdict.problem}
