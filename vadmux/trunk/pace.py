"""Keeps the periods that a trunk plays level with this end's clock.

A trunk has no playout buffer: among many talkers there is never a pause to adjust one in. Periods are played
as they arrive, and the listeners' own buffers take up the line's jitter. But each period of the clock is
played, concealed or given up exactly once, so the listeners' clocks stay linear.

event                                          then
nothing has arrived for 100 ms                 the time is concealed, until something does
more arrives than the clock has called for     the oldest is dropped: its time has gone by
this end was held up                           the newest 250 ms are played, after a gap
all has come 30 ms late for half a second      that much is concealed, as when the far clock is slow
"""

from typing import NamedTuple

from vadmux.trunk.plan import PERIOD_RATE
from vadmux.units import CATCH_UP_TICKS

MOST_PERIODS = CATCH_UP_TICKS + 5
_TIMEOUT, _MOST_AHEAD, _TOO_FAR_BEHIND = 10, 2, 3
_WATCH_PERIODS = PERIOD_RATE // 2
# Whatever stalled this end may have stalled the far end too. So one step counts as at most this many periods
# towards the timeout.
_LONGEST_WAIT = 3


class Steps(NamedTuple):
    """The periods to skip, drop and conceal, in that order. What arrived is played after the first two."""

    gap: int
    dropped: int
    concealed: int


class Pace:
    """The rule that matches the periods that arrive to this end's clock, as tabulated above."""

    def __init__(self) -> None:
        self._owed = self._least_owed = self._watched = 0
        self._waited = _TIMEOUT
        self._stalled = False

    def skip(self, periods: int) -> None:
        self._owed += periods
        self._stalled = True

    def settle(self, due: int, arrived: int) -> Steps:
        in_time = min(arrived, self._owed + due + _MOST_AHEAD)
        played = min(in_time, MOST_PERIODS)
        self._owed += due - in_time
        self._waited = 0 if arrived else self._waited + min(due, _LONGEST_WAIT)
        self._least_owed = min(self._least_owed, self._owed) if self._watched else self._owed
        self._watched += due
        missing = max(self._owed, 0) if self._stalled or self._waited > _TIMEOUT else 0
        if self._watched >= _WATCH_PERIODS:
            if self._least_owed >= _TOO_FAR_BEHIND:
                missing = max(missing, self._least_owed)
            self._watched = 0
        self._owed -= missing
        self._least_owed = min(self._least_owed, self._owed)
        concealed = 0 if self._stalled else min(missing, MOST_PERIODS)
        self._stalled = False
        return Steps(in_time - played + missing - concealed, arrived - played, concealed)
