"""Fetches a camera's video by RTSP, in an ffmpeg that repacks it and does not decode it.

The password must not get out. ffmpeg reads the address from its stdin, so no process list has it.
It repeats the address in its messages, so none of their text is passed on.
"""

import asyncio
import re
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from time import monotonic
from urllib.parse import quote

from trainrouterd.config.textfile import UNREADABLE, read_text
from trainrouterd.config.wayside import Format
from trainrouterd.crossing.clocks import Backlog
from trainrouterd.crossing.video import smjpeg
from trainrouterd.crossing.video.mpeg import TS_BYTES
from trainrouterd.errors import UserError
from trainrouterd.system.child_process import Piped
from trainrouterd.system.streams import Lines, reason_of

MAX_CREDENTIALS = 127  # ffmpeg would cut longer ones short
DATAGRAM = 7 * TS_BYTES
LOOK_S = 0.1
RETRY_S = 1.0
REFUSED_RETRY_S = 60.0  # cameras lock an account after a few wrong passwords
START_S = 20.0
SILENCE_S = 5.0
MAX_MESSAGES = 200  # of ffmpeg's, that are searched for a cause
MAX_EARLY_BYTES = 1 << 22  # of video, before ffmpeg has named its codec

INPUT = (
    "ffmpeg -nostdin -hide_banner -nostats -loglevel info"
    " -protocol_whitelist pipe,rtsp,rtp,tcp,udp -f concat -safe 0 -auto_convert 0"
    " -analyzeduration 1 -i pipe:0 -map 0:v:0 -c copy -copyinkf -flush_packets 1"
)
# ffmpeg gives a camera's first frame no timestamp, and then refuses to put it in MPEG-TS.
STAMPED = "setts=pts='if(eq(PTS,NOPTS),max(DTS,0),PTS)':dts='if(eq(DTS,NOPTS),max(PTS,0),DTS)'"
OUTPUTS: dict[Format, str] = {
    "mpegts": f"-bsf:v dump_extra,{STAMPED} -muxdelay 0 -f mpegts pipe:1",
    "jpeg": f"-bsf:v {STAMPED} -map_metadata -1 -f smjpeg pipe:1",
}
OPTIONS = {
    "rtsp_flags": "prefer_tcp",
    "allowed_media_types": "video+data",
    "timeout": round(SILENCE_S * 1e6),
    "buffer_size": 1 << 22,
    "analyzeduration": 200_000,
}
FORMATS: dict[str, Format] = {
    "h264": "mpegts",
    "hevc": "mpegts",
    "mpeg4": "mpegts",
    "mpeg2video": "mpegts",
    "mjpeg": "jpeg",
}
REFUSED = "the camera refuses the user or password; correct the feed's credentials_file"
CAUSES = {
    r"failed: 40[13]|returned 40[13]": REFUSED,
    r"failed: 404|returned 404": "the camera has no such stream; correct the path in rtsp",
    r"failed: (453|503)": "the camera is busy, or has too many viewers",
    r"Connection refused": "the camera refuses the connection; check its port, and that RTSP is on",
    r"No route to host|Network is unreachable": "the camera cannot be reached",
    r"Failed to resolve": "the camera's name cannot be resolved",
    r"timed out": "the camera does not answer",
    r"matches no streams|not contain any stream": "the camera offers no video at that path",
    r"Invalid data found": "the camera's answer is not RTSP, or not understood",
    r"unknown keyword": "ffmpeg is too old; 5.1 or later is needed",
}


def read_credentials(path: Path) -> str:
    """As they stand in an address. No error repeats what the file holds."""
    lines = [line for line in read_text(path, most_mib=1).split("\n") if line.strip()]
    user, colon, password = (part.strip() for part in "".join(lines).partition(":"))
    if len(lines) != 1 or not (user and colon):
        raise UserError(f"{path}: it must hold one line, as in admin:password")
    if UNREADABLE in user + password or not (user + password).isprintable():
        raise UserError(f"{path}: it has a character that cannot be read; save it as UTF-8")
    credentials = f"{quote(user, safe='')}:{quote(password, safe='!$*(),;=')}"
    if len(credentials) > MAX_CREDENTIALS:
        raise UserError(
            f"{path}: too long for ffmpeg, which takes {MAX_CREDENTIALS} characters, and counts"
            " most signs as three"
        )
    return credentials


