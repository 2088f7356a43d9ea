"""Makes JPEG files of RTP packets (RFC 2435), which carry no JPEG headers. No I/O."""

import struct

from trainrouterd.crossing.framing import JPEG_END
from trainrouterd.crossing.video.rtp import Packet
from trainrouterd.crossing.wire import MAX_FRAME_BYTES

MAIN = struct.Struct("!IBBBB")  # the offset is the low 24 bits; type, quality, width, height
RESTART = struct.Struct("!H2x")
TABLES = struct.Struct("!xBH")  # which tables have 16-bit entries, and their length
HAS_RESTART = 64
LUMA_SAMPLING = {0: 0x21, 1: 0x22}
OWN_TABLES = 128  # from this quality up, the camera gives its quantisation tables
SOI, SOF0, SOF1, DHT, SOS, DQT, DRI = b"\xff\xd8", 0xC0, 0xC1, 0xC4, 0xDA, 0xDB, 0xDD

# The tables of the JPEG standard's annex K. Those for quantisation are in zigzag order.
LUMA = bytes.fromhex(
    "100b0c0e0c0a100e0d0e1211101318281a181616183123251d283a333d3c3933"
    "383740485c4e404457453738506d51575f626768673e4d71797064785c656763"
)
CHROMA = bytes.fromhex("1112121815182f1a1a2f63423842").ljust(64, b"\x63")
HUFFMAN = bytes.fromhex(
    "0000010501010101010100000000000000000102030405060708090a0b010003010101010101010101000000"
    "0000000102030405060708090a0b100002010303020403050504040000017d01020300041105122131410613"
    "516107227114328191a1082342b1c11552d1f02433627282090a161718191a25262728292a3435363738393a"
    "434445464748494a535455565758595a636465666768696a737475767778797a838485868788898a92939495"
    "969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9bac2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae1e2e3"
    "e4e5e6e7e8e9eaf1f2f3f4f5f6f7f8f9fa110002010204040304070504040001027700010203110405213106"
    "1241510761711322328108144291a1b1c109233352f0156272d10a162434e125f11718191a262728292a3536"
    "3738393a434445464748494a535455565758595a636465666768696a737475767778797a8283848586878889"
    "8a92939495969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9bac2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8"
    "d9dae2e3e4e5e6e7e8e9eaf2f3f4f5f6f7f8f9fa"
)


def begins_a_picture(payload: bytes) -> bool:
    if len(payload) <= MAIN.size:
        return False
    offset, kind, quality, width, height = MAIN.unpack_from(payload)
    return not offset and kind & ~HAS_RESTART in LUMA_SAMPLING and all((quality, width, height))


class JpegJoiner:
    def __init__(self) -> None:
        self._head = b""
        self._timestamp = 0
        self._scan = bytearray()
        self._tables: dict[int, list[bytes]] = {}

    def add(self, packet: Packet) -> bytes | None:
        """The picture that this packet completes. One that lacks a packet is left out."""
        try:
            offset, data = self._open(packet)
        except struct.error:
            raise ValueError("its JPEG packets are cut short") from None
        if offset != len(self._scan) or packet.timestamp != self._timestamp or not self._head:
            self._head = b""
            return None
        self._scan += data
        if len(self._scan) > 4 * MAX_FRAME_BYTES:
            self._head = b""
            raise ValueError("its pictures are over 4 MiB")
        if not packet.marker:
            return None
        head, self._head = self._head, b""
        return head + self._scan.removesuffix(JPEG_END) + JPEG_END

    def _open(self, packet: Packet) -> tuple[int, bytes]:
        word, kind, quality, width, height = MAIN.unpack_from(packet.payload)
        offset, data, restart = word & 0xFFFFFF, packet.payload[MAIN.size :], b""
        if kind & ~HAS_RESTART not in LUMA_SAMPLING:
            raise ValueError(f"its JPEG is of type {kind}, which is its maker's own")
        if not (width and height):
            raise ValueError("its JPEG is over 2040 pixels wide or high; choose a smaller size")
        if kind & HAS_RESTART:
            restart = _segment(DRI, RESTART.unpack_from(data)[0].to_bytes(2))
            data = data[RESTART.size :]
        if not offset:
            tables, data = self._quantisation(quality, data)
            self._head = _head(tables, LUMA_SAMPLING[kind & 1], 8 * width, 8 * height, restart)
            self._timestamp, self._scan = packet.timestamp, bytearray()
        return offset, data

    def _quantisation(self, quality: int, data: bytes) -> tuple[list[bytes], bytes]:
        if quality < OWN_TABLES:
            quality = min(max(quality, 1), 99)
            percent = 5000 // quality if quality < 50 else 200 - 2 * quality
            return [
                bytes(min(max((step * percent + 50) // 100, 1), 255) for step in table)
                for table in (LUMA, CHROMA)
            ], data
        wide, length = TABLES.unpack_from(data)
        given, data = data[TABLES.size :][:length], data[TABLES.size + length :]
        tables: list[bytes] = []
        while len(tables) < 3 and len(given) >= (size := 64 << (wide >> len(tables) & 1)):
            tables.append(given[:size])
            given = given[size:]
        if tables:  # they need not come with every picture
            self._tables[quality] = tables
        if quality not in self._tables:
            raise ValueError("its JPEG has come without quantisation tables")
        return self._tables[quality], data


def _head(tables: list[bytes], sampling: int, width: int, height: int, restart: bytes) -> bytes:
    numbered = [bytes([(len(table) > 64) << 4 | n]) + table for n, table in enumerate(tables)]
    last = len(tables) - 1
    components = bytes([3, 1, sampling, 0, 2, 0x11, min(1, last), 3, 0x11, last])
    frame = SOF1 if any(len(table) > 64 for table in tables) else SOF0
    return (
        SOI
        + _segment(DQT, b"".join(numbered))
        + _segment(frame, struct.pack("!BHH", 8, height, width) + components)
        + _segment(DHT, HUFFMAN)
        + restart
        + _segment(SOS, bytes([3, 1, 0x00, 2, 0x11, 3, 0x11, 0, 63, 0]))
    )


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack("!BBH", 0xFF, marker, len(body) + 2) + body
