"""Receives one sensor's datagrams, so that neither it nor a stranger can crowd anything out."""

import ctypes
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address
from time import monotonic

from trainrouterd.config.values import SocketAddress
from trainrouterd.crossing.clocks import Backlog
from trainrouterd.errors import Key, SettingError
from trainrouterd.system import udp
from trainrouterd.system.readers import Reader

TURN_S = 0.001  # then packets, and the other sensors, have theirs
SO_ATTACH_FILTER = 26
_SOURCE_ADDRESS = -0x100000 + 12  # SKF_NET_OFF, then the field's place in an IPv4 header
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_INSTRUCTION = struct.Struct("=HBBI")
_TIMESPEC = struct.Struct("@ll")
_DROPS = struct.Struct("32xI")


class Datagrams:
    """`take` gets each datagram, and when it reached the socket."""

    def __init__(
        self,
        where: SocketAddress,
        key: Key,
        sensor: IPv4Address,
        take: Callable[[bytes, float], None],
    ) -> None:
        self._take, self._backlog, self._strays = take, Backlog(), 0
        self._socket = udp.datagram_socket(where.address)
        try:
            self.admit(sensor)
            self._socket.setsockopt(socket.SOL_SOCKET, udp.SO_TIMESTAMPNS, 1)
            self._socket.bind((str(where.address), where.port))
        except OSError as error:
            self._socket.close()
            raise SettingError(key, f"cannot listen: {error.strerror}; choose another") from None
        self._reader = Reader(self._socket.fileno(), self._read)

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def admit(self, sensor: IPv4Address) -> None:
        """The kernel drops the others' datagrams, so they take no room in the socket's buffer."""
        program = [
            (_LOAD, 0, 0, _SOURCE_ADDRESS & 0xFFFFFFFF),
            (_JUMP_IF_EQUAL, 0, 1, int(sensor)),
            (_RETURN, 0, 0, 0xFFFFFFFF),
            (_RETURN, 0, 0, 0),
        ]
        code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*each) for each in program))
        described = struct.pack("@HP", len(program), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, described)
        self._sensor = str(sensor)

    @property
    def refused(self) -> int:
        """Strangers' datagrams, and any for which the buffer had no room."""
        info = self._socket.getsockopt(socket.SOL_SOCKET, udp.SO_MEMINFO, _DROPS.size)
        return self._strays + int(_DROPS.unpack(info)[0])

    def _read(self) -> None:
        until = monotonic() + TURN_S
        with suppress(OSError):
            while (now := monotonic()) < until:
                data, notes, _, sender = self._socket.recvmsg(1 << 16, 64)
                if sender[0].removeprefix("::ffff:") != self._sensor:
                    self._strays += 1
                    continue
                # The kernel stamps by the wall clock, so only the differences can be trusted.
                seconds, nanoseconds = _TIMESPEC.unpack(notes[0][2])
                self._take(data, now - self._backlog.waited_s(seconds + nanoseconds / 1e9, now))
