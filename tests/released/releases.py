"""The released versions, unpacked from the git history."""

import io
import os
import subprocess
import tarfile
from contextlib import suppress

from testbed.places import ROOT
from tests.support import need

FIRST, SECOND, LATEST = RELEASES = "2f896c8", "35df221", "90fda56"


def checked_out(commit):
    """The release's folder. It is kept in .venv, and with it the kernels that it compiles."""
    folder = ROOT / ".venv" / f"released-{commit}"
    if not folder.exists():
        done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        need(done.returncode == 0, f"the git history back to {commit}")
        draft = folder.with_suffix(f".{os.getpid()}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(draft, filter="data")
        with suppress(OSError):  # another worker was quicker
            draft.rename(folder)
    return folder


def run_from(root, **variables):
    """The arguments of `subprocess.run` that make a process import the vadmux in this folder."""
    return {"cwd": root, "env": os.environ | {"PYTHONPATH": str(root)} | variables}
