"""Web fetches with the kernel's TCP, each on a new connection."""

import selectors
import socket
import struct
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from time import monotonic

from netlab.namespaces import Namespaces
from netlab.traffic.workloads import FETCH_BYTES, FETCH_PATIENCE_S, REQUEST_BYTES

_SIZE = struct.Struct("!I")
_ZEROS = memoryview(bytes(max(FETCH_BYTES)))


class Fetches:
    """Both ends run on one thread. `ends` are the client, the server, and the server's address."""

    def __init__(
        self,
        stack: ExitStack,
        spaces: Namespaces,
        ends: tuple[str, str, str],
        protocol: int,
        sources: Sequence[str] = (),
    ) -> None:
        self._sources = sources  # the client's addresses, which it takes by turns
        self._spaces, self._client, self._protocol = spaces, ends[0], protocol
        self._ready = stack.enter_context(selectors.DefaultSelector())
        stack.callback(self._close_all)
        listener = spaces.socket(ends[1], socket.SOCK_STREAM, proto=protocol)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        listener.bind(("", 0))
        listener.listen(1024)
        self._server = ends[2], listener.getsockname()[1]
        self._wait(listener, selectors.EVENT_READ, self._accept)
        self._buffer, self._took_s = bytearray(len(_ZEROS)), dict[int, float]()

    def run(self, plan: list[tuple[float, int]], began: float) -> list[tuple[int, float, bool]]:
        """Each one's size, its time, and whether it finished."""
        self._plan = [(began + at, size) for at, size in plan]
        self._spaces.inside(self._client, self._run)
        return [
            (size, self._took_s.get(number, monotonic() - at), number in self._took_s)
            for number, (at, size) in enumerate(self._plan)
        ]

    def _run(self) -> None:
        to_come, end = deque(range(len(self._plan))), self._plan[-1][0] + FETCH_PATIENCE_S
        while len(self._took_s) < len(self._plan) and monotonic() < end:
            while to_come and self._plan[to_come[0]][0] <= monotonic():
                client = socket.socket(socket.AF_INET, socket.SOCK_STREAM, self._protocol)
                if self._sources:
                    client.bind((self._sources[to_come[0] % len(self._sources)], 0))
                self._wait(client, selectors.EVENT_WRITE, partial(self._ask, to_come.popleft()))
                client.connect_ex(self._server)
            due = self._plan[to_come[0]][0] if to_come else end
            for key, _ in self._ready.select(max(0, due - monotonic())):
                try:
                    key.data(key.fileobj)
                except BlockingIOError:
                    pass
                except OSError:
                    self._close(key.fileobj)

    def _wait(self, end: socket.socket, event: int, then: Callable[[socket.socket], None]) -> None:
        if end in self._ready.get_map():
            self._ready.modify(end, event, then)
        else:
            end.setblocking(False)
            self._ready.register(end, event, then)

    def _close(self, end: object) -> None:
        assert isinstance(end, socket.socket)
        self._ready.unregister(end)
        end.close()

    def _close_all(self) -> None:
        for key in list(self._ready.get_map().values()):
            with suppress(OSError):
                self._close(key.fileobj)

    # The client

    def _ask(self, number: int, client: socket.socket) -> None:
        size = self._plan[number][1]
        client.send(_SIZE.pack(size).ljust(REQUEST_BYTES))
        self._wait(client, selectors.EVENT_READ, partial(self._read, number, size))

    def _read(self, number: int, left: int, client: socket.socket) -> None:
        if (got := client.recv_into(self._buffer)) == left:
            self._took_s[number] = monotonic() - self._plan[number][0]
        if got in (0, left):
            self._close(client)
        else:
            self._wait(client, selectors.EVENT_READ, partial(self._read, number, left - got))

    # The server

    def _accept(self, listener: socket.socket) -> None:
        self._wait(listener.accept()[0], selectors.EVENT_READ, self._hear)

    def _hear(self, server: socket.socket) -> None:
        request = server.recv(REQUEST_BYTES)
        self._answer(_SIZE.unpack_from(request)[0] if request else 0, server)

    def _answer(self, left: int, server: socket.socket) -> None:
        if left := left - server.send(_ZEROS[:left]):
            self._wait(server, selectors.EVENT_WRITE, partial(self._answer, left))
        else:
            self._close(server)
