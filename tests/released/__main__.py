"""`python -m tests.released FOLDER [PART...]` records the hybridloop that it imports: for a new release only."""

import sys
import tempfile
from pathlib import Path

from .record import render
from .test_promises import OBSERVERS

if __name__ == "__main__":
    for name in sys.argv[2:] or OBSERVERS:
        with tempfile.TemporaryDirectory() as scratch:
            (Path(sys.argv[1]) / f"{name}.txt").write_text(render(OBSERVERS[name](Path(scratch))))
