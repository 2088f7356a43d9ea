"""A TCP connection that TLS has opened: gives it to the fast path, and keeps its queue short."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv6Address

from trainrouterd.fastpath.core import TcpSocket
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.quota import header_bytes
from trainrouterd.system.edges import monotonic
from trainrouterd.system.readers import Reader
from trainrouterd.system.udp import SO_SNDBUFFORCE

TICK_S = 0.25
IDLE_S = 90.0  # three times what lies between an idle metered link's probes
UNSENT_S, LEAST_UNSENT_BYTES = 0.04, 16_000
SEND_BUFFER = 8 << 20  # it is for what is in flight, and must never be what stops a write
MORE_THAN_UDPS_HEADER = 24
CONGESTION = b"cubic"  # BBR all but stops for 200 ms every 10 s, and control would wait

# Of tcp_info: bytes acknowledged, bytes received, segments out and in, and bytes sent
_INFO = struct.Struct("120xQQII56xQ")

Poll = Callable[[TcpSocket], object]


def new_socket(interface: str | None, kind: int = socket.SOCK_STREAM) -> socket.socket:
    made = socket.socket(socket.AF_INET6, kind | socket.SOCK_NONBLOCK)
    try:
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if interface:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        if kind == socket.SOCK_STREAM:
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except OSError:
        made.close()
        raise
    return made


def address_of(remote: Endpoint, port: int | None = None) -> tuple[str, int]:
    return str(IPv6Address(remote.address)), port or remote.port


class Connection:
    """The socket stays its maker's to close, after this."""

    def __init__(self, tcp: socket.socket, remote: Endpoint, poll: Poll) -> None:
        self._tcp, self._remote, self._poll = tcp, remote, poll
        self.stream = TcpSocket(tcp.fileno(), remote)
        self.stream.most_unsent = LEAST_UNSENT_BYTES
        with suppress(PermissionError):
            tcp.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER)
        with suppress(OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, CONGESTION)
        self.heard_at = self._ticked_at = monotonic()
        self._received = self._acknowledged = self._counted = 0
        self._reader: Reader | None = Reader(tcp.fileno(), self._read)

    def close(self) -> None:
        self.stream.fd = -1
        if self._reader:
            self._reader.close()
            self._reader = None

    def _read(self) -> None:
        self._poll(self.stream)
        if self.stream.is_broken:
            self.close()

    def _info(self) -> tuple[int, ...]:
        info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
        return _INFO.unpack(info.ljust(_INFO.size, b"\0"))

    async def tick(self) -> bool:
        """Wait a moment, and say whether it is still of use."""
        await asyncio.sleep(TICK_S)
        now, stream, acknowledged = monotonic(), self.stream, self._info()[0]
        bytes_per_s = (acknowledged - self._acknowledged) / (now - self._ticked_at)
        stream.most_unsent = max(LEAST_UNSENT_BYTES, round(UNSENT_S * bytes_per_s))
        stream.own_bytes //= 2
        if stream.received != self._received:
            self.heard_at = now
        self._received, self._acknowledged, self._ticked_at = stream.received, acknowledged, now
        return not stream.is_broken and now < self.heard_at + IDLE_S

    def extra_bytes(self) -> int:
        """Since the last call: the IP bytes beyond what its datagrams would have taken over UDP."""
        _, received, segments_out, segments_in, sent = self._info()
        stream, udp_header = self.stream, header_bytes(self._remote)
        total = (
            sent + received + (segments_out + segments_in) * (udp_header + MORE_THAN_UDPS_HEADER)
        )
        extra = total - stream.payload_bytes - (stream.sent + stream.received) * udp_header
        before, self._counted = self._counted, max(self._counted, extra)
        return self._counted - before
