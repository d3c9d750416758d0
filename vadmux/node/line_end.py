"""What one end of any live line keeps track of, with no I/O: whether it is up, and its recent rates."""

from collections import deque
from typing import NamedTuple

from vadmux.link.session import QUIET_S
from vadmux.units import FRAME_RATE
from vadmux.wire.data.datalink import DataLink

_QUIET_FRAMES = QUIET_S * FRAME_RATE
# The far end needs about as long to lock as this end did. Audio files wait a little longer than that.
_SETTLE_FRAMES = FRAME_RATE // 5
_METER_PERIODS = 10
_METER_PERIOD_FRAMES = FRAME_RATE // 2


class Totals(NamedTuple):
    frames: float
    speech_frames: float
    bytes_sent: float
    bytes_delivered: float


class LineEnd:
    def __init__(self, data: DataLink) -> None:
        self.data = data
        self.frames = self.frames_in_sync = 0
        self._line_losses = 0
        self._frames_unheard = _QUIET_FRAMES
        self._totals = deque([Totals(0, 0, 0, 0)], maxlen=_METER_PERIODS)

    @property
    def speech_frames(self) -> float:
        """How much of the line speech has taken, in frames."""
        raise NotImplementedError

    @property
    def problem(self) -> str | None:
        """A message while the two ends disagree."""
        raise NotImplementedError

    @property
    def in_sync(self) -> bool:
        """Line bits are arriving, and their frames have been found."""
        return self.frames_in_sync > 0

    @property
    def line_up(self) -> bool:
        return self.frames_in_sync >= _SETTLE_FRAMES

    @property
    def sync_losses(self) -> int:
        return self._line_losses

    def recent_rates(self) -> Totals:
        """Each total's growth a second, over the last five seconds. No data moves on a line that is down."""
        then, now = self._totals[0], self._read_totals()
        seconds = max(1, now.frames - then.frames) / FRAME_RATE
        rates = Totals(*((new - old) / seconds for old, new in zip(then, now, strict=True)))
        return rates if self.in_sync else rates._replace(bytes_sent=0.0, bytes_delivered=0.0)

    def _note_sent(self, frames: int) -> None:
        self.frames += frames
        if self.frames - self._totals[-1].frames >= _METER_PERIOD_FRAMES:
            self._totals.append(self._read_totals())

    def _note_heard(self, frames: int, anything: bool, locked: bool) -> None:
        self._frames_unheard = 0 if anything else self._frames_unheard + frames
        if self._frames_unheard < _QUIET_FRAMES and locked:
            self.frames_in_sync += frames
        else:
            self._line_losses += self.in_sync and locked
            self.frames_in_sync = 0

    def _read_totals(self) -> Totals:
        counters = self.data.counters
        return Totals(self.frames, self.speech_frames, counters.bytes_sent, counters.bytes_delivered)
