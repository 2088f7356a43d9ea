"""UDP sockets for the fast path's ports."""

import logging
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Protocol

from trainrouterd.errors import Key, SettingError
from trainrouterd.system import interfaces
from trainrouterd.system.edges import edge
from trainrouterd.system.readers import Reader

log = logging.getLogger(__name__)

SO_SNDBUFFORCE = 32
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35
SO_MEMINFO = 55
IP_MTU_DISCOVER = 10
IP_PMTUDISC_DONT = 0
IP_RECVFRAGSIZE = 25
UDP_SEGMENT = 103
UDP_GRO = 104

BATCH = 32
SEND_BUFFER = 1 << 20
# A socket that serves several interfaces must outlast a stalled one's queue, or all would stall.
SHARED_SEND_BUFFER = 1 << 27
RECEIVE_BUFFER = 4 << 20
_MEMINFO = struct.Struct("32xI")  # SK_MEMINFO_DROPS is the ninth word


class SocketUser(Protocol):
    fd: int
    segmenting: bool


@dataclass(frozen=True)
class Options:
    segment: bool
    gro: bool
    address: bytes = bytes(16)
    port: int = 0
    listening: bool = False
    """Report the address that each datagram came to, so that the answer leaves from it."""


class PortSocket:
    """Keeps a port supplied with a socket. Sockets are disposable; the port lives on."""

    def __init__(self, port: SocketUser, options: Options, on_ready: Callable[[], object]) -> None:
        self._port = port
        self._options = options
        self._on_ready = on_ready
        self._socket: socket.socket | None = None
        self._reader: Reader | None = None
        self._interface: str | None = None
        self._interface_number: int | None = None
        self._earlier_drops = 0

    def follow(self, interface: str | None, number: int | None) -> None:
        """Be bound to an interface as it is now numbered; `number` is None while it is absent.

        A modem that comes back has its old name and a new number, and needs a new socket.
        """
        if self._socket and number == self._interface_number:
            return
        self.close()
        self._interface = interface
        if interface and number is None:
            return
        self._socket, self._interface_number = self._open(interface), number
        self._port.fd = self._socket.fileno()
        self._reader = Reader(self._port.fd, self._on_ready, self._replace)

    def _replace(self) -> None:
        """A socket that is aborted, as by `ss --kill`, also loses its interface."""
        self.close()
        try:
            self.follow(self._interface, self._interface_number)
        except OSError as error:  # the next change to any interface tries again
            log.warning("cannot replace a socket that failed: %s", error.strerror)

    def unserved(self) -> str | None:
        """Its interface, if that is there and has no socket."""
        found = interfaces.look_up(self._interface) if self._interface else None
        is_served = not found or (self._socket and found.number == self._interface_number)
        return None if is_served else self._interface

    def close(self) -> None:
        if self._socket and self._reader:
            self._earlier_drops = self.drops()
            self._reader.close()
            self._port.fd = -1
            self._socket.close()
            self._socket = None

    def drops(self) -> int:
        """Datagrams that the kernel dropped because we did not read them in time."""
        if not self._socket:
            return self._earlier_drops
        info = self._socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, _MEMINFO.size)
        return self._earlier_drops + int(_MEMINFO.unpack(info)[0])

    def _open(self, interface: str | None) -> socket.socket:
        options = self._options
        udp = new_socket()
        try:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, options.listening)
            udp.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT)
            udp.setsockopt(socket.IPPROTO_IP, IP_RECVFRAGSIZE, 1)
            udp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            _set_buffer(
                udp,
                SO_SNDBUFFORCE,
                socket.SO_SNDBUF,
                SEND_BUFFER if interface else SHARED_SEND_BUFFER,
            )
            _set_buffer(udp, SO_RCVBUFFORCE, socket.SO_RCVBUF, RECEIVE_BUFFER)
            self._port.segmenting = options.segment and offers(udp, UDP_SEGMENT, 0)
            if options.gro:
                offers(udp, UDP_GRO, 1)
            if interface:
                udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            udp.bind((str(IPv6Address(options.address)), options.port))
        except OSError:
            udp.close()
            raise
        return udp


@edge
def new_socket() -> socket.socket:
    return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


@edge
def duplicate(fd: int) -> socket.socket:
    return socket.fromfd(fd, socket.AF_INET6, socket.SOCK_DGRAM)


def _set_buffer(udp: socket.socket, forcing: int, plain: int, size: int) -> None:
    try:
        udp.setsockopt(socket.SOL_SOCKET, forcing, size)
    except PermissionError:
        udp.setsockopt(socket.SOL_SOCKET, plain, size)


def offers(udp: socket.socket, option: int, value: int) -> bool:
    with suppress(OSError):
        udp.setsockopt(socket.IPPROTO_UDP, option, value)
        return True
    return False


def datagram_socket(address: IPv4Address | IPv6Address) -> socket.socket:
    """A plain one of that address's family, for traffic that Python reads and writes itself."""
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    udp = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    _set_buffer(udp, SO_RCVBUFFORCE, socket.SO_RCVBUF, RECEIVE_BUFFER)
    return udp


@contextmanager
def receiving(
    address: IPv4Address | IPv6Address, port: int, key: Key, take: Callable[[bytes, str], None]
) -> Iterator[None]:
    """Call `take` with each datagram and its sender's address. `key` is blamed for a failure."""

    def read() -> None:
        with suppress(OSError):
            for _ in range(BATCH):
                data, sender = udp.recvfrom(1 << 16)
                take(data, sender[0].removeprefix("::ffff:"))

    with datagram_socket(address) as udp:
        try:
            udp.bind((str(address), port))
        except OSError as error:
            raise SettingError(key, f"cannot listen: {error.strerror}; choose another") from None
        with closing(Reader(udp.fileno(), read)):
            yield
