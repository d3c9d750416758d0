"""WebRTC's AEC3 on one channel, at the line's rate."""

from types import ModuleType

from vadmux.echo.history import History
from vadmux.errors import import_extra
from vadmux.units import SAMPLE_RATE, TICK_SAMPLES, Samples

# The canceller's delay: 8 ms in AEC3, and the rest in its resamplers.
DELAY_SAMPLES = 124
# AEC3 gets the reference signal this long before its echo, and tracks small changes of delay by itself.
_HEADROOM, _LEAST_HEADROOM, _MOST_HEADROOM = (ms * SAMPLE_RATE // 1000 for ms in (24, 8, 100))


def load_aec3() -> ModuleType:
    return import_extra("pywebrtc_audio", "echo")


class Canceller:
    """The echo canceller of one channel. It takes its reference signal from `played`."""

    def __init__(self, channel: int, played: History) -> None:
        self._aec3 = load_aec3().AudioProcessor(SAMPLE_RATE, echo_cancellation=True)
        self.channel, self._played = channel, played
        self._held_back = -_MOST_HEADROOM

    def process(self, tick: Samples, position: int, delay: int) -> Samples:
        """Take the tick that starts at `position`, whose echo is `delay` samples late."""
        if not min(_LEAST_HEADROOM, delay - 2 * TICK_SAMPLES) <= delay - self._held_back < _MOST_HEADROOM:
            # A node sends before it plays, so the newest reference samples may not exist yet.
            unplayed = position + TICK_SAMPLES - self._played.end
            self._held_back = max(delay - _HEADROOM, min(unplayed, delay))
        return self._aec3.process(
            tick, self._played.read(self.channel, position - self._held_back, TICK_SAMPLES)
        )
