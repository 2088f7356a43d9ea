"""One inter-car cable: its interface, its socket, and how it stands."""

import logging
import math
from functools import partial
from typing import Any

from trainrouterd.errors import SettingError
from trainrouterd.fastpath.core import CablePort, Pipeline
from trainrouterd.formation import warnings
from trainrouterd.formation.discovery import HOLD_S, Discovery
from trainrouterd.formation.health import STATES, Trouble
from trainrouterd.formation.hello import Side
from trainrouterd.formation.tables import port_on
from trainrouterd.system import interfaces
from trainrouterd.system.udp import Options, PortSocket

log = logging.getLogger(__name__)

SETTLING_S = 1.0  # two cables never come up at the same moment


class _SocketUser:
    """Other threads send on a cable's socket too, so it is not simply swapped."""

    def __init__(self, port: CablePort) -> None:
        self._port = port

    @property
    def fd(self) -> int:
        return self._port.fd

    @fd.setter
    def fd(self, fd: int) -> None:
        self._port.use_socket(fd)

    @property
    def segmenting(self) -> bool:
        return self._port.segmenting

    @segmenting.setter
    def segmenting(self, segmenting: bool) -> None:
        self._port.segmenting = segmenting


class Cable:
    def __init__(
        self, name: str, side: Side, index: int, pipeline: Pipeline, options: Options
    ) -> None:
        self.name, self.side, self.index = name, side, index
        self.port = port_on(pipeline, side).cables[index]
        self.socket = PortSocket(_SocketUser(self.port), options, partial(pipeline.poll, self.port))
        self.interface: interfaces.Interface | None = None
        self.lasting_trouble: Trouble | None = None
        self._troubled_at = math.inf
        # Duplicate address detection would hold up a new coupling for a second or two.
        check = interfaces.setting("ipv6", name, "accept_dad")
        self._no_address_check = interfaces.Override(check, "0", "coupling may be slow")

    @property
    def mtu(self) -> int | None:
        """None while it has no carrier."""
        return self.interface.mtu if self.interface and self.interface.carrier else None

    def follow_interface(self) -> None:
        before, self.interface = self.interface, interfaces.look_up(self.name)
        number = self.interface.number if self.interface else None
        try:
            self.socket.follow(self.name, number)
        except OSError as error:
            raise SettingError(
                ("formation", str(self.side)),
                f"cannot open its socket: {error.strerror}; is IPv6 on, and formation.port free?",
            ) from None
        if not self.interface:
            log.warning("the %s port waits for an interface named %s", self.side, self.name)
        elif not before or before.number != number:
            self._no_address_check.apply()

    def close(self) -> None:
        self.socket.close()
        self._no_address_check.undo()

    def state(self, discovery: Discovery, now: float) -> str:
        hearing, neighbour = discovery.hearing[self.side], discovery.neighbours.get(self.side)
        heard = hearing.cables.get(self.index)
        is_recent = heard and now < heard.at + HOLD_S
        if not self.interface:
            return "missing"
        if not self.interface.carrier:
            return "no carrier"
        if not neighbour:
            return "no neighbour"
        if heard and heard.port != hearing.neighbour:
            return "other neighbour" if is_recent else "silent"
        if not (neighbour.hello and neighbour.hello.takes_numbered):
            return "up" if is_recent or self.index == hearing.followed else "silent"
        if not self.port.is_heard:
            return "silent"
        return "up" if self.port.hears_us else "one way"

    def trouble(self, discovery: Discovery, now: float) -> Trouble | None:
        """For one of two cables. At the end of the train, neither has anything to do."""
        state = self.state(discovery, now)
        if state not in STATES or self.side not in discovery.neighbours:
            return None
        return Trouble(self.side, self.name, state)

    def follow_trouble(self, discovery: Discovery, now: float) -> None:
        if not (trouble := self.trouble(discovery, now)):
            if self.lasting_trouble and self.side in discovery.neighbours:
                log.info("the cable %s works again", self.name)
            self.lasting_trouble, self._troubled_at = None, math.inf
            return
        self._troubled_at = min(self._troubled_at, now)
        if trouble != self.lasting_trouble and now > self._troubled_at + SETTLING_S:
            log.warning("%s", warnings.cable(trouble))
            self.lasting_trouble = trouble

    def describe(self, discovery: Discovery, now: float) -> dict[str, Any]:
        state = self.state(discovery, now)
        return {"interface": self.name, "state": state, "silences": self.port.silences}
