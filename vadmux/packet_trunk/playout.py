"""When the periods that arrive are played: as they come on a live node, or after a fixed delay in the lab."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from vadmux.packet_trunk.link.association import Delivery
from vadmux.packet_trunk.link.packet import PERIOD_NUMBERS, nearest
from vadmux.packet_trunk.message import Contents
from vadmux.units import CATCH_UP_TICKS, FRAME_MS, FRAME_RATE, TICK_FRAMES

# A period that is this late is concealed.
_TIMEOUT_FRAMES = FRAME_RATE // 10
# So is the time by which every period has been late for half a second, as when the far clock is slow.
_WATCH_FRAMES, _TOO_LATE_FRAMES = FRAME_RATE // 2, 3 * TICK_FRAMES
_MOST_FRAMES = (CATCH_UP_TICKS + 5) * TICK_FRAMES


@dataclass
class FarPeriod:
    """What has arrived of one of the far end's periods. It is `whole` if none of its messages is missing."""

    number: int
    contents: Contents = field(default_factory=Contents)
    whole: bool = False
    # Whether it is the first of an association, so that the far end may have restarted.
    is_first: bool = False


class PeriodAssembler:
    """Joins messages into periods."""

    def __init__(self) -> None:
        self._open: FarPeriod | None = None

    def add(self, delivery: Delivery, part: Contents) -> list[FarPeriod]:
        """The periods that this message shows to be over."""
        over, period = [], self._open
        if period and (period.number != delivery.period_number or delivery.is_first):
            period.whole = False
            over, period = [period], None
        if period:
            period.whole &= not delivery.after_gap
            period.contents.packets |= part.packets
            period.contents.vbd |= part.vbd
        else:
            period = FarPeriod(delivery.period_number, part, part.first, delivery.is_first)
        self._open = None if part.last else period
        return [*over, period] if part.last else over


class PlayoutStep(NamedTuple):
    """What to play now. `gap_frames` pass unplayed first, and None is a period to conceal.

    The `dropped` periods came too late. Their speech is not played.
    """

    gap_frames: int
    dropped: list[FarPeriod]
    periods: list[FarPeriod | None]


class PeriodPlayout(Protocol):
    """Keeps what is played level with this end's clock: each frame is played, concealed or skipped once."""

    def schedule(self, arrived: list[FarPeriod], frames: int, period_ms: int, wait_s: float) -> PlayoutStep:
        """Take what arrived in the last `frames`. The link holds back for `wait_s` what follows a gap."""

    def skip(self, frames: int) -> None:
        """Let time pass that this end had to give up."""


class LivePlayout:
    """Plays each period as it arrives, since the listeners' own buffers take up the line's jitter."""

    def __init__(self) -> None:
        # The frames of this end's clock that nothing has been played for. It is negative just after a period.
        self._owed = self._watched = 0
        self._least_owed = self._waited = math.inf
        self._last_number: int | None = None
        self._stalled = False

    def skip(self, frames: int) -> None:
        self._owed += frames
        self._stalled = True

    def schedule(self, arrived: list[FarPeriod], frames: int, period_ms: int, wait_s: float) -> PlayoutStep:
        length = period_ms // FRAME_MS
        self._owed += frames
        # Whatever stalled this end may have stalled the far end too, so a stall counts as a short wait.
        self._waited = 0 if arrived else self._waited + min(frames, _TOO_LATE_FRAMES)
        periods, dropped = self._with_lost(arrived), list[FarPeriod]()
        # Playing may run ahead of the clock, by the period itself and a period of jitter, but not to conceal.
        while periods and len(periods) * length - self._owed > (2 if periods[0] else 1) * length:
            dropped += filter(None, [periods.pop(0)])
        self._owed -= len(periods) * length
        if self._waited > length + max(_TIMEOUT_FRAMES, wait_s * FRAME_RATE + length):
            missing = self._owed // length
        else:
            missing = self._always_late(frames, length)
        gap_frames = 0
        if self._stalled:
            gap_frames, self._stalled = max(self._owed, 0), False
            self._owed -= gap_frames
        elif missing > 0:
            periods += [None] * missing
            self._owed -= missing * length
        self._least_owed = min(self._least_owed, self._owed)
        too_many = max(len(periods) - _MOST_FRAMES // length - 1, 0)
        dropped += filter(None, periods[:too_many])
        return PlayoutStep(gap_frames + too_many * length, dropped, periods[too_many:])

    def _with_lost(self, arrived: list[FarPeriod]) -> list[FarPeriod | None]:
        periods: list[FarPeriod | None] = []
        for period in arrived:
            if self._last_number is not None and not period.is_first:
                periods += [None] * ((period.number - self._last_number - 1) % PERIOD_NUMBERS)
            periods.append(period)
            self._last_number = period.number
        return periods

    def _always_late(self, frames: int, length: int) -> int:
        """The periods by which all that came in the last half second was late."""
        self._least_owed, self._watched = min(self._least_owed, self._owed), self._watched + frames
        if self._watched < _WATCH_FRAMES + length:
            return 0
        least, self._least_owed, self._watched = self._least_owed, math.inf, 0
        return math.ceil(least / length) if least >= _TOO_LATE_FRAMES else 0


class FixedPlayout:
    """Plays each period `delay_periods` after it began, on a clock that both ends share.

    It must be given whole periods of time. `first_period` is the count of periods on that clock so far.
    """

    def __init__(self, delay_periods: int, first_period: int = 0) -> None:
        self._next = first_period - delay_periods
        self._waiting: dict[int, FarPeriod] = {}
        self._least_spare = PERIOD_NUMBERS

    def take_least_spare(self) -> int:
        """The fewest whole periods by which any that was in time came early, since the last call."""
        least, self._least_spare = self._least_spare, PERIOD_NUMBERS
        return least

    def skip(self, frames: int) -> None:
        """Both ends run only as fast as they can, so no time is given up."""

    def schedule(self, arrived: list[FarPeriod], frames: int, period_ms: int, wait_s: float) -> PlayoutStep:
        dropped = []
        for period in arrived:
            count = nearest(period.number, PERIOD_NUMBERS, self._next - PERIOD_NUMBERS // 2)
            if count < self._next:
                dropped.append(period)
            else:
                self._waiting[count] = period
                self._least_spare = min(self._least_spare, count - self._next)
        first, self._next = self._next, self._next + frames * FRAME_MS // period_ms
        return PlayoutStep(0, dropped, [self._waiting.pop(count, None) for count in range(first, self._next)])
