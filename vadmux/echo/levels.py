"""How loud each channel's echo may be now, and how loud its background is. All are powers over a tick."""

from typing import NamedTuple

import numpy as np

from vadmux.echo.finder import EchoFinder
from vadmux.echo.history import History
from vadmux.units import TICK_SAMPLES, Array, Flags, Samples

SILENCE = 1e-12
# The ticks around the delay whose echo may be here now. The earliest give AEC3 time to start.
_AROUND = np.arange(-3, 3)
# In each tick, echo dies away as in a room, and the memory of its peak more slowly.
_DECAY, _PEAK_DECAY = (np.float32(10 ** (db / 10)) for db in (-1.5, -0.3))
# The noise estimate moves one step in each tick, chosen by how far the tick's power is from it. So it almost
# ignores speech, and a lost packet is too short to pull it far down.
_DISTANCES, _STEPS = (
    (10 ** (np.array(db) / 10)).astype(np.float32) for db in ((-12, 0, 12), (-1, -0.2, 0.1, 0.015))
)
_FIRST_NOISE = 10 ** (-45 / 10)


class Expected(NamedTuple):
    """The echo and noise expected in this tick, for some channels. `peak` is the echo's recent peak."""

    found: Flags
    delays: Array
    echo: Samples
    peak: Samples
    noise: Samples


def _tick_powers(samples: Samples) -> Samples:
    """The power in each tick of [sample, channel], as [tick, channel]."""
    ticks = samples.reshape(-1, TICK_SAMPLES, samples.shape[1])
    return np.einsum("tsc,tsc->tc", ticks, ticks) / TICK_SAMPLES


class EchoLevels:
    """Tracks each channel's background noise, and predicts its echo's power from what was played."""

    def __init__(self, channels: int, kept_ticks: int) -> None:
        self._played = History(channels, kept_ticks)
        self._echo, self._peak = np.zeros((2, channels), np.float32)
        self._noise = np.full(channels, _FIRST_NOISE, np.float32)

    def play(self, samples: Samples, gap_ticks: int) -> None:
        if gap_ticks:
            self._played.skip(gap_ticks)
        self._played.append(_tick_powers(samples))

    def listen(self, tick: Samples) -> None:
        """Take what every channel says."""
        self._noise *= _STEPS[_DISTANCES.searchsorted((_tick_powers(tick)[0] + SILENCE) / self._noise)]

    def expect(self, channels: Array, tick: int, finder: EchoFinder) -> Expected:
        """Predict this tick's levels. Call it once in each tick, with the channels that have echo."""
        delays = finder.delays[channels]
        played = self._played.at(channels[:, None], tick - delays[:, None] // TICK_SAMPLES - _AROUND)
        direct = played.max(axis=1) * finder.gains[channels] + SILENCE
        self._echo[channels] = echo = np.maximum(direct, self._echo[channels] * _DECAY)
        self._peak[channels] = peak = np.maximum(direct, self._peak[channels] * _PEAK_DECAY)
        return Expected(finder.found[channels], delays, echo, peak, self._noise[channels])

    def reset(self, channel: int) -> None:
        self._played.reset(channel)
        self._echo[channel], self._peak[channel], self._noise[channel] = 0, 0, _FIRST_NOISE

    def rearrange(self, order: Array) -> None:
        self._played.rearrange(order)
        self._echo, self._peak, self._noise = self._echo[order], self._peak[order], self._noise[order]
