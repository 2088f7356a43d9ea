"""Settings on trial, and the last good ones to go back to. The record outlasts a restart.

- The record is on disk before the new settings take effect.
- A restart goes on with the trial, so keys that need one can be tried. No wall clock is trusted, so
  a reboot starts the time again. A second reboot ends the trial.
- The daemon cannot change the operator's files. So once it has gone back, it keeps to its own
  copies for as long as those files stay as they are.
- Good means that it has run. A key that was reloaded, but waits for a restart, has not.
"""

import logging
import zlib
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from time import monotonic
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from trainrouterd.config import snapshots
from trainrouterd.config.changes import compare
from trainrouterd.config.layers import Layers
from trainrouterd.config.loader import load
from trainrouterd.config.models import Config
from trainrouterd.config.snapshots import Snapshot
from trainrouterd.errors import UserError
from trainrouterd.system import disk

log = logging.getLogger(__name__)

FILE_NAME = "trial.json"


class InForce(NamedTuple):
    """The files that the running settings came from."""

    latest: Snapshot
    last_whole: Snapshot | None = None
    """If keys in `latest` wait for a restart: the files that have those keys' running values."""

    def after(self, taken: Snapshot, *, is_whole: bool) -> "InForce":
        return InForce(self.latest | taken, None if is_whole else self.last_whole or self.latest)


class Record(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", defer_build=True)

    version: Literal[1] = 1
    last_good: Snapshot
    last_whole: Snapshot | None = None
    tried: list[Path]
    period_s: float
    boot: str
    due: float
    """On that boot's monotonic clock."""
    has_rebooted: bool = False
    undone: dict[Path, str] | None = None
    """Once we have gone back: the hash of each file that differed from the last good."""


class Trial:
    def __init__(self, config_path: Path) -> None:
        self._config_path = config_path.absolute()
        self.path = _state_dir_in(self._config_path) / FILE_NAME
        self._record: Record | None = None

    @property
    def due(self) -> float | None:
        """When the settings in force are undone, if they are on trial."""
        return self._record.due if self._record and self._record.undone is None else None

    @property
    def last_good(self) -> Snapshot | None:
        return self._record.last_good if self._record else None

    @property
    def gone_back_to(self) -> InForce | None:
        record = self._record
        if not record or record.undone is None:
            return None
        return InForce(record.last_good, record.last_whole)

    def without_untried(self, config: Config) -> Config:
        """Once we have gone back: the settings from the last good files, as they had run."""
        if not (good := self.gone_back_to) or not good.last_whole:
            return config
        with snapshots.taking(good.last_whole):
            return compare(load(self._config_path)[0], config).config

    @property
    def undone(self) -> list[str]:
        """The files that we do not follow."""
        return sorted(map(str, self._record.undone or ())) if self._record else []

    def is_unchanged_since_undone(self) -> bool:
        undone = self._record.undone if self._record else None
        return bool(undone and all(_hash_of(path) == old for path, old in undone.items()))

    def resume(self) -> None:
        """Take up what an earlier run left."""
        try:
            record = Record.model_validate_json(self.path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return
        except (OSError, ValueError):
            log.warning("cannot read %s, so no trial of settings can be undone", self.path)
            return
        if self._config_path not in record.last_good:
            return
        self._record, boot = record, _boot()
        if record.undone is not None:
            if not self.is_unchanged_since_undone():
                self.end_anyhow()
        elif record.boot == boot:
            if monotonic() >= record.due:
                self.undo("they were not confirmed in time")
        elif record.has_rebooted:
            self.undo("the box has rebooted twice")
        else:
            again = {"boot": boot, "due": monotonic() + record.period_s, "has_rebooted": True}
            try:
                self._save(record.model_copy(update=again))
            except UserError as error:
                self.undo(str(error))

    def begin(self, in_force: InForce, tried: Snapshot, period_s: float) -> Record | None:
        """A trial within a trial goes back to the same settings. Returns what `restore` takes."""
        before, due = self._record, monotonic() + period_s
        good, whole = (before.last_good, before.last_whole) if before else in_force
        self._save(
            Record(
                last_good=good,
                last_whole=whole,
                tried=[*tried],
                period_s=period_s,
                boot=_boot(),
                due=due,
            )
        )
        return before

    def restore(self, before: Record | None) -> None:
        if before:
            self._save(before)
        else:
            self.end()

    def undo(self, why: str) -> None:
        assert self._record
        log.warning("going back to the last good settings: %s", why)
        latest, whole = self._record.last_good, self._record.last_whole
        good = {  # a file with a key that never ran differs from what we run, whatever it holds
            path: sha256(zlib.decompress(data)).hexdigest()
            for path, data in latest.items()
            if not whole or whole.get(path) == data
        }
        now = {path: _hash_of(path) for path in {*latest, *self._record.tried}}
        self._record.undone = {path: each for path, each in now.items() if each != good.get(path)}
        with suppress(UserError):  # the record on disk is overdue, which says the same
            self._save(self._record)

    def end(self) -> None:
        if self._record:
            try:
                self.path.unlink(missing_ok=True)
                disk.sync(self.path.parent)
            except FileNotFoundError:
                pass
            except OSError as error:
                raise UserError(f"cannot remove {self.path}: {error.strerror}") from None
        self._record = None

    def end_anyhow(self) -> None:
        with suppress(UserError):
            self.end()
        self._record = None

    def _save(self, record: Record) -> None:
        disk.replace(self.path, record.model_dump_json().encode(), mode=0o600)
        self._record = record


def _boot() -> str:
    try:
        return disk.BOOT_ID.read_text().strip()
    except OSError as error:
        raise UserError(f"cannot read {disk.BOOT_ID}: {error.strerror}") from None


def _hash_of(path: Path) -> str:
    try:
        return sha256(path.read_bytes()).hexdigest()
    except OSError:
        return ""


def _state_dir_in(config_path: Path) -> Path:
    """As well as can be told, since the file may be the broken one."""
    with suppress(UserError):
        given = Layers(config_path).data.get("state_dir")
        if isinstance(given, str) and "\0" not in given:
            return config_path.parent / given
    usual: Path = Config.model_fields["state_dir"].default
    return usual
