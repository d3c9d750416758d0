"""`robust`, the detector for noisy rooms: cues from the spectrum, weighed by a few units with memory."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from vadmux.detect import robust_weights
from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.detect.robust_cues import HOP, HOP_MS, WINDOW, YOUTH, CueTracker
from vadmux.errors import require_range
from vadmux.jit import bank_kernel
from vadmux.units import Array, Flags, Samples

# In a call's first second the noise may be speech, so a talkspurt ends only on up to this much more evidence.
_DOUBT = 2.0


@cache
def _shipped_weights() -> tuple[Array, Array]:
    drive, output = (
        np.array(text.split(), np.float32) for text in (robust_weights.DRIVE, robust_weights.OUTPUT)
    )
    return drive.reshape(-1, 2 * (len(output) - 1)), output


class Robust(BlockDetector):
    """Every 8 ms the cues set a target for each unit, and how fast the unit moves toward it.

    The statistic is a weighted sum of the units: the log odds of speech, with clipping counted as the worse
    error. Units that move slowly in noise are the hangover, so the gate adds little.
    """

    @dataclass(frozen=True)
    class Settings:
        threshold: float = 0.6
        hysteresis: float = 0.5

        def __post_init__(self) -> None:
            require_range("threshold", self.threshold, -10, 10)
            require_range("hysteresis", self.hysteresis, 0, 10)

    block_ms = HOP_MS
    overlap = WINDOW - HOP
    hangover_ms = 20.0
    tradeoff = ("threshold", (-1.5, -1, -0.5, 0, 0.6, 1, 1.5, 2, 3, 4))

    def __init__(self, settings: Settings | None = None, weights: tuple[Array, Array] | None = None) -> None:
        super().__init__(settings)
        self._cues = CueTracker()
        self._drive, self._output = (part.astype(np.float32) for part in weights or _shipped_weights())
        self._inputs = np.zeros(len(self._drive), np.float32)
        self._inputs[-1] = 1
        self._activity = np.zeros(self._drive.shape[1], np.float32)
        margin = self.settings.hysteresis / 2
        self._limits = (float(self.settings.threshold + margin), float(self.settings.threshold - margin))
        self._active = False

    def decide_blocks(self, blocks: Samples) -> Flags:
        decisions = np.empty(len(blocks), np.bool_)
        network = (self._drive, self._output, self._inputs, self._activity)
        log_odds = _weigh(self._cues.process(blocks), *network, *self._limits, self._active, decisions)
        self._active = bool(decisions[-1])
        self.reading = Reading(log_odds, *self._limits)
        return decisions


@bank_kernel
def _weigh(
    cues: Array,
    drive: Array,
    output: Array,
    inputs: Array,
    activity: Array,
    on: float,
    off: float,
    active: bool,
    decisions: Array,
) -> float:
    """`inputs` holds the cues, then the units, then a constant 1."""
    one, half, units = np.float32(1), np.float32(0.5), len(output) - 1
    memory = inputs[cues.shape[1] :]
    log_odds = output[units]
    for hop in range(len(cues)):
        for cue in range(cues.shape[1]):
            inputs[cue] = cues[hop, cue]
        activity[:] = 0
        for source in range(len(inputs)):
            value = inputs[source]
            for sink in range(len(activity)):
                activity[sink] += value * drive[source, sink]
        for sink in range(len(activity)):
            activity[sink] /= np.sqrt(one + activity[sink] * activity[sink])
        log_odds = output[units]
        for unit in range(units):
            opening = half + half * activity[unit]
            memory[unit] += opening * opening * (activity[units + unit] - memory[unit])
            log_odds += output[unit] * memory[unit]
        decisions[hop] = active = log_odds > (off - _DOUBT * cues[hop, YOUTH] if active else on)
    return float(log_odds)
