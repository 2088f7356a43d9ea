"""Reads the config again, and applies what has changed: all that can change now, or nothing."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from trainrouterd.config import snapshots
from trainrouterd.config.changes import Changes, compare
from trainrouterd.config.checks import check
from trainrouterd.config.layers import Layers
from trainrouterd.config.loader import load
from trainrouterd.config.models import Config
from trainrouterd.config.snapshots import Snapshot
from trainrouterd.daemon.named_files import RENEWABLE, NamedFiles, read_files
from trainrouterd.daemon.trial import InForce, Trial
from trainrouterd.errors import SettingError, UserError
from trainrouterd.feature import Context
from trainrouterd.system import systemd
from trainrouterd.system.edges import monotonic

log = logging.getLogger(__name__)

MAX_TRIAL_S = 30 * 86400
RENEWALS = {
    "identity": "trust: new certificates or revocations",
    "token": "http: a new token",
    "lines": "position: new line files",
}

Step = tuple[Config | NamedFiles, str, Any]


class Read(NamedTuple):
    changes: Changes
    files: NamedFiles
    layers: Layers
    snapshot: Snapshot


class Reloader:
    def __init__(
        self, context: Context, path: Path, files: NamedFiles, in_force: Snapshot, trial: Trial
    ) -> None:
        self._config, self._hooks = context.config, context.reload_hooks
        self._path, self._files, self._trial = path, files, trial
        self._in_force = trial.gone_back_to or InForce(in_force)
        self._reloading, self.hung_up = asyncio.Lock(), asyncio.Event()
        self._trial_changed = asyncio.Event()
        self._refusal: str | None = None
        self._needs_restart: list[str] = []
        if trial.undone:
            log.warning("%s", self._undone())

    def describe(self) -> dict[str, Any]:
        due = self._trial.due
        return {
            "config_problem": self._refusal or (self._undone() if self._trial.undone else None),
            "needs_restart": self._needs_restart,
            "confirm_within_s": due and max(0.0, round(due - monotonic(), 1)),
            "undone": self._trial.undone,
        }

    def _undone(self) -> str:
        return (
            f"{', '.join(self._trial.undone)}: not confirmed, so the last good settings are in"
            " force; correct it and reload, or try it again with `reload --confirm-within`"
        )

    async def reload_on_hangup(self) -> None:
        while await self.hung_up.wait():
            self.hung_up.clear()
            with suppress(UserError):
                await self.reload()

    async def try_out(self, request: dict[str, Any]) -> dict[str, Any]:
        period_s = request.get("confirm_within_s")
        if not isinstance(period_s, int | float) or not 1 <= period_s <= MAX_TRIAL_S:
            raise UserError("the time in which to confirm must be from 1 s to 30 days")
        return await self.reload(period_s)

    async def reload(self, trial_s: float | None = None) -> dict[str, Any]:
        async with self._reloading:
            systemd.notify("RELOADING=1")
            try:
                applied = await (self._try(trial_s) if trial_s else self._take_files())
            except UserError as error:
                self._refusal = str(error)
                log.error("nothing is reloaded: %s", error)
                raise UserError(f"{error}\nNothing has changed.") from None
            finally:
                systemd.notify("READY=1")
                self._trial_changed.set()
        self._refusal = None
        log.info("reloaded: %s", "; ".join(applied) or "nothing has changed")
        if self._needs_restart:
            log.warning("waiting for a restart: %s", "; ".join(self._needs_restart))
        result: dict[str, Any] = {"applied": applied, "needs_restart": self._needs_restart}
        if self._trial.due:
            result["confirm_within_s"] = self.describe()["confirm_within_s"]
        return result

    async def _take_files(self) -> list[str]:
        """During a trial, they join it."""
        if await asyncio.to_thread(self._trial.is_unchanged_since_undone):
            raise UserError(self._undone())
        applied = self._apply(await asyncio.to_thread(self._read))
        if self._trial.last_good and not self._trial.due:
            await asyncio.to_thread(self._trial.end_anyhow)
        return applied

    async def _try(self, period_s: float) -> list[str]:
        read = await asyncio.to_thread(self._read)
        if any(change.startswith("state_dir:") for change in read.changes.needs_restart):
            raise UserError("a new state_dir cannot be tried, since the way back is kept there")
        before = await asyncio.to_thread(self._trial.begin, self._in_force, read.snapshot, period_s)
        try:
            return self._apply(read)
        except UserError:
            await asyncio.to_thread(self._trial.restore, before)
            raise

    async def confirm(self) -> dict[str, list[str]]:
        async with self._reloading:
            if not self._trial.due:
                late = f"it is too late: {self._undone()}"
                raise UserError(late if self._trial.undone else "no settings are on trial")
            await asyncio.to_thread(self._trial.end)
        log.info("the new settings are confirmed")
        return {"needs_restart": self._needs_restart}

    async def undo_when_due(self) -> bool:
        """Wait for a trial to run out, and go back. Returns False if that takes a restart."""
        while True:
            self._trial_changed.clear()
            async with self._reloading:
                if (due := self._trial.due) and monotonic() >= due:
                    return await self._undo()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._trial_changed.wait(), due and due - monotonic())

    async def _undo(self) -> bool:
        await asyncio.to_thread(self._trial.undo, "the new ones were not confirmed in time")
        try:
            applied = self._apply(await asyncio.to_thread(self._read, self._trial.last_good))
        except UserError:
            return False
        self._refusal, self._in_force = None, self._trial.gone_back_to or self._in_force
        log.info("undone: %s", "; ".join(applied + self._needs_restart) or "nothing had changed")
        return not self._needs_restart

    def _read(self, instead_of_disk: Snapshot | None = None) -> Read:
        with snapshots.taking(instead_of_disk) as snapshot:
            config, layers = load(self._path)
            if instead_of_disk:
                config = self._trial.without_untried(config)
            changes = compare(self._config, config)
            if faults := list(check(changes.config)):
                until = f"That is so until a restart, for {'; '.join(changes.needs_restart)}"
                raise UserError(f"{layers.error(faults)}\n{until}")
            try:
                return Read(changes, read_files(changes.config, only=RENEWABLE), layers, snapshot)
            except SettingError as fault:
                raise layers.error([fault]) from None

    def _apply(self, read: Read) -> list[str]:
        """All of it, or none."""
        changes, files, layers, snapshot = read
        if files.identity and self._files.identity:
            files.identity = files.identity.with_lists(self._files.identity.lists.values())
        tables = {change.replace(":", ".").partition(".")[0] for change in changes.applied}
        renewed = [n for n in RENEWALS if getattr(files, n) != getattr(self._files, n)]
        steps: list[Step] = [(self._config, name, getattr(changes.config, name)) for name in tables]
        steps += [(self._files, name, getattr(files, name)) for name in [*renewed, "tls"]]
        undo = [(holder, name, getattr(holder, name)) for holder, name, _ in steps]
        try:
            self._set(steps)
        except SettingError as fault:
            self._set(undo)
            raise layers.error([fault]) from None
        self._needs_restart = changes.needs_restart
        self._in_force = self._in_force.after(snapshot, is_whole=not changes.needs_restart)
        return changes.applied + [RENEWALS[name] for name in renewed]

    def _set(self, steps: list[Step]) -> None:
        before = [hook.settings() for hook in self._hooks]
        for holder, name, value in steps:
            setattr(holder, name, value)
        for hook, old in zip(self._hooks, before, strict=True):
            # Not by equality, which would miss a new order of the classes.
            if list(map(id, hook.settings())) != list(map(id, old)):
                hook.apply()
