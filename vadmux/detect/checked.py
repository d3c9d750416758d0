"""Runs a user's own detector, and turns its faults into errors that name it."""

import math
import traceback
from collections.abc import Callable

import numpy as np

from vadmux.codec.samples import one_channel
from vadmux.detect.base import Detector, DetectorBank, Reading, SeparateChannels
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_SAMPLES, Flags, Samples


class CheckedPlugin(Detector):
    """A wrapper around a user's detector, which checks its results and names it in any error."""

    def __init__(self, name: str, make: Callable[[], Detector]) -> None:
        self._name = name
        self._make = make
        self._spare_samples = 0
        try:
            self._plugin = plugin = make()
            if not hasattr(plugin, "settings"):
                raise TypeError("its __init__ must call super().__init__(settings)")
            self.delay_ms = float(plugin.delay_ms)
            self.lookahead_ms = float(plugin.lookahead_ms)
            self.hangover_ms = float(plugin.hangover_ms)
        except Exception as error:
            raise self._failure(error) from error
        super().__init__(plugin.settings)

    def process(self, samples: Samples) -> Flags:
        samples = one_channel(samples)
        frames, self._spare_samples = divmod(self._spare_samples + len(samples), FRAME_SAMPLES)
        try:
            # The coder is given the same array, so the plug-in gets a copy that it may change.
            result = self._plugin.process(np.array(samples, np.float32))
            decisions = np.asarray(result)
            self.reading = Reading(*map(_finite, self._plugin.reading))
        except Exception as error:
            raise self._failure(error) from error
        if decisions.shape != (frames,):
            got = f"an array of shape {decisions.shape}" if decisions.ndim else repr(result)
            raise VadmuxError(
                f"detector {self._name} returned {got} for samples that complete {frames} frames; "
                f"process must return one decision for each {FRAME_SAMPLES} samples"
            )
        if decisions.dtype != np.bool_ and not np.isin(decisions, (0, 1)).all():
            raise VadmuxError(
                f"detector {self._name} must return True or False, not {decisions.dtype} values"
            )
        return decisions.astype(np.bool_)

    def bank(self, channels: int) -> DetectorBank:
        return SeparateChannels(self.fresh, channels)

    def fresh(self) -> "CheckedPlugin":
        """Another of the same detector, which has heard nothing."""
        return CheckedPlugin(self._name, self._make)

    def _failure(self, error: Exception) -> VadmuxError:
        if isinstance(error, VadmuxError):
            return VadmuxError(f"detector {self._name}: {error}")
        if isinstance(error, NotImplementedError):
            return VadmuxError(
                f"detector {self._name} must define decide (BlockDetector) or process (Detector)"
            )
        own = traceback.extract_tb(error.__traceback__)[-1]
        location = "" if own.filename == __file__ else f" at {own.filename}:{own.lineno}"
        return VadmuxError(f"detector {self._name} failed{location}: {type(error).__name__}: {error}")


def _finite(value: float) -> float:
    """Replace NaN and infinity with 0, since readings end up in JSON. Digital silence in dB is -inf."""
    return float(value) if math.isfinite(value) else 0.0
