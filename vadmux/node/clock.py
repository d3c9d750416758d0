"""The frame clock. Ticks are counted from an absolute start, so that lateness never adds up.

Nodes tell the time by `time.perf_counter`: on Windows before Python 3.13, `time.monotonic` moves in steps
of 15.6 ms, which is more than a tick.
"""

import asyncio
import time
from bisect import bisect_left
from collections.abc import Callable

from vadmux.units import CATCH_UP_TICKS, FRAME_RATE, TICK_FRAMES

TICK_S = TICK_FRAMES / FRAME_RATE
LATENESS_BOUNDS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.2, 1.0)
_TIMER_RESOLUTION_S = 0.001
_STALL_TICKS = 3
_GRACE_TICKS = 3
_MOST_LATE_SHARE = 0.2
# A clock that takes this share of a core would be late with a few more calls.
_FULL_SHARE = 0.9


class Pacer:
    """The tick counter of a node. It says how many ticks are due, and keeps a histogram of their lateness."""

    def __init__(self, start: float) -> None:
        self.lateness_counts = [0] * (len(LATENESS_BOUNDS_S) + 1)
        self.lateness_sum_s = 0.0
        # A tick is late if the one after it was already due.
        self.ticks = self.late_ticks = self.skipped_ticks = 0
        self.stride = 1  # ticks to take at a time
        self._start = start

    @property
    def deadline(self) -> float:
        return self._start + (self.ticks + self.stride - 1) * TICK_S

    def due(self, now: float) -> int:
        lateness = now - self.deadline
        if lateness < -_TIMER_RESOLUTION_S:
            return 0
        lateness = max(0.0, lateness)
        self.lateness_counts[bisect_left(LATENESS_BOUNDS_S, lateness)] += 1
        self.lateness_sum_s += lateness
        ticks = self.stride + int(lateness / TICK_S)
        self.ticks += ticks
        self.late_ticks += ticks - self.stride
        if ticks > CATCH_UP_TICKS:
            self.skipped_ticks += ticks - self.stride
            return self.stride
        return ticks


class CpuWatch:
    """A monitor that tells a node that cannot keep up from one that was held up once."""

    def __init__(self) -> None:
        self.behind = False
        self._ticks = self._late_ticks = self._looks_in_a_row = 0
        self._share = 0.0
        self._measured: tuple[float, float] | None = None

    @property
    def has_no_room(self) -> bool:
        """Whether more calls would spoil those that it has."""
        return self.behind or self._share > _FULL_SHARE

    def measure(self, cpu_used_s: Callable[[], float], now: float) -> None:
        """Ask how much CPU time the clock's thread has used. That is a slow system call, so once a second."""
        cpu_before_s, before = self._measured = self._measured or (cpu_used_s(), now)
        if now - before >= 1:
            cpu_s = cpu_used_s()
            self._share, self._measured = (cpu_s - cpu_before_s) / (now - before), (cpu_s, now)

    def changed(self, pacer: Pacer) -> bool:
        """Whether `behind` has just changed. That takes two looks in a row, at least a second apart."""
        ticks, late = pacer.ticks - self._ticks, pacer.late_ticks - self._late_ticks
        if ticks * TICK_S < 1:
            return False
        self._ticks, self._late_ticks = pacer.ticks, pacer.late_ticks
        self._looks_in_a_row = (
            self._looks_in_a_row + 1 if (late > _MOST_LATE_SHARE * ticks) != self.behind else 0
        )
        if self._looks_in_a_row < 2:
            return False
        self.behind, self._looks_in_a_row = not self.behind, 0
        return True


class TickSchedule:
    """A node's batching of ticks, which saves CPU. A direction with a live user moves at every tick."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._to_play = self._to_send = 0
        self._grace_ticks = 0

    def share(self, frames: int, listening: bool, talking: bool, batch_ticks: int) -> tuple[int, int]:
        """Take the frames that are due, and return how many to play and how many to send now."""
        self._to_play += frames
        self._to_send += frames
        # Whatever held this node up may have held up its sources too. They get a moment to catch up.
        if self._grace_ticks:
            self._grace_ticks -= 1
        elif frames > (self._pacer.stride + _STALL_TICKS) * TICK_FRAMES:
            self._grace_ticks = _GRACE_TICKS
        self._pacer.stride = 1 if listening or talking or self._grace_ticks else batch_ticks
        play = send = 0
        if not self._grace_ticks and (listening or self._to_play >= batch_ticks * TICK_FRAMES):
            play, self._to_play = self._to_play, 0
        if self._grace_ticks < _GRACE_TICKS and (talking or self._to_send >= batch_ticks * TICK_FRAMES):
            send, self._to_send = self._to_send, 0
        return play, send


async def run_clock(pacer: Pacer, tick: Callable[[int, float], None]) -> None:
    """Call `tick(frames, now)` until cancelled, or until it raises."""
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[None] = loop.create_future()
    timer: asyncio.Handle

    def on_timer() -> None:
        nonlocal timer
        try:
            now = time.perf_counter()
            if ticks := pacer.due(now):
                tick(ticks * TICK_FRAMES, now)
        except Exception as error:
            if not failure.done():
                failure.set_exception(error)
        else:
            wait = pacer.deadline - time.perf_counter()
            timer = loop.call_later(max(wait, _TIMER_RESOLUTION_S) if wait > 0 else 0, on_timer)

    timer = loop.call_soon(on_timer)
    try:
        await failure
    finally:
        timer.cancel()
