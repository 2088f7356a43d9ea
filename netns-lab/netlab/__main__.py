"""Run by netns-lab/lab as a folder, so that no PYTHONPATH leaks into `lab exec`'s commands."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from netlab.cli import main

    main(prog_name="lab")
