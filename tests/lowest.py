"""Installs the lowest version that pyproject.toml allows of each library.

Put the folder first in PYTHONPATH, and tests and daemons use those versions.
"""

import hashlib
import shutil
import sys
import tomllib

from netlab.namespaces import run
from netlab.releases import BUILD_LIMIT_S, CHECKOUT

FOLDER = CHECKOUT / ".venv" / "lowest"


def pins():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    return dict(each.split(">=") for each in project["dependencies"])


def installed():
    wanted = [f"{name}=={version}" for name, version in pins().items()]
    done = FOLDER / hashlib.sha256(" ".join(wanted).encode()).hexdigest()
    if not done.exists():
        shutil.rmtree(FOLDER, ignore_errors=True)
        pip = sys.executable, "-m", "pip", "install", "--no-compile", "--target", str(FOLDER)
        run([*pip, *wanted], limit_s=BUILD_LIMIT_S)
        done.touch()
    return FOLDER
