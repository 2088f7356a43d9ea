"""Builds a commit from the checkout's history, for routers that are to be older than the rest.

Each is installed as docs/deployment.md says, in a venv of its own, so it shares nothing with the
checkout: not even a library that the checkout has since dropped or replaced.
"""

import fcntl
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from netlab.namespaces import LabError, run

COMMITS = {  # tests/lab/test_upgrade.py runs each of these beside the checkout
    "0.1.0": "ae231bb",
    "0.2.0": "b31a8a0",
}
RELEASED = list(COMMITS)
FIRST, SECOND = RELEASED[:2]

CHECKOUT = Path(__file__).resolve().parents[2]
BUILDS = (CHECKOUT / ".venv" / "releases").resolve()  # checkouts may share it by a link
BUILD_LIMIT_S = 1200


class Release(NamedTuple):
    source: Path
    programs: Path
    """Holds its `trainrouterd` and `trainrouterctl`."""


def built(name: str) -> Release:
    """A version, commit or tag, built the first time. Other processes that want it wait."""
    commit = _commit(COMMITS.get(name, name))
    folder = BUILDS / commit
    release, done = Release(folder / "source", folder / "venv" / "bin"), folder / "done"
    BUILDS.mkdir(parents=True, exist_ok=True)
    with (BUILDS / f"{commit}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists() or done.read_text() != str(folder):  # a venv cannot be moved
            print(f"set-up: building {name} into {folder}", file=sys.stderr)
            shutil.rmtree(folder, ignore_errors=True)
            _build(commit, release)
            done.write_text(str(folder))
    return release


def _commit(name: str) -> str:
    try:
        return _git("rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}").strip()
    except LabError as error:
        raise LabError(
            f"cannot find the release {name!r} in this clone's history; check the name, or run"
            f" `git fetch --unshallow`\n{error}"
        ) from None


def _build(commit: str, release: Release) -> None:
    release.source.mkdir(parents=True)
    archive = release.source.with_suffix(".tar")
    _git("archive", "--output", str(archive), commit)
    run(["tar", "--extract", "--file", str(archive), "--directory", str(release.source)])
    archive.unlink()
    run([sys.executable, "-m", "venv", str(release.programs.parent)], limit_s=BUILD_LIMIT_S)
    run([str(release.programs / "pip"), "install", str(release.source)], limit_s=BUILD_LIMIT_S)


def _git(*arguments: str) -> str:
    return run(["git", "-C", str(CHECKOUT), *arguments])


if __name__ == "__main__":  # this runs outside the venv, so import no third-party package
    for released in RELEASED:
        built(released)
