"""Asks ModemManager over the system bus. It may be absent, hang or restart at any time.

Every call here must be allowed in systemd/trainrouterd.dbus.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jeepney import DBusAddress, MatchRule, MessageFlag, MessageType, message_bus, new_method_call
from jeepney.io.asyncio import DBusRouter, open_dbus_router
from jeepney.io.common import RouterClosed

from trainrouterd.modems import readings
from trainrouterd.modems.readings import BEARER, MODEM, Modem, Properties
from trainrouterd.system.edges import edge
from trainrouterd.system.streams import reason_of

log = logging.getLogger(__name__)

NAME, ROOT = "org.freedesktop.ModemManager1", "/org/freedesktop/ModemManager1"
PROPERTIES = "org.freedesktop.DBus.Properties"
LOOK_S, RETRY_S, LEAST_REST_S = 2.0, 5.0, 0.2
ANSWER_S, ACTION_S = 3.0, 60.0
RECONNECT_S = 5.0  # in which NetworkManager, if it is in charge, connects again by itself
MAX_BEARERS = 8

ABSENT = "ModemManager is not running"
NOT_ALLOWED = "this user may not ask that of ModemManager; install our D-Bus and polkit files"
ERRORS = dict.fromkeys(("ServiceUnknown", "NameHasNoOwner"), ABSENT)
ERRORS |= dict.fromkeys(("AccessDenied", "Unauthorized"), NOT_ALLOWED)


class CallError(Exception):
    """With the reason, for people."""


class Manager:
    def __init__(self, on_look: Callable[[], None], is_ours: Callable[[Modem], bool]) -> None:
        self._on_look, self._is_ours = on_look, is_ours
        self._router: DBusRouter | None = None
        self.modems: list[Modem] = []
        self.problem: str | None = ABSENT
        """Why `modems` says nothing."""
        self.refusals: dict[str, str] = {}
        """By a modem's path: why its signal or its cell is missing."""

    @edge
    async def run(self) -> None:
        while True:
            problem = ABSENT
            try:
                async with open_dbus_router("SYSTEM") as self._router:
                    await self._keep_looking(self._router)
            except (FileNotFoundError, ConnectionRefusedError):
                pass
            except Exception as error:  # the library raises many kinds, with no common base
                reason = reason_of(error) if isinstance(error, OSError) else str(error)
                problem = f"the system bus failed: {reason or 'it closed the connection'}"
            self._router = None
            self._settle([], problem)
            await asyncio.sleep(RETRY_S)

    async def _keep_looking(self, router: DBusRouter) -> None:
        """A change of network, which may be the start of roaming, is not waited for."""
        rule = MatchRule(type="signal", interface=PROPERTIES, path_namespace=ROOT)
        rule.add_arg_condition(0, f"{MODEM}.Modem3gpp")
        await asyncio.wait_for(router.send_and_get_reply(message_bus.AddMatch(rule)), ANSWER_S)
        with router.filter(rule) as changes:
            while True:
                try:
                    self._settle(await self._look(), None)
                except CallError as error:
                    self._settle([], str(error))
                await asyncio.sleep(LEAST_REST_S)
                with suppress(TimeoutError):
                    await asyncio.wait_for(changes.get(), LOOK_S)

    def _settle(self, modems: list[Modem], problem: str | None) -> None:
        if problem != self.problem:
            log.info("%s", problem or "ModemManager answers")
        self.modems, self.problem = modems, problem
        self._on_look()

    async def _call(
        self, path: str, interface: str, method: str, *body: Any, limit_s: float = ANSWER_S
    ) -> Any:
        """`body` begins with its signature. Raises `CallError`, or else the bus has failed."""
        if not self._router:
            raise CallError(ABSENT)
        call = new_method_call(DBusAddress(path, NAME, interface), method, *body[:1], body=body[1:])
        call.header.flags |= MessageFlag.no_auto_start
        try:
            reply = await asyncio.wait_for(self._router.send_and_get_reply(call), limit_s)
        except TimeoutError:
            raise CallError("ModemManager does not answer") from None
        if reply.header.message_type is MessageType.error:
            name = str(reply.header.fields.get(4, "")).rpartition(".")[2]
            raise CallError(
                ERRORS.get(name) or f"{method} failed: {reply.body[0] if reply.body else name}"
            )
        return reply.body[0] if reply.body else None

    async def _look(self) -> list[Modem]:
        objects = await self._call(ROOT, "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        self.refusals = {path: text for path, text in self.refusals.items() if path in objects}
        return [await self._look_at(path, each) for path, each in objects.items() if MODEM in each]

    async def _look_at(self, path: str, interfaces: Properties) -> Modem:
        bearers, location = {}, None
        for bearer in readings.bearer_paths(interfaces)[:MAX_BEARERS]:
            with suppress(CallError):  # it may have gone meanwhile
                bearers[bearer] = await self._call(bearer, PROPERTIES, "GetAll", "s", BEARER)
        modem = readings.read(path, interfaces, bearers, location)
        if not self._is_ours(modem) or modem.state not in readings.STATES[7:]:
            return modem
        signal, place = f"{MODEM}.Signal", f"{MODEM}.Location"
        try:
            if signal in interfaces and not readings.get(interfaces[signal], "Rate", int):
                await self._call(path, signal, "Setup", "u", round(LOOK_S))
            self.refusals.pop(path, None)
        except CallError as error:
            self.refusals[path] = str(error)
        with suppress(CallError):
            if place in interfaces and path not in self.refusals:
                location = await self._call(path, place, "GetLocation")
        return readings.read(path, interfaces, bearers, location)

    async def _act(self, path: str, interface: str, method: str) -> None:
        try:
            await self._call(path, interface, method, limit_s=ACTION_S)
        except (OSError, RouterClosed):
            raise CallError("the system bus failed") from None

    async def reconnect(self, bearer: str) -> None:
        await self._act(bearer, BEARER, "Disconnect")
        await asyncio.sleep(RECONNECT_S)
        try:
            await self._act(bearer, BEARER, "Connect")
        except CallError as error:
            if str(error) in ERRORS.values():  # any other means that someone has taken over
                raise

    async def reset(self, modem: Modem) -> None:
        await self._act(modem.path, MODEM, "Reset")
