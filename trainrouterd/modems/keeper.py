"""Looks after the modem or WLAN card of one medium."""

import asyncio
import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from trainrouterd.modems import witness, wlan
from trainrouterd.modems.manager import CallError, Manager
from trainrouterd.modems.readings import Modem
from trainrouterd.modems.recovery import Recovery, Remedy
from trainrouterd.ritp.media import power
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.ritp.media.signal import NO_ACCESS_POINT, Signal
from trainrouterd.system import interfaces
from trainrouterd.system.edges import edge, monotonic, wall_time

log = logging.getLogger(__name__)

TICK_S = 1.0
REMEMBERED_S = 300.0  # for which a roaming modem is taken to roam on, while nothing says
QUESTIONS = 4  # to the witness, within the time after which a modem counts as hung
INTRODUCTIONS = 3  # to a new witness, before we give it up
VANISHED = "the modem has stopped answering ModemManager"


class Keeper:
    def __init__(self, medium: OwnMedium, others: Iterable[OwnMedium], manager: Manager) -> None:
        self._medium, self._manager = medium, manager
        self._others = [each for each in others if each is not medium]
        self._modem: Modem | None = None
        self._has_had_modem = self._gives_strength = self._is_wlan = False
        self._roamed_at = self._witnessed_at = self._asked_at = -math.inf
        self._witnesses: tuple[IPv4Address | IPv6Address, ...] = ()
        self._is_witness_proved, self._introductions = False, 0
        self._recovery = Recovery(monotonic())
        self._remedies = 0
        self._last_remedy: dict[str, Any] | None = None

    def has(self, modem: Modem) -> bool:
        name = self._medium.settings.interface
        return bool(name and modem.interfaces & {name, interfaces.main_name(name)})

    def follow_manager(self) -> None:
        medium, now = self._medium, monotonic()
        self._modem = modem = next(filter(self.has, self._manager.modems), None)
        self._has_had_modem |= bool(modem)
        self._gives_strength |= bool(modem and modem.signal.strength_dbm is not None)
        if not self._is_wlan:
            trouble = modem.trouble if modem else VANISHED if self._has_vanished else None
            self._report(modem.signal if modem else None, trouble)
        if modem and modem.signal.roaming is not None:
            self._roamed_at = now if modem.signal.roaming else -math.inf
        elif modem and self._roamed_at > -math.inf:  # a tunnel abroad ends abroad
            self._roamed_at = now
        medium.follow_roaming(now < self._roamed_at + REMEMBERED_S)

    @property
    def _has_vanished(self) -> bool:
        """A medium that has `down` may have been switched off on purpose."""
        is_missing = self._has_had_modem and not self._modem and not self._manager.problem
        return is_missing and not self._medium.settings.down

    def _report(self, signal: Signal | None, trouble: str | None) -> None:
        medium = self._medium
        if trouble != medium.trouble and (trouble or signal):
            log.info("medium %s: %s", medium.name, trouble or "it is connected")
        is_back = medium.trouble and not trouble
        medium.signal, medium.trouble = signal, trouble
        if is_back:
            medium.note_new_way()

    @edge
    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            await self._look_at_wlan()
            if (hung_after_s := self._medium.settings.hung_after) < math.inf:
                await self._ask_witness(hung_after_s)
                heard_at = max(self._medium.heard_at, self._witnessed_at)
                remedies = self._possible_remedies(hung_after_s)
                if remedy := self._recovery.review(monotonic(), heard_at, hung_after_s, remedies):
                    await self._apply(remedy)

    async def _look_at_wlan(self) -> None:
        name, was_wlan = self._medium.settings.interface, self._is_wlan
        self._is_wlan = bool(name and wlan.is_wlan(name))
        signal = trouble = None
        if name and self._is_wlan:
            with suppress(OSError, KeyError, ValueError):
                signal = await asyncio.to_thread(wlan.look, name)
                trouble = None if signal else NO_ACCESS_POINT
        if self._is_wlan or was_wlan:
            self._report(signal, trouble)

    # A modem that has hung

    @property
    def _should_carry(self) -> bool:
        """A strength that goes missing is a tunnel, which the percentage is slow to show."""
        if not (modem := self._modem) or modem.trouble or self._medium.bar:
            return False
        has_gone = self._gives_strength and modem.signal.strength_dbm is None
        return modem.has_good_signal and not has_gone

    async def _ask_witness(self, hung_after_s: float) -> None:
        """The carrier's name server counts once it has answered: a private network's may never."""
        given, now = self._medium.settings.witness, monotonic()
        if not self._modem or not self._should_carry:
            return
        if (servers := (given,) if given else self._modem.name_servers) != self._witnesses:
            self._witnesses, self._introductions = servers, 0
            self._is_witness_proved = bool(given)
        is_new = not self._is_witness_proved and self._introductions < INTRODUCTIONS
        quiet_s = now - max(self._medium.heard_at, self._witnessed_at)
        if (
            is_new or quiet_s > hung_after_s / 2
        ) and now > self._asked_at + hung_after_s / 2 / QUESTIONS:
            self._asked_at, self._introductions = now, self._introductions + 1
            if await witness.answers(self._medium, servers):
                self._witnessed_at, self._is_witness_proved = monotonic(), True

    def _ground_answers_another(self, within_s: float) -> bool:
        """Whether a medium that calls only routers which we call too has just been answered."""
        ours = self._medium.settings.connect
        addresses = {target for several in ours.values() for target in several}
        return any(
            monotonic() < other.heard_at + within_s
            and all(
                (name and name in ours) or addresses.intersection(targets)
                for name, targets in other.settings.connect.items()
            )
            for other in self._others
        )

    def _possible_remedies(self, hung_after_s: float) -> list[Remedy]:
        command = [Remedy.COMMAND] * bool(self._medium.settings.hung_command)
        if self._has_vanished:
            return command
        is_to_blame = self._is_witness_proved or self._ground_answers_another(hung_after_s / 2)
        return [Remedy.RECONNECT, Remedy.RESET, *command] * (self._should_carry and is_to_blame)

    async def _apply(self, remedy: Remedy) -> None:
        medium, modem, problem = self._medium, self._modem, None
        log.warning("the modem of %s seems to have hung; trying a %s", medium.name, remedy)
        self._remedies += 1
        self._last_remedy = {"remedy": str(remedy), "time": wall_time(), "problem": None}
        try:
            if remedy is Remedy.COMMAND and medium.settings.hung_command:
                problem = await power.run(medium.settings.hung_command)
            elif remedy is Remedy.RESET and modem:
                await self._manager.reset(modem)
            elif modem:
                ours = [b for b, name in modem.bearers.items() if name == medium.settings.interface]
                for bearer in ours or modem.bearers:
                    await self._manager.reconnect(bearer)
        except CallError as error:
            problem = str(error)
        if problem:
            self._last_remedy["problem"] = problem
            log.warning("the %s of %s has failed: %s", remedy, medium.name, problem)

    def describe(self) -> dict[str, Any]:
        medium, modem, manager = self._medium, self._modem, self._manager
        kind = "wlan" if self._is_wlan else "cellular" if self._has_had_modem else None
        state = modem.state if modem else None
        if self._is_wlan:
            state = "connected" if medium.signal else "searching" if medium.trouble else None
        unknown = manager.refusals.get(modem.path) if modem else manager.problem
        if not modem and not self._has_had_modem:
            unknown = unknown or "ModemManager has no modem with that interface"
        return {
            "medium": medium.name,
            "interface": medium.settings.interface,
            "kind": kind,
            "model": modem and modem.model,
            "state": state,
            **(medium.signal or Signal())._asdict(),
            "quality_percent": modem and modem.quality_percent,
            "problem": medium.trouble or medium.bar,
            "unknown_because": None if self._is_wlan else unknown,
            "minds_roaming": medium.settings.minds_roaming,
            "remedies": self._remedies,
            "last_remedy": self._last_remedy,
        }
