"""Takes a calling port's datagrams to a router by TCP, for as long as UDP does not reach it.

It works beneath the links, in the car that has the medium, so a link keeps its keys when it moves,
and a borrowed medium moves too.

- A handshake shows that a link is missing or down. Only then do we ask whether UDP passes.
- We ask with a knock, from a socket of its own, which the listener answers.
- UDP must still be silent once TCP has answered. A tunnel silences both, and frees both.
"""

import asyncio
import logging
import math
from contextlib import closing

from trainrouterd.fastpath.core import MediumPort, TcpSockets
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.link import wire
from trainrouterd.ritp.media.asking import ask
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.ritp.media.tcp import tls
from trainrouterd.ritp.media.tcp.connection import TICK_S, Connection, Poll, address_of, new_socket
from trainrouterd.system.edges import edge, monotonic, random_bytes
from trainrouterd.system.streams import reason_of
from trainrouterd.system.tasks import in_background

log = logging.getLogger(__name__)

KNOCKS, KNOCK_S = 3, 0.5
DIAL_S, FIRST_REST_S, MAX_REST_S = 4.0, 0.5, 4.0
CALLING_S = 6.0  # more than lies between an unhurried medium's calls
SILENCE_S = 3.0  # after which TCP has backed off so far that a new connection is quicker
TRY_UDP_S, MAX_TRY_UDP_S = 10.0, 600.0
RELAPSE_S = 60.0
LINGER_S = 2.0


class Fallback:
    def __init__(self, medium: OwnMedium, port: MediumPort, poll: Poll) -> None:
        self._medium, self._poll = medium, poll
        self._sockets = port.tcp_sockets = TcpSockets(is_listening=False)
        self._called_at: dict[Endpoint, float] = {}
        self._tasks: dict[Endpoint, asyncio.Task[None]] = {}
        self._returned_at, self._try_udp_s = -math.inf, TRY_UDP_S
        self.in_use: set[Endpoint] = set()
        """The routers that it reaches by TCP."""
        self.problems: dict[Endpoint, str] = {}
        self._watching = in_background(self._watch())

    def close(self) -> None:
        for task in (self._watching, *self._tasks.values()):
            task.cancel()

    @edge
    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            for remote in self._sockets.take_called():
                self._called_at[remote] = monotonic()
                if remote not in self._tasks:
                    self._tasks[remote] = in_background(self._look_after(remote))

    async def _look_after(self, remote: Endpoint) -> None:
        rest_s = FIRST_REST_S
        try:
            while monotonic() < self._called_at[remote] + CALLING_S and not self._medium.bar:
                if await self._knock(remote):
                    self.problems.pop(remote, None)
                else:
                    await self._dial(remote)
                rest_s = min(2 * rest_s, MAX_REST_S) if remote in self.problems else FIRST_REST_S
                await asyncio.sleep(rest_s)
        finally:
            del self._tasks[remote], self._called_at[remote]
            self.problems.pop(remote, None)

    async def _knock(self, remote: Endpoint, times: int = KNOCKS, wait_s: float = KNOCK_S) -> bool:
        number = random_bytes(wire.ATTEMPT_BYTES)
        answer = await ask(self._medium, remote, wire.wrap(number, wire.KNOCK), wait_s, times)
        return answer == wire.wrap(number, wire.KNOCK_ANSWER)

    async def _dial(self, remote: Endpoint) -> None:
        settings, began = self._medium.settings, monotonic()
        try:
            with new_socket(settings.interface) as tcp:
                async with asyncio.timeout(DIAL_S):
                    to = address_of(remote, settings.tcp_port)
                    await asyncio.get_running_loop().sock_connect(tcp, to)
                    await tls.call(tcp, self._medium.host_name_of(remote))
                self.problems.pop(remote, None)
                with closing(Connection(tcp, remote, self._poll)) as connection:
                    wait_s = min(KNOCK_S, max(KNOCK_S / 5, monotonic() - began))
                    if not await self._knock(remote, wait_s=wait_s):
                        await self._use(remote, connection)
                    self._medium.quota.add(connection.extra_bytes())
        except OSError as error:
            reason = "no answer" if isinstance(error, TimeoutError) else reason_of(error)
            self.problems[remote] = f"TCP port {settings.tcp_port}: {reason}"

    async def _use(self, remote: Endpoint, connection: Connection) -> None:
        """Where UDP keeps failing just after it has passed a knock, we stay longer each time."""
        is_relapse = monotonic() < self._returned_at + RELAPSE_S
        self._try_udp_s = min(2 * self._try_udp_s, MAX_TRY_UDP_S) if is_relapse else TRY_UDP_S
        log.info("medium %s reaches %s by TCP, since UDP does not pass", self._medium.name, remote)
        self._sockets.add(connection.stream)
        self.in_use.add(remote)
        self._medium.note_new_way()
        knocking = in_background(self._wait_for_udp(remote))
        try:
            while await connection.tick() and not knocking.done() and not self._medium.bar:
                self._medium.quota.add(connection.extra_bytes())
                if self._called_at[remote] > connection.heard_at + SILENCE_S:
                    break
        finally:
            has_udp = knocking.done()
            knocking.cancel()
            self._sockets.remove(connection.stream)
            self.in_use.remove(remote)
        self._medium.note_new_way()
        if has_udp:
            log.info("medium %s reaches %s by UDP again", self._medium.name, remote)
            self._returned_at = monotonic()
            await asyncio.sleep(LINGER_S)

    async def _wait_for_udp(self, remote: Endpoint) -> None:
        while True:
            await asyncio.sleep(self._try_udp_s)
            if await self._knock(remote, 1, DIAL_S):
                return
