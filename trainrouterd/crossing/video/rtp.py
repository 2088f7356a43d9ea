"""RTP's header (RFC 3550), and how it carries H.264 (RFC 6184) and H.265 (RFC 7798). No I/O.

Both codecs are made of NAL units. A packet holds one, an aggregate of several, or a fragment.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

HEADER = struct.Struct("!BBHII")
VERSION = 2
RTCP_TYPES = range(64, 96)  # as they read on a port that RTCP shares (RFC 5761)
FIRST_FREE_TYPE = 35
MAX_AGGREGATED = 64  # units in a packet; any more are passed over
START_CODE = b"\0\0\0\1"

H264_PROFILES = {44, 66, 77, 83, 86, 88, 100, 110, 118, 122, 128, 244}
H264_SLICE, H264_IDR, H264_SEI = 1, 5, 6
RECOVERY_POINT = 6
H265_KEY_SLICES = range(16, 22)


class Packet(NamedTuple):
    payload_type: int
    marker: bool
    sequence: int
    timestamp: int
    source: int
    payload: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Packet":
        if len(data) < HEADER.size or data[0] >> 6 != VERSION:
            raise ValueError("not RTP")
        first, second, sequence, timestamp, source = HEADER.unpack_from(data)
        start = HEADER.size + 4 * (first & 0x0F)
        if first & 0x10:
            start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
        payload = data[start : max(0, len(data) - (data[-1] if first & 0x20 else 0))]
        return cls(second & 0x7F, second > 0x7F, sequence, timestamp, source, payload)

    def encode(self) -> bytes:
        second = self.marker << 7 | self.payload_type
        fields = VERSION << 6, second, self.sequence & 0xFFFF, self.timestamp, self.source
        return HEADER.pack(*fields) + self.payload


class Part(NamedTuple):
    """A NAL unit, or some of one."""

    data: bytes
    begins: bool = True
    ends: bool = True


class Codec:
    name: str
    """As ffmpeg has it."""
    header_bytes: int
    aggregate: int
    fragment: int
    slices: range
    parameter_sets: tuple[int, ...]
    """The types of unit without which nothing can be decoded, in their order."""

    def type_of(self, unit: bytes) -> int:
        raise NotImplementedError

    def describes_a_stream(self, unit: bytes) -> bool:
        """Whether it is a sequence's parameter set, and could hardly be anything else."""
        raise NotImplementedError

    def begins_a_key_frame(self, unit: bytes) -> bool:
        raise NotImplementedError

    def _header_of_fragment(self, payload: bytes) -> bytes:
        raise NotImplementedError

    def parts(self, payload: bytes) -> Iterator[Part]:
        at = self.header_bytes
        if len(payload) <= at:
            return
        if self.type_of(payload) == self.fragment:
            begins, ends = bool(payload[at] & 0x80), bool(payload[at] & 0x40)
            yield Part(self._header_of_fragment(payload) * begins + payload[at + 1 :], begins, ends)
        elif self.type_of(payload) == self.aggregate:
            for _ in range(MAX_AGGREGATED):
                if at + 2 >= len(payload):
                    break
                size = int.from_bytes(payload[at : at + 2])
                if size:
                    yield Part(payload[at + 2 : at + 2 + size])
                at += 2 + size
        else:
            yield Part(payload)


class _H264(Codec):
    name, header_bytes, aggregate, fragment, parameter_sets = "h264", 1, 24, 28, (7, 8)
    slices = range(1, 6)

    def type_of(self, unit: bytes) -> int:
        return unit[0] & 0x1F

    def describes_a_stream(self, unit: bytes) -> bool:
        return len(unit) > 4 and unit[0] & 0x9F == 7 and unit[1] in H264_PROFILES and unit[3] < 64

    def begins_a_key_frame(self, unit: bytes) -> bool:
        """Some cameras send one IDR picture, and then only I pictures or recovery points."""
        kind, first = self.type_of(unit), sum(unit[1:2])
        if kind == H264_SLICE:  # macroblock 0, then slice type 7 or 2, in Exp-Golomb code
            return first == 0b1_0001000 or first >> 4 == 0b1_011
        return first >= 0x80 if kind == H264_IDR else (kind, first) == (H264_SEI, RECOVERY_POINT)

    def _header_of_fragment(self, payload: bytes) -> bytes:
        return bytes([payload[0] & 0xE0 | payload[1] & 0x1F])


class _H265(Codec):
    name, header_bytes, aggregate, fragment, parameter_sets = "hevc", 2, 48, 49, (32, 33, 34)
    slices = range(32)

    def type_of(self, unit: bytes) -> int:
        return unit[0] >> 1 & 0x3F

    def describes_a_stream(self, unit: bytes) -> bool:
        return unit[:2] == b"\x40\x01" and unit[4:6] == b"\xff\xff"

    def begins_a_key_frame(self, unit: bytes) -> bool:
        return self.type_of(unit) in H265_KEY_SLICES and sum(unit[2:3]) >= 0x80

    def _header_of_fragment(self, payload: bytes) -> bytes:
        return bytes([payload[0] & 0x81 | (payload[2] & 0x3F) << 1, payload[1]])


H264, H265 = _H264(), _H265()


def codec_shown_by(packet: Packet) -> Codec | None:
    """A payload type means nothing without the SDP, but the parameter sets give a codec away."""
    if packet.payload_type >= FIRST_FREE_TYPE and packet.payload_type not in RTCP_TYPES:
        for codec in (H264, H265):
            if any(
                p.begins and codec.describes_a_stream(p.data) for p in codec.parts(packet.payload)
            ):
                return codec
    return None
