"""From a decoder's channels, in its own number format, to one channel of floats."""

from collections.abc import Callable

import numpy as np

from vadmux.errors import VadmuxError, setting
from vadmux.units import Array, Samples

# Lossy decoders overshoot full scale a little; much more means that a float file is scaled wrongly.
_OVERSHOOT = 2.0
# Channels cancel when their sum has less than this share of their power. Unrelated channels keep all of it.
_CANCELLED = 0.25


class Mixer:
    """Reduces decoded audio to one channel: `channel`, counting from 0, or with None the mean of all."""

    def __init__(self, channel: int | None, name: str, warn: Callable[[str], None]) -> None:
        self.channels = 0
        self._channel, self._name, self._warn = channel, name, warn
        self._energy = self._sum_energy = 0.0

    def process(self, values: Array, position_s: float) -> Samples:
        """Take [channel, sample]."""
        self.channels = len(values)
        if self._channel is not None:
            if not 0 <= self._channel < len(values):
                have = "only channel 0" if len(values) == 1 else f"channels 0 to {len(values) - 1}"
                raise VadmuxError(f"{self._name} has {have}, not channel {self._channel}")
            values = values[self._channel, None]
        samples = self._as_floats(values, position_s)
        if len(samples) == 1:
            return samples[0]
        total = sum(samples[1:], samples[0])
        # Energy is measured on the first difference, so that a DC offset cannot hide cancellation.
        self._energy += float(np.square(np.diff(samples)).sum())
        self._sum_energy += float(np.square(np.diff(total)).sum())
        return total / len(samples)

    def finish(self) -> None:
        if self._sum_energy < _CANCELLED * self._energy:
            self._warn(f"has channels that cancel when they are mixed; pick one with {setting('channel')}")

    def _as_floats(self, values: Array, position_s: float) -> Samples:
        if values.dtype.kind == "u":
            return values * np.float32(1 / 128) - 1
        if values.dtype.kind == "i":
            return values.astype(np.float32) * np.float32(2.0 ** (1 - 8 * values.itemsize))
        peak = np.abs(values).max(initial=0)
        if not np.isfinite(peak):
            raise VadmuxError(f"{self._name} has NaN or infinite samples near {position_s:.1f} s")
        if peak > _OVERSHOOT:
            self._warn("has samples far beyond full scale (±1); they are clipped")
        return values.clip(-_OVERSHOOT, _OVERSHOOT).astype(np.float32, copy=False)
