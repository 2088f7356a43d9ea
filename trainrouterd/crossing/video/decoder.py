"""Turns a video stream into JPEG pictures, in an ffmpeg of its own."""

import math
from collections import deque
from collections.abc import Callable
from time import monotonic

from trainrouterd.crossing.video import mpeg, smjpeg
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.child_process import Piped

# A decoder that falls behind must skip, not show the past. One key frame is no sign of that,
# however large, so what counts is how long data has waited.
MAX_LAG_S = 2.0
MAX_STARTING_LAG_S = 10.0
MAX_WAITING_BYTES = 1 << 24
PAST_S = 600.0  # the timestamps count from this long before the start; anything older gets 0
WRITE_S = 0.005
# Making a JPEG costs more than decoding, and the page asks for one only every 60 ms.
THINNED = "select='if(gte(abs(time(0)-ld(0)),0.06),st(0,time(0)))'"
NEWER = "select='isnan(prev_selected_t)+gt(t,prev_selected_t+0.002)'"  # as the encoder demands
BEFORE = (
    "-nostdin -loglevel quiet -threads 1 -flags low_delay -probesize 2M -analyzeduration 1"
    " -copyts -correct_ts_overflow 0"
)
AFTER = (
    f"-map 0:v:0 -fps_mode passthrough -filter_threads 1 -vf {THINNED},{NEWER} -threads 1"
    " -enc_time_base 1:1000 -pix_fmt yuvj420p -huffman default -q:v 5 -flush_packets 1"
    " -map_metadata -1 -f smjpeg pipe:1"
)
UNHELD = "-max_packet_size 184"  # else the demuxer holds one frame back, and the parser another


class Decoder:
    """`show` gets each picture, and the time that its data was given with."""

    def __init__(
        self, command: list[str], stream: str, show: Callable[[bytes, float], None]
    ) -> None:
        self._show, self._is_bare = show, stream != "mpegts"
        self._pictures = smjpeg.Pictures()
        self._origin, self._newest_at = monotonic() - PAST_S, -math.inf
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._waiting_bytes = 0
        self._alarm = Alarm(self._write)
        self.has_shown = False
        self.failure: str | None = None
        source = f"-c:v {stream} -f mpeg" if self._is_bare else f"{UNHELD} -f mpegts"
        words = [*command, *f"{BEFORE} {source} -i pipe:0 {AFTER}".split()]
        self._ffmpeg = Piped(words, self._take, lambda _: None)

    def close(self) -> None:
        self._alarm.cancel()
        self._ffmpeg.close()

    def add(self, run: mpeg.Run, taken_at: float) -> None:
        stamp_s, self._newest_at = max(0, taken_at - self._origin), max(self._newest_at, taken_at)
        data = mpeg.packed(run.data, stamp_s) if self._is_bare else run.stamped(stamp_s)
        self._waiting.append((monotonic(), data))
        self._waiting_bytes += len(data)
        if len(self._waiting) == 1:
            self._write()

    def _write(self) -> None:
        while self._waiting and not self.failure:
            came_at, data = self._waiting.popleft()
            written = self._ffmpeg.write(data)
            self._waiting_bytes -= written
            if written < len(data):
                self._waiting.appendleft((came_at, data[written:]))
                now, most_s = monotonic(), MAX_LAG_S if self.has_shown else MAX_STARTING_LAG_S
                if now > came_at + most_s or self._waiting_bytes > MAX_WAITING_BYTES:
                    self.failure = "the decoder cannot keep up"
                self._alarm.set(now + WRITE_S)
                return

    def _take(self, data: bytes) -> None:
        if not data:
            self.failure = self.failure or "the decoder cannot read this stream"
        try:
            pictures = self._pictures.add(data)
        except ValueError as error:
            self.failure, pictures = str(error), []
        for stamp_s, picture in pictures:
            self.has_shown = True
            self._show(picture, min(self._origin + stamp_s, self._newest_at))
