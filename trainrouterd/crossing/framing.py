"""Finds the frames in what cameras send. No I/O."""

import struct

from trainrouterd.crossing.wire import MAX_FRAME_BYTES

JPEG_START = b"\xff\xd8\xff"
JPEG_END = b"\xff\xd9"
START_OF_SCAN = 0xDA

RTP_HEADER = 12
RTP_MPEGTS = 33
H264_START = b"\0\0\0\1"
H264_AGGREGATE = 24
H264_FRAGMENT = 28


class JpegSplitter:
    """Takes a stream of JPEG files, cut anywhere."""

    def __init__(self) -> None:
        self._rest = b""

    def add(self, data: bytes) -> list[bytes]:
        frames, rest = [], self._rest + data
        while (start := rest.find(JPEG_START)) >= 0:
            rest = rest[start:]
            scan = _scan_of(rest)
            end, restart = rest.find(JPEG_END, scan), rest.find(JPEG_START, scan)
            if restart >= 0 and not 0 <= end < restart:  # this one's end was lost
                rest = rest[restart:]
            elif end >= 0:
                frames.append(rest[: end + len(JPEG_END)])
                rest = rest[end:]
            else:
                break
        self._rest = rest if start >= 0 and len(rest) < MAX_FRAME_BYTES else rest[-2:]
        return [frame for frame in frames if len(frame) <= MAX_FRAME_BYTES]


def _scan_of(jpeg: bytes) -> int:
    """Where the picture's data begin. The segments before may hold a thumbnail, with its end."""
    at = 2
    while at + 4 <= len(jpeg):
        if jpeg[at] != 0xFF or jpeg[at + 1] == START_OF_SCAN:
            return at
        at += 2 + int.from_bytes(jpeg[at + 2 : at + 4])
    return len(jpeg)


def out_of_rtp(packet: bytes) -> tuple[str, bytes]:
    """The stream that an RTP packet is part of, by ffmpeg's name, and its bytes in that stream.

    Payload type 33 is MPEG-TS (RFC 2250). Any other is taken for H.264 (RFC 6184).
    """
    first, second = struct.unpack_from("!BB10x", packet)
    if first >> 6 != 2:
        raise ValueError("not RTP")
    start = RTP_HEADER + 4 * (first & 0x0F)
    if first & 0x10:
        start += 4 + 4 * struct.unpack_from("!2xH", packet, start)[0]
    payload = packet[start : len(packet) - (packet[-1] if first & 0x20 else 0)]
    return ("mpegts", payload) if second & 0x7F == RTP_MPEGTS else ("h264", _h264(payload))


def _h264(payload: bytes) -> bytes:
    indicator, header = struct.unpack_from("BB", payload + b"\0")
    if indicator & 0x1F == H264_FRAGMENT:
        opening = H264_START + bytes([indicator & 0xE0 | header & 0x1F])
        return (opening if header & 0x80 else b"") + payload[2:]
    if indicator & 0x1F != H264_AGGREGATE:
        return H264_START + payload
    units, at = b"", 1
    while at + 2 <= len(payload):
        size = int.from_bytes(payload[at : at + 2])
        units += H264_START + payload[at + 2 : at + 2 + size]
        at += 2 + size
    return units
