"""Counts the kernels that a process has compiled, and tells its user how far it has got."""

import logging

log = logging.getLogger("vadmux.jit")

# About one report a second.
_KERNELS_TO_A_REPORT = 5


class CompileProgress:
    """How many kernels this process has compiled, and how many it has loaded from the cache.

    Whoever knows roughly how many it needs in all sets `expected`.
    """

    def __init__(self) -> None:
        self.compiled = self.loaded = 0
        self.expected: int | None = None
        self.has_begun = False

    def begin(self) -> None:
        self.has_begun = True
        log.warning("Compiling kernels for this CPU. They are kept, so the next start is quick.")

    def count_compiled(self) -> None:
        self.compiled += 1
        if self.compiled % _KERNELS_TO_A_REPORT == 0:
            log.info("Compiling kernels: %s.", self)

    def __str__(self) -> str:
        done = self.compiled + self.loaded
        if self.expected and done <= self.expected:
            return f"{done} of about {self.expected} done"
        return f"{done} done"


progress = CompileProgress()