class Camera:
    """`take` gets MPEG-TS as datagrams, or JPEG files, and when the camera sent them."""

    def __init__(
        self,
        url: str,
        credentials_file: Path | None,
        take: Callable[[Format, bytes, float], None],
        report: Callable[[str | None], None],
    ) -> None:
        self._url, self._credentials_file = url, credentials_file
        self._take, self._report = take, report
        self._format: Format = "mpegts"

    async def keep_fetching(self) -> None:
        refused, refused_at = None, 0.0
        while True:
            try:
                url = await asyncio.to_thread(self._full_url)
                if url != refused or monotonic() > refused_at + REFUSED_RETRY_S:
                    if (problem := await self._fetch(url)) is None:
                        continue
                    refused, refused_at = url if problem == REFUSED else None, monotonic()
                    self._report(problem)
            except UserError as error:
                refused = None
                self._report(str(error))
            except OSError as error:
                self._report(f"cannot run ffmpeg: {reason_of(error)}")
            await asyncio.sleep(RETRY_S)

    def _full_url(self) -> str:
        if not self._credentials_file:
            return self._url
        return self._url.replace("://", f"://{read_credentials(self._credentials_file)}@", 1)

    async def _fetch(self, url: str) -> str | None:
        """Why it ended, or None if it is to begin again at once in another format."""
        session = _Session(self._format, self._take, self._report)
        command = f"{INPUT} {OUTPUTS[self._format]}".split()
        with closing(Piped(command, session.take, session.hear, network=True)) as ffmpeg:
            escaped = url.replace("'", r"'\''")
            options = "".join(f"option {key} {value}\n" for key, value in OPTIONS.items())
            ffmpeg.write(f"ffconcat version 1.0\nfile '{escaped}'\n{options}".encode())
            ffmpeg.end_input()
            while session.is_wanted and not ffmpeg.has_ended and monotonic() < session.deadline:
                await asyncio.sleep(LOOK_S)
        if session.is_wanted:
            return session.cause()
        if session.codec not in FORMATS:
            return f"the camera sends {session.codec}; set it to H.264, H.265 or MJPEG"
        self._format = FORMATS[session.codec]
        return None


class _Session:
    """What one ffmpeg writes."""

    def __init__(
        self,
        kind: Format,
        take: Callable[[Format, bytes, float], None],
        report: Callable[[str | None], None],
    ) -> None:
        self._format, self._take, self._report = kind, take, report
        self._lines, self._rest = Lines(), b""
        self._pictures, self._backlog = smjpeg.Pictures(), Backlog(smjpeg.WRAP_S)
        self._messages = 0
        self._cause: str | None = None
        self._has_sent = False
        self.codec = ""
        self.deadline = monotonic() + START_S

    @property
    def is_wanted(self) -> bool:
        return not self.codec or FORMATS.get(self.codec) == self._format

    def hear(self, data: bytes) -> None:
        if self._has_sent:
            return
        for line in (each.decode(errors="replace") for each in self._lines.add(data)):
            self._messages += 1
            if stream := re.match(r"\s+Stream #0:\d+\S*: Video: (\w{1,20})", line):
                self.codec = self.codec or stream[1]
            elif not self._cause and self._messages < MAX_MESSAGES:
                self._cause = next((c for sign, c in CAUSES.items() if re.search(sign, line)), None)
                if not self._cause and (status := re.search(r"method \w+ failed: (\d{3})", line)):
                    self._cause = f"the camera answers with RTSP status {status[1]}"

    def take(self, data: bytes) -> None:
        self._rest = self._rest[:MAX_EARLY_BYTES] + data
        if not (data and self.codec and self.is_wanted):
            return
        self.deadline = monotonic() + SILENCE_S
        if not self._has_sent:
            self._has_sent = True
            self._report(None)
        whole = len(self._rest) - len(self._rest) % TS_BYTES * (self._format == "mpegts")
        data, self._rest, now = self._rest[:whole], self._rest[whole:], monotonic()
        if self._format == "mpegts":  # it has the camera's timestamps, which trains read
            for start in range(0, whole, DATAGRAM):
                self._take(self._format, data[start : start + DATAGRAM], now)
            return
        try:
            for stamp_s, picture in self._pictures.add(data)[-1:]:
                self._take(self._format, picture, now - self._backlog.waited_s(stamp_s, now))
        except ValueError:
            self.deadline = now

    def cause(self) -> str:
        if self._has_sent:
            return "the camera has stopped sending"
        if self.codec:
            return f"the camera offers {self.codec}, but none that ffmpeg can read arrives"
        return self._cause or "the camera sends no video"
