"""One inter-car port's interface and socket."""

import logging

from trainrouterd.errors import SettingError
from trainrouterd.formation.hello import Side
from trainrouterd.system import interfaces
from trainrouterd.system.udp import PortSocket

log = logging.getLogger(__name__)


class Cable:
    def __init__(self, name: str, side: Side, socket: PortSocket) -> None:
        self.name = name
        self._side = side
        self.socket = socket
        self.interface: interfaces.Interface | None = None
        # Duplicate address detection would hold up a new coupling for a second or two.
        check = interfaces.setting("ipv6", name, "accept_dad")
        self._no_address_check = interfaces.Override(check, "0", "coupling may be slow")

    def follow_interface(self) -> None:
        before, self.interface = self.interface, interfaces.look_up(self.name)
        number = self.interface.number if self.interface else None
        try:
            self.socket.follow(self.name, number)
        except OSError as error:
            raise SettingError(
                ("formation", str(self._side)),
                f"cannot open its socket: {error.strerror}; is IPv6 on, and formation.port free?",
            ) from None
        if not self.interface:
            log.warning("the %s port waits for an interface named %s", self._side, self.name)
        elif not before or before.number != number:
            self._no_address_check.apply()

    def close(self) -> None:
        self.socket.close()
        self._no_address_check.undo()
