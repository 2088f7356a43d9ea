"""Takes video out of RTP, and tells from the packets what kind it is. No I/O."""

from trainrouterd.crossing.video import rtp
from trainrouterd.crossing.video.mpeg import TS_BYTES
from trainrouterd.crossing.video.rtp_jpeg import JpegJoiner, begins_a_picture

JPEG_TYPE, MPEGTS_TYPE = 26, 33
TS_SYNC = 0x47
CODECS = {codec.name: codec for codec in (rtp.H264, rtp.H265)}


class Unpacker:
    """Sound and RTCP may share the port, so it keeps to the payload type that has shown video."""

    def __init__(self) -> None:
        self.stream: str | None = None
        """By ffmpeg's name."""
        self.source: int | None = None
        self.can_begin = False
        """Whether a decoder could begin with what `add` last gave."""
        self.timestamp, self.ends_a_frame = 0, False
        """Of the latest packet of video."""
        self.problem: str | None = None
        self._payload_type: int | None = None
        self._joiner = JpegJoiner()

    def add(self, data: bytes) -> bytes:
        """The packet's bytes in the stream. Of MJPEG, it gives only whole pictures."""
        try:
            packet = rtp.Packet.parse(data)
        except ValueError:
            self.problem = "it is not RTP; correct the feed's format"
            raise
        shown = _stream_shown_by(packet)
        self.can_begin = bool(shown)
        if shown:
            self.stream, self.source, self._payload_type = shown, packet.source, packet.payload_type
            self.problem = None
        elif packet.payload_type == self._payload_type and packet.source != self.source:
            self.stream = self._payload_type = None  # the camera has begun anew
        if packet.payload_type != self._payload_type:
            if not self.stream and packet.payload_type not in rtp.RTCP_TYPES:
                self.problem = (
                    f"RTP of type {packet.payload_type} has no parameter sets: give the feed an"
                    " sdp_file, or set the camera to H.264, H.265 or MJPEG"
                )
            return b""
        self.timestamp, self.ends_a_frame = packet.timestamp, packet.marker
        if codec := CODECS.get(self.stream or ""):
            parts = codec.parts(packet.payload)
            return b"".join(rtp.START_CODE * part.begins + part.data for part in parts)
        if self.stream == "mpegts":
            return packet.payload
        try:
            return self._joiner.add(packet) or b""
        except ValueError as error:
            self.problem = str(error)
            raise


def _stream_shown_by(packet: rtp.Packet) -> str | None:
    kind, payload = packet.payload_type, packet.payload
    if kind < rtp.FIRST_FREE_TYPE or kind in rtp.RTCP_TYPES:
        return {JPEG_TYPE: "mjpeg", MPEGTS_TYPE: "mpegts"}.get(kind)
    if not len(payload) % TS_BYTES and set(payload[::TS_BYTES]) == {TS_SYNC}:
        return "mpegts"
    if begins_a_picture(payload):
        return "mjpeg"
    codec = rtp.codec_shown_by(packet)
    return codec.name if codec else None
