"""Where the checkout and the corpus are."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
CORPUS = Path(os.environ.get("VADMUX_CORPUS") or ROOT.parent / "shared" / "corpus")


def need_folder(folder: str | Path) -> Path:
    """A benchmark's folder of recordings. If it is missing or empty, say so in one line and exit."""
    path = Path(folder)
    if not (path.is_dir() and any(path.iterdir())):
        advice = ": set VADMUX_CORPUS to a corpus laid out as in docs/measurements.md"
        print(
            f"this benchmark needs recordings in {path}{advice * path.is_relative_to(CORPUS)}",
            file=sys.stderr,
        )
        sys.exit(2)
    return path
