"""Keeps a fault in one part of a node from stopping the rest, and knows which parts are failing.

A leg, a watcher, or a user's detector or policy that fails is dropped, and the node is still healthy: a
restart would cost every call and mend nothing. The parts that it cannot do without, such as SIP or the
tunnel, are tried again, and it is unhealthy meanwhile.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

from vadmux.errors import VadmuxError

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PARTS = ("link", "rtp", "sip", "calls", "traffic", "audio", "codec", "tunnel", "transfers", "ip", "console")
_DROPPED = ("leg", "watcher", "detector", "policy")
# A part is well once it has not failed for so long. A task that has failed starts again after the second.
WELL_AFTER_S, RESTART_S = 5.0, 1.0
HUNG_S = 5.0
_MOST_STOPPED = 8


@dataclass(frozen=True)
class HealthStats:
    """The state of a node's parts.

    `failing` has the cause for each part that does not work now, and `stopped` describes the latest legs,
    watchers, detectors and policies that were dropped, the last of them `last_stopped_s` ago. `faults` counts
    both, by part. `draining_s` is how long a drain may yet last.
    """

    failing: dict[str, str] = field(default_factory=dict)
    stopped: tuple[str, ...] = ()
    faults: dict[str, int] = field(default_factory=dict)
    draining_s: float | None = None
    last_stopped_s: float | None = None


class Health:
    """The supervisor of one node's parts. Its time is the frame clock's, so a stall hangs no part."""

    def __init__(self, role: str = "the node") -> None:
        self.failing: dict[str, str] = {}
        self._role, self._now_s = role, 0.0
        self._failed_s: dict[str, float] = {}
        self._beat_s: dict[str, float] = {}
        self._faults = dict.fromkeys((*PARTS, *_DROPPED), 0)
        self._stopped: deque[str] = deque(maxlen=_MOST_STOPPED)
        self._stopped_at_s = 0.0

    def stats(self, draining_s: float | None = None) -> HealthStats:
        ago_s = self._now_s - self._stopped_at_s if self._stopped else None
        return HealthStats(dict(self.failing), tuple(self._stopped), dict(self._faults), draining_s, ago_s)

    def attempt(
        self,
        part: str,
        work: Callable[Arguments, Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result | None:
        """Do one piece of a part's work. If that fails, the part is failing, and the result is None."""
        try:
            return work(*arguments, **keywords)
        except Exception as error:
            self._note_failure(part, describe(error), error)
            return None

    def keep_running(self, part: str, work: Callable[[], Awaitable[object]]) -> asyncio.Task[None]:
        """Start a task that begins its work again whenever that fails. The caller cancels it."""

        async def supervise() -> None:
            while True:
                try:
                    await work()
                    return
                except Exception as error:
                    self._note_failure(part, describe(error), error)
                await asyncio.sleep(RESTART_S)

        return asyncio.create_task(supervise())

    def beat(self, part: str) -> None:
        """The part is alive. From now on, it is taken to have hung unless it keeps saying so."""
        self._beat_s[part] = self._now_s

    def forget(self, part: str) -> None:
        """The part has been stopped on purpose, and will beat no more."""
        self._beat_s.pop(part, None)

    def note_dropped(self, kind: str, name: str, error: Exception) -> str:
        """Report a leg or a watcher that has failed. Returns the report."""
        return self._report_dropped(kind, f"{name} has stopped: {describe(error)}", error)

    def note_replaced(self, kind: str, default: str, error: Exception) -> None:
        """Report a user's detector or policy that has failed."""
        self._report_dropped(kind, f"the {kind} is now {default}, since {describe(error)}", error)

    def advance(self, seconds: float) -> None:
        """Call it at every tick."""
        self._now_s += seconds
        for part, beat_s in self._beat_s.items():
            if self._now_s - beat_s > HUNG_S:
                self._note_failure(part, self.failing.get(part, "it has hung"))
        for part in [each for each in self.failing if self._now_s - self._failed_s[each] > WELL_AFTER_S]:
            del self.failing[part]
            log.info("%s: %s works again", self._role, part)

    def _report_dropped(self, kind: str, report: str, error: Exception) -> str:
        self._faults[kind] += 1
        self._stopped.append(report)
        self._stopped_at_s = self._now_s
        log.error("%s: %s; the node goes on", self._role, report, exc_info=_unexpected(error))
        return report

    def _note_failure(self, part: str, why: str, error: Exception | None = None) -> None:
        if part not in self.failing:
            self._faults[part] += 1
            log.error("%s: %s is failing: %s", self._role, part, why, exc_info=_unexpected(error))
        self.failing[part], self._failed_s[part] = why, self._now_s


def start_watched(name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """Start the task of one connection or one browser. It is not tried again, but its failure is logged."""

    def report(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            log.error("%s has stopped: %s", name, describe(error), exc_info=_unexpected(error))

    task = asyncio.create_task(work)
    task.add_done_callback(report)
    return task


def describe(error: Exception) -> str:
    """The error in one line."""
    text = " ".join(str(error).split())
    return text if isinstance(error, VadmuxError) else f"{type(error).__name__}: {text}"


def _unexpected(error: Exception | None) -> Exception | None:
    """Only a bug is worth a traceback."""
    return None if isinstance(error, VadmuxError | OSError) else error
