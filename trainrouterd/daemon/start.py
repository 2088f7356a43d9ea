"""Runs the daemon in the role that the config gives it."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import uvloop

from trainrouterd.config import snapshots
from trainrouterd.config.loader import loaded
from trainrouterd.daemon import features
from trainrouterd.daemon.named_files import read_files, read_files_to_start
from trainrouterd.daemon.process import Process
from trainrouterd.daemon.trial import Trial
from trainrouterd.errors import UserError


def run(path: Path) -> None:
    (trial := Trial(path)).resume()
    try:
        if not _serve(path, trial):
            return
    except UserError as error:
        if trial.due is None:
            raise
        trial.undo(f"the new ones do not work: {error}")
        if not _serve(path, trial):
            return
    os.execv(sys.executable, sys.orig_argv)


def _serve(path: Path, trial: Trial) -> bool:
    """Returns whether the daemon is to start afresh."""
    with ExitStack() as running:
        with snapshots.taking(trial.last_good if trial.due is None else None) as in_force:
            config = trial.without_untried(running.enter_context(loaded(path)))
            # Settings on trial must work in full, or else they are undone.
            files = read_files_to_start(config) if trial.due is None else read_files(config)
            process = Process(config, path, files, in_force, trial)

        async def start_node() -> str:
            features.start_sensornet_node(process.context, process.files)
            return f"a {config.role} on the sensor network"

        if config.is_router:
            from trainrouterd.daemon import router

            device = running.enter_context(router.local_device(config))
            uvloop.run(process.serve(router.Router(process, device).start))
        else:
            uvloop.run(process.serve(start_node))
    return process.restarts
