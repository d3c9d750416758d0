"""Lets a spare core compile the kernels that a starting node will need last. They reach it by the disk cache.

The node never waits for this process. If it is slow or fails, the node compiles those kernels itself.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from vadmux.config.voice import DETECTORS

_LOWEST_PRIORITY = 19


class _SecondCompiler(event.Listener):  # type: ignore[misc]
    """Starts the process when Numba first has to compile, so a warm start has no part in it."""

    def __init__(self, arguments: list[str]) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, *arguments]
        self._process: subprocess.Popen[bytes] | None = None
        self._may_start = True

    def on_start(self, _: object) -> None:
        if not self._may_start:
            return
        self._may_start, nowhere = False, subprocess.DEVNULL
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(OSError):
            self._process = subprocess.Popen(
                self._command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere
            )
            threading.Thread(target=self._process.wait, daemon=True).start()

    def on_end(self, _: object) -> None:
        pass

    def stop(self) -> None:
        self._may_start = False
        if self._process:
            self._process.kill()
            self._process.wait()


@contextmanager
def second_compiler(detector: object, talkers: int | None, has_rtp: bool) -> Iterator[None]:
    """Within this block, a cold start of such a node is helped, if there is a second core."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if cores < 2:
        yield
        return
    # A user's own class is not run a second time.
    name = str(detector) if detector in DETECTORS else "always"
    compiler = _SecondCompiler([name, str(talkers or 1), *["rtp"] * has_rtp])
    try:
        with event.install_listener("numba:compile", compiler):
            yield
    finally:
        compiler.stop()


if __name__ == "__main__":
    if sys.platform != "win32":
        os.nice(_LOWEST_PRIORITY)
    from vadmux.node.kernels import warm_up_from_the_end

    warm_up_from_the_end(sys.argv[1], int(sys.argv[2]), has_rtp="rtp" in sys.argv[3:])
